"""These findings put the answers of `solve` into words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from countlab.estimators.options import GLMS
from countlab.fits.labels import OVERDISPERSION, is_test, label_of_test
from countlab.formula.frames import INTERCEPT
from countlab.formula.syntax import split_at_bar
from countlab.formula.terms import read_formula
from countlab.measures.monte_carlo import Z
from countlab.report import words
from countlab.report.numbers import counted, listed, percent, setting, significant, stated
from countlab.report.page import Finding
from countlab.report.solve.cases import Case, cases
from countlab.study.results import StudyResults
from countlab.study.solve.span import NEAR

_LEAST_SHORTFALL = 0.03  # Coverage must be this far below the nominal one to be pointed out.
_RATHER_BOLD = 1.2  # A test is pointed out if its false positives are clearly this many times the nominal.
_MOST_DETAILS, _MOST_UNFOLDED = 100, 12


def answers(results: StudyResults) -> list[Finding]:
    return [answer(case) for case in cases(results)]


def answer(case: Case) -> Finding:
    """Return a case's answer, or the reason why it has none."""
    search, found = case.search, case.false_positives
    goal = case.goal
    kind = "number" if case.is_size else "value"
    cautions = list(_cautions(case))
    if case.contradiction is not None:
        headline = (
            f"the {'power' if case.is_power else 'precision'} for {words.of_parameter(search['parameter'])} "
            f"does not rise steadily with {case.counted}, so the search has no answer to trust."
        )
        sentences = [_contradiction(case)]
    elif found and case.is_too_bold and not case.has_answer:
        headline = (
            f"no {kind} of {case.counted} can be given for {goal}: the test rejects {found.rate:.1%} of "
            "true nulls."
        )
        sentences = [false_positives(case), "Such a test overstates power.", _better_test(case)]
    elif not case.has_answer:
        low, high = (setting(search["span"][end]) for end in ("low", "high"))
        headline = f"no {kind} of {case.counted} from {low} to {high} gives {goal}."
        sentences = [_nearest(case)]
    else:
        headline = f"{goal} needs {case.amount}."
        sentences = [_certainty(case), false_positives(case)]
        if found and found.lower > _RATHER_BOLD * found.nominal:
            headline = f"{goal} needs {case.amount}, but the test rejects {found.rate:.1%} of true nulls."
            cautions.append(_better_test(case))
    headline = f"With {case.name}, {headline}" if case.name else headline[0].upper() + headline[1:]
    is_sound = case.has_answer and not (cautions or case.is_withheld) and case.effect_left is None
    return Finding("note" if is_sound else "warn", headline, " ".join(filter(None, sentences + cautions)))


def overview(found: Sequence[Case], findings: Sequence[Finding]) -> Finding:
    """Return one finding for many cases, which leads with what holds for most of them."""
    met = sorted((case for case in found if case.has_answer), key=lambda case: case.solution.value)
    withheld = sum(case.is_withheld and not case.has_answer for case in found)
    unmet = len(found) - len(met) - withheld
    key, first = found[0].search["key"], found[0]

    def share(count: int) -> str:
        return f"In all {count:,} cases" if count == len(found) else f"In {count:,} of {len(found):,} cases"

    sentences = [
        (unmet, f"{share(unmet)}, nothing in the range of {first.counted} meets the target."),
        (withheld, f"{share(withheld)}, there is no answer to trust, as the test is too bold or erratic."),
    ]
    if met:
        least, median, most = (met[k].number(met[k].solution.value) for k in (0, len(met) // 2, -1))
        span = least if least == most else f"{least} to {most}"
        needs = f"{span} {first.counted}" if words.is_count(key) else words.amount(key, span)
        typical = "" if least == most else f", with a median of {median}"
        sentences.insert(0, (len(met), f"{share(len(met))}, the target needs {needs}{typical}."))
    headline, *others = (text for count, text in sorted(sentences, key=lambda pair: -pair[0]) if count)
    doubts = sum(each.tone == "warn" for each in findings)
    if cautioned := doubts - unmet - withheld:
        others.append(f"In {counted(cautioned, 'case')}, the answer comes with a warning.")
    details = tuple(f"{each.headline} {each.text}" for each in findings[:_MOST_DETAILS])
    folded = len(details) > _MOST_UNFOLDED
    return Finding("warn" if doubts else "note", headline, " ".join(others), details, folded=folded)


def false_positives(case: Case) -> str:
    """Return a sentence on the null check, or nothing if there was none."""
    found = case.false_positives
    if found is None:
        if case.effect_left is None:
            return ""
        removed = listed(
            key.removeprefix("truth.") for key, value in case.search["null"].items() if value == 0
        )
        return (
            f"The false-positive rate is not known: with {removed} at 0, the true value that this method "
            f"tests is still {significant(case.effect_left)}."
        )
    has_margin = any(case.search["null"].values())
    return (
        f"{'At the margin' if has_margin else 'Without the effect'}, the false-positive rate is "
        f"{found.rate:.1%} ({found.lower:.1%} to {found.upper:.1%}), where {stated(found.nominal)} is "
        "nominal."
    )


def _better_test(case: Case) -> str:
    """Name a change to the method that should make its test keep its level."""
    scenario, method, label = case.scenario, case.method, case.search["parameter"]
    analysis, key = method.analysis, f"methods.{method.name}"
    larger = "start “between” at a larger size" if case.is_size else "make the design larger"
    if not scenario.formula or label == label_of_test(OVERDISPERSION):
        return f"Choose another method, or {larger}."
    if analysis.has_sandwich:
        is_glm = (
            method.model in GLMS
            and not read_formula(split_at_bar(method.formula or scenario.formula)[0]).bars
        )
        if analysis.df != "between_within":
            return f"Use a t test, with “df: between_within” under {key}."
        if analysis.se != "CR3" and (is_glm or analysis.estimator == "linear"):
            return f"Use a sandwich that is corrected for few clusters, with “se: CR3” under {key}."
        return f"Use the test of the model that makes the data, with “{key}: {{estimator: ml}}”, or {larger}."
    is_ml = method.estimates and analysis.estimator == "ml"
    own_formula = any((method.formula, method.zero, method.dispersion))
    if not is_ml or method.model != scenario.model:
        return f"Use the test of the model that makes the data, with “{key}: {{estimator: ml}}”."
    has_groups = bool(read_formula(split_at_bar(method.formula or scenario.formula)[0]).bars)
    if has_groups and analysis.df != "between_within":
        return f"Use a t test, with “df: between_within” under {key}."
    if own_formula:
        return f"Use the formula that makes the data, with “{key}: {{estimator: ml}}”."
    if is_test(label):
        if analysis.test != "bootstrap":
            return f"Use “test: bootstrap” under {key}, or {larger}."
    elif label.startswith("b[") and label != f"b[{INTERCEPT}]":
        return (
            f"Name its term in “tests” and solve for that test, with “test: bootstrap” under {key}. Or "
            f"{larger}."
        )
    elif analysis.ci != "profile":
        return f"Use the likelihood ratio, with “ci: profile” under {key}, or {larger}."
    return f"Use the posterior, with “{key}: {{estimator: posterior}}”, or {larger}."


def _contradiction(case: Case) -> str:
    """Say where the fits lie furthest from the curve."""
    point, points = case.contradiction, case.points.dropna(subset="estimate")
    curve = case.curve.dropna(subset="estimate").sort_values("value")
    expected = np.interp(point["value"], curve["value"], curve["estimate"])
    show = percent if case.is_power else significant
    if case.is_power:
        seen = f"{point['estimate'] * point['n']:.0f} of {point['n']:,.0f} fits were significant"
        best = points.loc[points["estimate"].idxmax()]
    else:
        seen = f"the fits gave {show(point['estimate'])}"
        best = points.loc[points["estimate"].idxmin()]
    return (
        f"The curve contradicts the fits at {setting(point['value'])}: it gives {show(expected)} there, but "
        f"{seen}. The fits did best at {setting(best['value'])}, with {show(best['estimate'])}. Look at the "
        "method there, or use a grid."
    )


def _certainty(case: Case) -> str:
    """Say how far Monte Carlo error, the range and the balancing bear on the answer."""
    fits, curve, target = counted(case.solution.fits, "fit"), case.curve, case.search["target"]
    text = f"The 95% Monte Carlo interval is {case.interval}, from {fits}."
    if case.solution.lower == case.solution.upper:
        text = f"After {fits}, Monte Carlo error leaves no doubt of that."
    if (curve["estimate"] >= target if case.is_power else curve["estimate"] <= target).all():
        return f"{text} The whole range meets the target, so the answer may lie outside it: widen “between”."
    if (step := case.search["span"]["step"]) > 1:
        return f"{text} Only multiples of {step} can be balanced."
    return text


def _nearest(case: Case) -> str:
    """Say how near a search without an answer came to its target."""
    curve = case.curve.dropna(subset="estimate")
    if np.isinf(case.points["estimate"].iloc[-1]):
        return "Too many of the intervals have an infinite end. Widen “between”, or change the design."
    if curve.empty or (case.points["failed"].sum() == case.solution.fits):
        return "No fit gave a result for it: fits.csv has the reasons."
    # Of equally good values, this takes the one that has most fits.
    tried = curve.merge(case.points[["value", "n"]], how="left").sort_values("n", ascending=False)
    best = tried.loc[tried["estimate"].idxmax() if case.is_power else tried["estimate"].idxmin()]
    show = percent if case.is_power else significant
    text = (
        f"The best is {show(best['estimate'])} ({show(best['lower'])} to {show(best['upper'])}), "
        f"at {setting(best['value'])}, from {counted(case.solution.fits, 'fit')}."
    )
    if case.is_power and case.search["no_effect"]:
        return f"{text} That is a false-positive rate: the truth has no effect of the kind tested."
    if best["lower"] <= case.search["target"] <= best["upper"]:
        text += " That is within Monte Carlo error of the target."
    return f"{text} Widen “between”, or change the design."


def without_result(case: Case) -> str:
    """Say how many fits gave no interval or p-value, whether or not they failed, if over 1% gave none."""
    missing, fits = case.points["failed"].sum(), case.solution.fits
    if not fits / 100 < missing < fits:
        return ""
    label = case.search["parameter"]
    what = "p-value" if is_test(label) else "interval"
    how = "counted as finding no effect" if case.is_power else "left out"
    were = "was" if missing == 1 else "were"
    dropped = " or did not converge" if case.scenario.unconverged == "drop" else ""
    name = words.of_parameter(label)
    return f"{counted(missing, 'fit')} gave no {what} for {name}{dropped}, and {were} {how}."


def _cautions(case: Case) -> Iterator[str]:
    """Yield a sentence each on missing results, infinite intervals and low coverage, if they matter."""
    if sentence := without_result(case):
        yield sentence
    if not case.is_power and case.has_answer:
        bounded = case.points[np.isfinite(case.points["estimate"])]
        replicates = {
            value: case.results.settings[id_].replicates for id_, value in case.search["tried"].items()
        }
        if unbounded := (bounded["value"].map(replicates) - bounded["n"] - bounded["failed"]).sum():
            yield f"The mean widths leave out {counted(int(unbounded), 'interval')} with an infinite end."
    if case.is_too_bold:
        return
    table = case.results.performance
    rows = table[table["scenario"].isin(case.search["tried"])]
    rows = rows[
        (rows["measure"] == "coverage")
        & (rows["method"] == case.solution.method)
        & (rows["parameter"] == case.search["parameter"])
    ]
    rows = rows[rows["n"] >= NEAR * rows["n"].max()]
    if count := rows["n"].sum():
        coverage, nominal = rows["estimate"] @ rows["n"] / count, case.scenario.levels[0]
        if nominal - coverage > max(_LEAST_SHORTFALL, 1.5 * Z * math.sqrt(nominal * (1 - nominal) / count)):
            yield (
                f"Do not plan on this: only {percent(coverage)} of the method's {stated(nominal)} intervals "
                "hold the truth."
            )
