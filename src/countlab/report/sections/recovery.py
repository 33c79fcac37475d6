"""The findings, figures and tables of a study with a fixed truth."""

import numpy as np
import pandas as pd

from countlab.report.figures import grid, replicates
from countlab.report.findings.recovery import recovery_findings
from countlab.report.folder import Folder
from countlab.report.numbers import listed, stated
from countlab.report.page import Block, Finding, Section
from countlab.report.sections.mechanisms import formulas
from countlab.report.tables import FALSE_POSITIVES, TITLES, measures_table
from countlab.report.view import StudyView

_BARS = "Bars and bands are 95% Monte Carlo intervals."
_ZIP_COLUMNS, _ZIP_ROWS = 6, 4
_MAIN = (
    "bias",
    "median_bias",
    "rmse",
    "coverage",
    "width",
    "power",
    FALSE_POSITIVES,
    "converged",
    "singular",
)


def findings(view: StudyView) -> list[Finding]:
    found = []
    for name, cells in view.verdicts.groupby("method", sort=False):
        who = name if len(view.methods) > 1 else ""
        causes, searched = _causes(view, name, cells), view.study.solve is not None
        found += recovery_findings(cells, view.scenarios, view.interval, who, causes, searched)
    return found


def _causes(view: StudyView, name: str, cells: pd.DataFrame) -> dict[str, str]:
    """Why a method's coverage may be low: for each parameter, and under "" for all."""
    method = view.methods[name]
    causes = {}
    if not method.exact:
        causes[""] = f" The sampler {method.sampler} targets the wrong posterior, which is the likely cause."
    elif method.model and method.model.name != view.model.name:
        causes[""] = (
            f" The method fits {method.model.name} to data from {view.model.name}, "
            "and that wrong model is the likely cause."
        )
    elif method.settings.formula:
        fitted = formulas(method.settings)
        causes[""] = f" The method fits {fitted}, which is not how the data were made."
    elif method.settings.estimates:
        causes[""] = (
            " Wald's intervals hold only in large samples. With few groups, try `df: between_within`."
        )
    elif method.model:
        causes[""] = " At a fixed truth, even an exact sampler need not reach the nominal level."
    pulls = view.results.prior_pull
    if len(pulls) and len(cells):
        pulls = pulls[(pulls["method"] == name) & pulls["prior_is_cause"].astype(bool)]
        worst = cells.sort_values("coverage", kind="stable").drop_duplicates("parameter")
        for pull in pulls.merge(worst[["scenario", "parameter"]]).itertuples():
            side = "below" if pull.prior_quantile < 0.5 else "above"
            mass = min(pull.prior_quantile, 1 - pull.prior_quantile)
            causes[pull.parameter] = (
                f" The prior is the likely cause: {'under 1%' if mass < 0.01 else f'{mass:.0%}'} of it lies "
                f"{side} the true value. It is set by {listed(pull.prior_keys.split(', '))}."
            )
    return causes


def performance(view: StudyView, folder: Folder) -> Section:
    rows = view.near(view.performance[view.performance["parameter"].isin(view.drawn)])
    captions = {
        "bias": "Bias: the mean of the estimate minus the true value.",
        "rmse": "The root mean squared error of the estimate.",
        "coverage": f"The share of {stated(view.interval)} intervals that hold the true value.",
    }
    blocks: list[Block] = list(view.cut_note)
    aims = {"bias": 0, "coverage": view.interval}
    for measure, caption in captions.items():
        blocks += measure_picture(view, folder, rows, measure, caption, aims.get(measure))
    pooled = view.near(view.performance[view.performance["parameter"].isin(view.pooled[: view.room])])
    caption = "Coverage of the lower-level parameters, each pooled over its units."
    blocks += measure_picture(
        view, folder, pooled, "coverage", caption, view.interval, "coverage_lower_level"
    )
    curve = view.coverage_curve
    if len(view.study.levels) > 1 and len(curve):
        curve = curve[curve["parameter"].isin(view.drawn)].dropna(subset="estimate")
        caption = (
            "Coverage against the nominal level, a line for each scenario. Right intervals follow the "
            "diagonal."
        )
        blocks.append(folder.picture("coverage_curve", grid.coverage_curves(curve), caption))
    return Section("Bias, error and coverage", blocks)


def measure_picture(
    view: StudyView,
    folder: Folder,
    rows: pd.DataFrame,
    measure: str,
    caption: str,
    reference: float | None,
    name: str = "",
    along: str | None = None,
) -> list[Block]:
    """One measure across the scenarios, if `rows` have it."""
    rows = rows[rows["measure"] == measure].dropna(subset="estimate")
    if rows.empty:
        return []
    figure = grid.measure_across_scenarios(
        rows, view.scenarios.among(rows) if view.study.solve else view.scenarios, measure, reference, along
    )
    return [folder.picture(name or measure, figure, f"{caption} {_BARS}")]


def estimates(view: StudyView, folder: Folder) -> Section:
    rows = view.near(
        view.estimates[view.estimates["parameter"].isin(view.drawn)].dropna(subset=["mean", "truth"])
    )
    unbounded = [
        label
        for each in view.methods.values()
        if each.settings.estimates
        for label in each.settings.without_mean
    ]
    rows = rows[~rows["parameter"].isin(unbounded) & np.isfinite(rows["mean"])].replace(
        [np.inf, -np.inf], np.nan
    )
    if rows.empty:
        return Section("", [])
    caption = "Estimates against the truth, which is in black. "
    if view.study.kind == "calibration":
        caption += "A Bayesian estimate is drawn towards its prior, so the cloud is flatter than the line."
    elif view.is_single:
        caption += f"Each line is a {stated(view.interval)} interval."
    elif rows.groupby(["parameter", "scenario"])["truth"].nunique().min() == 1:
        caption += "A box holds the middle half of the replicates, and its whiskers the middle 95%."
    caption += " These are each scenario's first replicates." * view.is_cut
    figure = replicates.estimates_against_truth(rows, view.scenarios.among(rows), view.is_single)
    blocks: list[Block] = [folder.picture("estimates", figure, caption)]
    rows = rows[rows["parameter"].isin(view.drawn[:_ZIP_COLUMNS])].dropna(subset=["lower", "upper"])
    if len(rows) and view.study.kind == "recovery" and not view.is_single:
        rows, choice = _zip_rows(rows)
        caption = (
            f"Zip plots{choice}. Each line is one replicate's interval, ranked by how near it comes to "
            "missing. With right coverage, the misses start at the dashed line and fall on both sides."
        )
        blocks.append(
            folder.picture("zip", replicates.zip_plots(rows, view.scenarios, view.interval), caption)
        )
    return Section("Estimates and intervals", blocks)


def _zip_rows(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The scenarios of lowest and, if there is room, highest coverage, and a phrase that says so."""
    methods = rows["method"].unique()[:_ZIP_ROWS]
    rows = rows[rows["method"].isin(methods)]
    covered = rows["truth"].between(rows["lower"], rows["upper"]).groupby(rows["scenario"]).mean()
    ranked = list(covered.sort_values(kind="stable").index)
    if len(ranked) == 1:
        return rows, ""
    if len(methods) > 1:
        return rows[rows["scenario"] == ranked[0]], " of the scenario with the lowest coverage"
    ends = pd.concat([rows[rows["scenario"] == scenario] for scenario in (ranked[0], ranked[-1])])
    return ends, " of the scenarios with the lowest and the highest coverage"


def tables(view: StudyView, folder: Folder) -> Section:
    main = {measure: TITLES[measure] for measure in _MAIN}
    more = {measure: title for measure, title in TITLES.items() if measure not in _MAIN}
    is_population = ~view.performance["parameter"].isin(view.pooled)
    population, pooled = view.performance[is_population], view.performance[~is_population]
    wanted = [
        ("", population, main, "Main measures of the population-level parameters"),
        ("_more", population, more, "Further measures of the population-level parameters"),
        ("_lower_level", pooled, main, "Main measures of the lower-level parameters, pooled"),
        ("_lower_level_more", pooled, more, "Further measures of the lower-level parameters, pooled"),
        ("_common", view.common, main, "Main measures on the replicates that every method completed"),
    ]
    blocks: list[Block] = [
        "Monte Carlo standard errors are in brackets, and each figure is rounded to what its error supports. "
        "A share of 0% or 100% has its 95% interval there instead. n counts the replicates behind a row."
    ]
    for suffix, rows, measures, caption in wanted:
        if len(rows):
            folded = bool(suffix) or (rows["measure"] == "bias").sum() > 40
            table = measures_table(rows, view.scenarios, measures, caption, view.row_labels, folded)
            blocks.append(folder.table(f"performance{suffix}", *table))
    return Section("Tables", blocks)
