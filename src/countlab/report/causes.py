"""These functions say how a method departs from the truth, and where that is shown to cost it coverage."""

from typing import Any

import numpy as np
import pandas as pd

from countlab.estimators.registry import get_estimator
from countlab.measures.monte_carlo import Z
from countlab.report.findings.verdicts import is_large
from countlab.report.view import StudyView
from countlab.study.manifest import Scenario

_PARTS = {"formula": "formula", "zero": "zero part", "dispersion": "log dispersion"}


def departures(view: StudyView, scenario: str, name: str) -> dict[str, str]:
    """Return a phrase for each way in which a method departs from the truth. A user's function has none."""
    truth, models = view.results.settings[scenario], view.results.models
    method = truth.methods[name]
    if method.model is None:
        return {}
    found = {}
    own = get_estimator(method.analysis.estimator).own_model
    fitted = f"a {own.name} model" if own else models[method.model].name
    if fitted != models[truth.model].name:
        found["model"] = f"fits {fitted} to data from {models[truth.model].name}"
    for key, part in _PARTS.items() if method.formula else ():
        ours, true = getattr(method, key), getattr(truth, key)
        # A part that one of two models lacks is no further difference between them.
        if _terms(ours) != _terms(true) and ("model" not in found or ours):
            has = f"the {part} {ours}" if ours else f"a constant {part}"
            found[part] = f"has {has} in place of {true or 'the default'}"
    if method.sampler and not models[method.model].samplers[method.sampler]["exact"]:
        found["sampler"] = f"uses the sampler {method.sampler}, which targets the wrong posterior"
    return found


def _terms(formula: str | None) -> str:
    """Return a formula without its spacing. A part that has no formula is a constant."""
    return "".join((formula or "1").split()).removeprefix("~")


def shown_cause(view: StudyView, cells: pd.DataFrame) -> str:
    """Return a sentence on why one method covers one parameter too seldom, or nothing.

    The study shows a cause if a method that lacks just one of its departures covers well, and clearly better.
    """
    cells = cells[cells["low"]] if cells["low"].any() else cells
    worst = cells.loc[cells["coverage"].idxmin()]
    name, truth = worst["method"], view.results.settings[worst["scenario"]]
    ours = departures(view, truth.id, name)
    others = view.verdicts[
        (view.verdicts["parameter"] == worst["parameter"]) & view.verdicts["scenario"].isin(cells["scenario"])
    ]
    for other, rows in others.dropna(subset="coverage").groupby("method", sort=False):
        if len(rows) < len(cells) or rows["partial"].any() or truth.methods[other].model is None:
            continue
        theirs = departures(view, truth.id, other)
        if len(ours) != len(theirs) + 1 or not theirs.items() <= ours.items():
            continue
        grouped = view.has_group_terms(name) and view.has_group_terms(other)
        if _analysis(truth, name, grouped) != _analysis(truth, other, grouped):
            continue
        # Scenarios may share their data sets, so the error is that of one scenario.
        gain = rows["coverage"].mean() - cells["coverage"].mean()
        error = np.hypot(rows["coverage_mcse"].mean(), cells["coverage_mcse"].mean())
        if gain > Z * error and not is_large(view.interval - rows["coverage"].mean()):
            (cause,) = ours.keys() - theirs.keys()
            return f" The {cause} is the likely cause, since “{other}” differs only in that and covers well."
    return ""


def _analysis(scenario: Scenario, name: str, grouped: bool) -> tuple[Any, ...]:
    """Return the other settings that bear on a method's intervals. Some mean nothing without group terms."""
    method = scenario.methods[name]
    analysis = method.analysis
    errors = analysis.se, analysis.cluster, analysis.correlation
    of_groups = (analysis.df, analysis.quadrature) if grouped else ()
    return analysis.estimator, analysis.ci, *errors, method.priors, method.mcmc, method.parameters, *of_groups
