"""A study's measures and estimates become figures here, for its report and for its users alike."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from countlab.report import words
from countlab.report.figures.measures import measure_figure
from countlab.report.figures.recovery import recovery_figure
from countlab.report.figures.replicates import thinned
from countlab.report.figures.sheet import Size
from countlab.report.tables import EVERY_NAME, FALSE_POSITIVES, ideal_of
from countlab.report.view import StudyView
from countlab.study.storage.estimates import recovery_points

MOST_SCENARIOS = 12
"""The lower levels are read from the files of at most so many scenarios."""
_MOST_POINTS = 2400


def name_of(rows: pd.DataFrame) -> str:
    """Return the name of one measure's rows. Power and false positives may lie side by side."""
    measure = rows["measure"].iloc[0]
    name = "Share significant" if rows["measure"].nunique() > 1 else EVERY_NAME.get(measure, measure)
    reference = rows["reference"].iloc[0] if "reference" in rows else None
    return f"{name} against {words.of_method(reference)}" if isinstance(reference, str) else name


def of_measure(
    view: StudyView, rows: pd.DataFrame, along: str | None = None, size: Size | None = None
) -> Figure:
    """Draw one measure's rows of `view.measures`, with a line at its ideal value."""
    measure = "power" if rows["measure"].nunique() > 1 else rows["measure"].iloc[0]
    ideal = ideal_of(measure, view.interval)
    if measure == FALSE_POSITIVES:
        sides = {view.hypotheses.null(*cell).side for cell in rows[["scenario", "parameter"]].to_numpy()}
        rates = {(1 - view.interval) / (1 if side == "both" else 2) for side in sides}
        ideal = rates.pop() if len(rates) == 1 else None
    scenarios, name = view.scenarios.among(rows), name_of(rows)
    return measure_figure(
        rows.assign(measure=measure), scenarios, list(view.methods), name, ideal, along, size
    )


def of_estimates(
    view: StudyView, rows: pd.DataFrame, along: str | None = None, size: Size | None = None
) -> Figure:
    """Draw rows of `population_points` or `lower_level_points` against their truths."""
    return recovery_figure(rows, view.scenarios.among(rows), list(view.methods), view.is_single, along, size)


def population_points(view: StudyView) -> pd.DataFrame:
    """Return the population-level estimates that have a finite truth."""
    rows = view.estimates[np.isfinite(view.estimates["truth"])].dropna(subset="mean")
    # The estimates of a dispersion that has an infinite limit would squeeze the boxes into a line.
    without_mean = {label for each in view.methods.values() for label in each.settings.without_mean}
    return rows[~(rows["parameter"].isin(without_mean) & rows["median"].isna())]


def lower_level_points(view: StudyView, pools: pd.DataFrame, along: str | None = None) -> pd.DataFrame:
    """Return single estimates of the pools that have these rows of measures, from the first replicates."""
    factors = view.scenarios.among(pools).factors
    chosen = thinned(factors.sort_values(along, kind="stable") if along else factors, MOST_SCENARIOS).index
    cells = pools[pools["scenario"].isin(chosen)]
    fits, frames = view.results.fits, []
    for (id_, name), cell in cells.groupby(["scenario", "method"], sort=False):
        scenario = view.results.settings[str(id_)]
        most = _MOST_POINTS // len(chosen)
        points = recovery_points(view.results.folder, scenario, scenario.methods[str(name)], most)
        if scenario.unconverged == "drop":
            kept = fits[(fits["scenario"] == id_) & (fits["method"] == name) & (fits["status"] == "ok")]
            points = points[points["replicate"].isin(kept["replicate"])]
        frames.append(points[points["parameter"].isin(cell["parameter"])].assign(scenario=id_, method=name))
    return in_order(pd.concat(frames), pools["parameter"].unique(), pools["method"].unique())


def in_order(rows: pd.DataFrame, parameters: Sequence[str], methods: Sequence[str]) -> pd.DataFrame:
    """Return the rows of these parameters and methods, sorted as they are. A figure keeps that order."""
    places = {"parameter": pd.Index(parameters), "method": pd.Index(methods)}
    parameter, method = (order.get_indexer(rows[column]) for column, order in places.items())
    order = np.lexsort((method, parameter))
    return rows.iloc[order[(parameter[order] >= 0) & (method[order] >= 0)]].reset_index(drop=True)
