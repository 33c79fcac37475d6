"""The study's design under Morris, White and Crowther's (2019) five headings, and as a paragraph."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from countlab.diagnostics import RULE as CONVERGENCE_RULE
from countlab.report.findings.recovery import RULE as RECOVERY_RULE
from countlab.report.folder import Folder
from countlab.report.numbers import counted, level, listed, setting, significant
from countlab.report.page import Block, Passage, Section, Table
from countlab.report.subject import Method, Subject
from countlab.study.definition.settings import InlineData

_ALL = 1000  # a list in a methods paragraph is never cut short
_AIMS = {
    "recovery": "To measure how well each method recovers the parameters of {}.",
    "calibration": "To check, by simulation-based calibration, that each method gives the posterior of {}.",
    "data": "To fit {} to the observed data.",
}


def design(subject: Subject, folder: Folder) -> Section:
    kind = subject.study.kind
    parts = {"Aims": subject.study.aims or _AIMS[kind].format(subject.model.name)}
    if kind == "data":
        parts |= {"Data": _observed(subject), "Methods": _methods(subject)}
    else:
        parts |= {
            "Data-generating mechanisms": _mechanisms(subject),
            "Estimands": _estimands(subject),
            "Methods": _methods(subject),
            "Performance measures": _measures(subject),
        }
    blocks: list[Block] = [Passage(heading, text) for heading, text in parts.items()]
    if kind == "recovery":
        blocks.append(RECOVERY_RULE)
    if subject.scenarios.keys:
        blocks.append(folder.table("scenarios", _scenarios(subject)))
    blocks.append(Passage("A methods paragraph, ready to edit", _paragraph(subject, parts), verbatim=True))
    seconds = significant(subject.fits["cpu_seconds"].sum(), 2)
    blocks.append(
        f"The fits took {seconds} CPU seconds. The study's folder of results has every setting and version."
    )
    return Section("Design" if kind == "data" else "Design (ADEMP)", blocks)


def _paragraph(subject: Subject, parts: Mapping[str, str]) -> str:
    version = subject.results.provenance["versions"]["countlab"]
    what = "The analysis" if subject.study.kind == "data" else "The simulation study"
    failed, unconverged = ((subject.fits["status"] == status).sum() for status in ("failed", "unconverged"))
    outcome = (
        f"Of {counted(len(subject.fits), 'fit')}, {unconverged:,} did not converge and {failed:,} failed. "
        "Unconverged fits were kept, and failed ones left out."
    )
    return " ".join(
        [
            f"{what} was run with countlab {version} (seed {subject.study.seed}).",
            *list(parts.values())[1:],
            CONVERGENCE_RULE.replace(" is ", " counted as ", 1).replace(" has ", " had ", 1),
            outcome if failed or unconverged else "No fit failed or was unconverged.",
        ]
    )


def _model(subject: Subject) -> str:
    description = subject.model.description
    return f"the model {subject.model.name}" + (f" ({description})" if description else "")


def _observed(subject: Subject) -> str:
    study = subject.study
    source = "the values in the study file" if isinstance(study.data, InlineData) else study.data
    sizes = listed(counted(size, name[:-1]) for name, size in subject.first.sizes.items())
    grouping = f", grouped by {listed(filter(None, [study.group, study.subgroup]))}" if study.group else ""
    return (
        f"We analysed {source} ({sizes}) under {_model(subject)}, with the formula {study.formula}{grouping}."
    )


def _mechanisms(subject: Subject) -> str:
    first, scenarios = subject.first, subject.scenarios
    design = first.design or {}
    sizes = _fixed(
        subject, "design", {key: design.get(key) for key in ("groups", "subgroups", "observations")}
    )
    if levels := subject.model.levels:
        sizes = sizes.replace("subgroups =", "subgroups per group =")
        sizes = sizes.replace("observations =", f"observations per {levels[-1]} =")
    text = [f"We simulated data from {_model(subject)}" + (f", with {sizes}." if sizes else ".")]
    text += _covariates(subject, design)
    if first.truth == "prior":
        text.append(
            f"Each replicate drew every parameter from its prior ({_fixed(subject, 'priors', first.priors)})."
        )
    else:
        if truth := _fixed(subject, "truth", first.truth):  # type: ignore[arg-type]
            text.append(f"The true values were {truth}.")
        if any(parameter.level == "lower" for parameter in subject.model.parameters):
            text.append("Lower-level effects were drawn afresh for each replicate.")
    if scenarios.keys:
        factors = [
            f"{scenarios.name(key)} ({', '.join(scenarios.factors[key].cat.categories)})"
            for key in scenarios.keys
        ]
        crossed = len(scenarios) == np.prod(scenarios.factors.nunique().to_numpy(float))
        how = ", fully crossed," if crossed and len(factors) > 1 else ""
        text.append(f"We varied {listed(factors, _ALL)}{how} in {len(scenarios)} scenarios.")
    least, most = subject.replicates.min(), subject.replicates.max()
    count = counted(most, "replicate") if least == most else f"{least:,} to {most:,} replicates"
    sized = ", sized from a pilot to reach a target of precision" if first.target else ""
    return " ".join([*text, f"{'Each scenario' if scenarios.keys else 'The study'} had {count}{sized}."])


def _covariates(subject: Subject, design: Mapping[str, Any]) -> list[str]:
    if "data" in design:
        return [
            f"Covariates, offsets and group sizes were taken from observed data ({design.get('formula')})."
        ]
    slopes = subject.first.coefs[1:]
    text = []
    if design.get("covariates"):
        drawn = [f"{name} ({_distribution(each)})" for name, each in design["covariates"].items()]
        text.append(f"The covariates were an intercept, {listed(drawn, _ALL)}.")
    elif slopes:
        text.append(f"The covariates were an intercept and standard normal {listed(slopes, _ALL)}.")
    if design.get("correlation"):
        text.append(f"Their normal scores had the correlation {setting(design['correlation'])}.")
    if design.get("offset") is not None:
        text.append(f"Each row had an offset ({_distribution(design['offset'])}).")
    return text


def _distribution(given: Mapping[str, Any]) -> str:
    others = [f"{key} {setting(value)}" for key, value in given.items() if key != "distribution"]
    return ", ".join([given.get("distribution", "normal"), *others])


def _fixed(subject: Subject, block: str, values: Mapping[str, Any]) -> str:
    """The settings of a block that no scenario changes. One that varies in part is marked."""
    varied = subject.scenarios.keys
    return listed(
        (
            f"{key} = {_value(value)}"
            + " (but for the entries varied)" * _varies_within(f"{block}.{key}", varied)
            for key, value in values.items()
            if value is not None and not {block, f"{block}.{key}"} & set(varied)
        ),
        _ALL,
    )


def _varies_within(key: str, varied: list[str]) -> bool:
    return any(other.startswith((f"{key}.", f"{key}[")) for other in varied)


def _value(value: Any) -> str:
    matrix = np.asarray(value)
    if matrix.ndim == 2 and len(matrix) > 1 and np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix))):
        return "I" if matrix[0, 0] == 1 else f"{setting(matrix[0, 0])} I"
    return setting(value)


def _estimands(subject: Subject) -> str:
    levels: dict[bool, list[str]] = {True: [], False: []}
    for name, parameter in subject.parameters.items():
        levels[parameter.level == "population"].append(name + subject.gloss(name))
    text = f"The estimands were {listed(levels[True], _ALL)}"
    if subject.study.estimands:
        derived = [f"{name} = {formula}" for name, formula in subject.study.estimands.items()]
        text += f", and the derived {listed(derived, _ALL)}"
    return f"{text}." + (
        f" We also assessed {listed(levels[False], _ALL)}, pooled over units." if levels[False] else ""
    )


def _methods(subject: Subject) -> str:
    same = ["All methods saw the same data."] if len(subject.methods) > 1 else []
    described = [_method(subject, name, method) for name, method in subject.methods.items()]
    varied = [key for key in subject.scenarios.keys if key.startswith(("methods", "mcmc", "model"))]
    if varied:
        described.append(f"These are the first scenario's settings: {listed(varied)} varied.")
    estimate = f"From draws, we took the posterior mean and the equal-tailed {level(subject.level)} interval."
    return " ".join([*same, *described, estimate])


def _method(subject: Subject, name: str, method: Method) -> str:
    settings = method.settings
    if method.model is None:
        options = f" with the options {setting(settings.options)}" if settings.options else ""
        return f"Method “{name}” was the function {settings.function}{options}."
    mcmc, how = settings.mcmc, method.model.samplers[method.sampler]["description"]
    thinned = f" (thinned by {mcmc['thin']})" if mcmc["thin"] > 1 else ""
    priors = _fixed(subject, "priors", settings.priors)
    sampler = f"{method.sampler} sampler" + (f" ({how})" if how else "")
    who = f"Method “{name}”" if len(subject.methods) > 1 else "We"
    under = f", under the prior settings {priors}" if priors else ""
    return (
        f"{who} fitted {method.model.name} with the {sampler}, keeping "
        f"{counted(mcmc['chains'], 'chain')} of {counted(mcmc['draws'], 'draw')}{thinned} after "
        f"{counted(mcmc['warmup'], 'warm-up sweep')}{under}."
    )


def _measures(subject: Subject) -> str:
    text = (
        "We measured bias, empirical and model standard errors, root mean squared error, coverage, "
        "interval width and power, each with its Monte Carlo standard error (Morris, White and Crowther "
        "2019)."
    )
    if subject.study.kind == "calibration":
        return (
            "We ranked each true value among its posterior draws (Talts and others 2018) and tested the "
            "ranks for uniformity with simultaneous ECDF bands (Säilynoja, Bürkner and Vehtari 2022), at a "
            f"false-alarm rate of {level(subject.study.calibration.false_alarm)} for the whole study. {text}"
        )
    return text + " Methods were compared in pairs on the same replicates." * (len(subject.methods) > 1)


def _scenarios(subject: Subject) -> Table:
    scenarios = subject.scenarios
    counts = subject.fits.groupby(["scenario", "status"]).size()
    rows = [
        [
            scenario,
            *scenarios.values(scenario),
            str(subject.replicates[scenario]),
            *(str(counts.get((scenario, status), 0)) for status in ("unconverged", "failed")),
        ]
        for scenario in scenarios.ids
    ]
    heads = ["Scenario", *map(scenarios.name, scenarios.keys)]
    return Table(
        "The scenarios",
        [*heads, "Replicates", "Unconverged fits", "Failed fits"],
        rows,
        len(heads),
        folded=True,
    )
