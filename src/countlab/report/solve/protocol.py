"""An answer of `solve` as a paragraph for a protocol."""

import json
import math
from collections.abc import Iterator
from typing import Any

from countlab.estimators.registry import get_estimator
from countlab.fits.labels import is_test, mentions, parameter_of
from countlab.report import words
from countlab.report.numbers import listed, percent, significant, stated
from countlab.report.solve.answers import Case, false_positives
from countlab.report.solve.costs import money
from countlab.report.view import StudyView
from countlab.study.manifest import Scenario

_DISPERSIONS = {
    "alpha": "a negative binomial dispersion alpha of {} (the variance is m + m²/alpha)",
    "phi": "an overdispersion phi of {} (the variance is m + m phi)",
    "kappa": "a beta-binomial precision kappa of {}",
    "nu": "a Conway-Maxwell-Poisson dispersion nu of {}",
}


def paragraph(view: StudyView, case: Case) -> str:
    """Empty without an answer, or for a model with fixed levels."""
    table, row = view.results.solution_designs, case.solution
    table = table[(table["scenario"] == row.scenario) & (table["method"] == row.method)]
    if table.empty:
        return ""
    design, scenario = table.iloc[0], view.results.settings[next(iter(case.search["tried"]))]
    truth, version = json.loads(design["truth"]), view.results.provenance["versions"]["countlab"]
    binomial = view.model.name.endswith("binomial") and not view.model.name.endswith("negbinomial")
    sentences = [
        f"A study with {_size(design, scenario, case)} {_aim(case, truth, scenario, binomial)}.",
        f"This assumes {listed(list(_assumptions(design, scenario, truth, binomial)), 20)}.",
        _analysis(view, case, scenario),
        false_positives(case, scenario.levels[0]),
        f"The design costs {money(row.cost)}." if hasattr(row, "cost") else "",
        f"The figures come from {row.fits:,} simulated data sets (countlab {version}, seed "
        f"{view.study.seed}).",
    ]
    return words.in_text(" ".join(filter(None, sentences)))


def _size(design: Any, scenario: Scenario, case: Case) -> str:
    unit = design["unit"] if isinstance(design["unit"], str) else ""
    text = (
        words.amount(words.FACTORS + unit, f"{design['units']:,}")
        if unit
        else f"{design['units']:,} observations"
    )
    if isinstance(design["arms"], str) and design["arms"]:
        [(coef, (off, on))] = json.loads(design["arms"]).items()
        about = "about " * bool(off % 1 or on % 1)
        text += (
            f" ({about}{on:,.0f} in each arm)"
            if round(off) == round(on)
            else f" ({about}{on:,.0f} with {coef} and {off:,.0f} without)"
        )
    sizes = {
        name: size
        for name, size in scenario.sizes.items()
        if name in ((scenario.design or {}).get("factors") or ()) and name != unit
    }
    if (key := case.search["key"]).startswith(words.FACTORS) and key.removeprefix(words.FACTORS) in sizes:
        sizes[key.removeprefix(words.FACTORS)] = int(case.solution.value)
    parts = [text, *(words.amount(words.FACTORS + name, f"{size:,}") for name, size in sizes.items())]
    if unit and round(design["rows"]) != design["units"]:
        about = "about " * isinstance((scenario.design or {}).get("observations"), str)
        parts.append(f"{about}{design['rows']:,.0f} {words.of_key('design.observations')} in all")
    return listed(parts, 20)


def _aim(case: Case, truth: dict[str, float], scenario: Scenario, binomial: bool) -> str:
    at, label = (
        case.curve.loc[(case.curve["value"] - case.solution.value).abs().idxmin()],
        case.search["parameter"],
    )
    if case.search["measure"] == "width":
        return (
            f"gives {stated(scenario.levels[0])} intervals for {label} that are "
            f"{significant(at['estimate'], 2)} wide on average"
        )
    inside = label.partition("[")[2][:-1]
    own = [name for name in truth if name == label] or [
        name
        for name in truth
        if is_test(label)
        and parameter_of(name) == "b"
        and name.count(":") == inside.count(":")
        and all(mentions(name[2:], part) for part in inside.split(":"))
    ]
    effect = f"the assumed effect of {label}"
    if own and parameter_of(own[0]) == "b":
        ratios, kind = [_ratio(truth[name]) for name in own], "odds" if binomial else "rate"
        subject = next((each for each in (label, own[0]) if words.in_text(each) != each), inside)
        effect = (
            f"{kind} ratios of {listed(ratios, 20)}"
            if len(own) > 1
            else f"{'an' if binomial else 'a'} {kind} ratio of {ratios[0]}"
        )
        effect += f" for {subject}"
    ends = f"{percent(at['lower'])} to {percent(at['upper'])}"
    return f"has {percent(at['estimate'])} power (95% Monte Carlo interval {ends}) to detect {effect}"


def _ratio(log: float) -> str:
    digits = 2 if abs(log) > 0.1 or not log else 1 - math.floor(math.log10(abs(log)))
    return f"{math.exp(min(log, 700)):.{digits}f}"


def _assumptions(design: Any, scenario: Scenario, truth: dict[str, float], binomial: bool) -> Iterator[str]:
    exposure = " for each unit of exposure" * (
        "offset(" in str(scenario.formula) or "offset" in (scenario.design or {})
    )
    what = "control" if design["treated"] else "mean"
    typical = " where the group effects are 0" * any(parameter_of(name) == "sigma" for name in truth)
    yield (
        f"a {what} {'probability' if binomial else 'rate'} of "
        f"{significant(design['control'])}{exposure}{typical}"
    )
    for label, value in truth.items():
        name, (coef, _, by) = parameter_of(label), label.partition("[")[2][:-1].rpartition("|")
        between, number = words.of_key(words.FACTORS + by), significant(value)
        if name in _DISPERSIONS:
            yield _DISPERSIONS[name].format(number)
        elif coef.startswith("ar1(") and name in ("sigma", "rho"):
            yield (
                f"a correlation of {number} from one {coef[4:-1]} to the next"
                if name == "rho"
                else f"a serial sd of {number}"
            )
        elif name == "sigma":
            yield (
                f"an sd of {number} between {between}{f' in the slope of {coef}' * (coef != '1')} on the "
                f"{'logit' if binomial else 'log'} scale"
            )
        elif name != "b" and (value or name != "rho"):
            yield f"{label} = {number}"
    if design["cut_short"]:
        yield (
            f"a mean exposure of {significant(design['exposure'])}, with {percent(design['cut_short'])} "
            f"falling short of the full {significant(design['longest_exposure'])}"
        )
    elif exposure:
        yield f"a mean exposure of {significant(design['exposure'])}"
    if (lost := 1 - design["rows_seen"] / design["rows"]) > 0:
        yield f"that {percent(lost)} of the observations are lost"


def _analysis(view: StudyView, case: Case, scenario: Scenario) -> str:
    method, level = scenario.methods[case.solution.method], stated(round(1 - scenario.levels[0], 10))
    if method.function:
        return f"The analysis is the function {method.function}, at the {level} level."
    analysis, label = method.analysis, case.search["parameter"]
    estimator = get_estimator(analysis.estimator)
    model = (estimator.own_model or view.results.models[str(method.model)]).name
    text = f"The analysis fits the {model} model {method.formula or scenario.formula} by {estimator.title}"
    if case.search["measure"] == "width":
        return f"{text}."
    if method.samples and not is_test(label):
        return f"{text}, and asks whether the {stated(scenario.levels[0])} interval leaves out no effect."
    test = estimator.describe_test(analysis if is_test(label) else estimator.changed(analysis, test="wald"))
    sided = scenario.tests.get(label, {}).get("side", "both") == "both"
    return (
        f"{text}, with a {test} at the "
        f"{f'two-sided {level}' if sided else f'one-sided {stated((1 - scenario.levels[0]) / 2)}'} level."
    )
