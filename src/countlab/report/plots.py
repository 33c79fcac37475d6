"""These functions draw the report's figures for any table of estimates, as matplotlib figures."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from countlab.errors import InputError, suggest
from countlab.measures.performance import MEASURES, is_infinite
from countlab.measures.table import performance, standardise
from countlab.report import style
from countlab.report.figures.measures import measure_figure
from countlab.report.figures.recovery import recovery_figure
from countlab.report.figures.replicates import zip_plots
from countlab.report.scenarios import Scenarios
from countlab.report.tables import ideal_of

_OPTIONS = ("never_zero", "against", "side", "normal_theory")
_MOST_PARAMETERS = 24
_MOST_ZIP_ROWS, _MOST_ZIP_COLUMNS = 12, 8


def plot_performance(
    frame: pd.DataFrame, measure: str = "coverage", *, interval: float = 0.95, **columns: Any
) -> Figure:
    """One measure of each method across the scenarios, with 95% Monte Carlo intervals.

    `frame` has one row an estimate, and the keywords name its columns and tests as for `performance`.
    """
    if measure not in MEASURES:
        raise InputError(f"There is no measure '{measure}'. {suggest(measure, MEASURES)}")
    options = {name: columns.pop(name) for name in _OPTIONS if name in columns}
    table, scenarios = _prepare(frame, interval, columns)
    rows = performance(table.assign(rhat_rank=table.get("rhat_rank", 1.0)), interval=interval, **options)
    rows = rows[rows["measure"] == measure].dropna(subset="estimate")
    if rows.empty:
        raise InputError(
            f"The table lacks what '{measure}' needs: standard errors, intervals, a fixed truth, finite "
            "estimates, or a value to test `against`."
        )
    methods = list(table["method"].unique())
    with style.styled():
        return measure_figure(rows, scenarios, methods, MEASURES[measure], ideal_of(measure, interval))


def plot_estimates(frame: pd.DataFrame, **columns: Any) -> Figure:
    """Each method's estimates against the truth. The keywords name columns as for `performance`."""
    table, scenarios = _prepare(frame, columns.pop("interval", 0.95), columns)
    with style.styled():
        return recovery_figure(table, scenarios, list(table["method"].unique()))


def plot_intervals(frame: pd.DataFrame, *, interval: float = 0.95, **columns: Any) -> Figure:
    """A zip plot for each scenario, method and parameter. The keywords name columns as for `performance`."""
    table, scenarios = _prepare(frame, interval, columns)
    table = table.dropna(subset=["lower", "upper"])
    if table.empty:
        raise InputError("The table has no intervals: name columns with se=, or with lower= and upper=.")
    rows = table.groupby(["scenario", "method"]).ngroups
    panels = table["parameter"].nunique()
    if rows > _MOST_ZIP_ROWS or panels > _MOST_ZIP_COLUMNS:
        raise InputError(
            f"That is {rows} x {panels} zip plots, and {_MOST_ZIP_ROWS} x {_MOST_ZIP_COLUMNS} fit in a "
            "figure. Pass the rows of fewer scenarios or parameters."
        )
    return zip_plots(table, scenarios, interval)


def _prepare(frame: pd.DataFrame, interval: float, columns: dict[str, Any]) -> tuple[pd.DataFrame, Scenarios]:
    """Return a user's table with our column names, and its scenarios."""
    table = standardise(frame, interval=interval, **columns).dropna(subset="truth")
    table = table[
        table["mean"].notna() | is_infinite(*table[["mean", "sd", "lower", "upper"]].to_numpy(float).T)
    ]
    if table.empty:
        raise InputError("No row of the table has both an estimate and a true value.")
    if table["parameter"].nunique() > _MOST_PARAMETERS:
        raise InputError(f"A figure holds at most {_MOST_PARAMETERS} parameters. Pass the rows of fewer.")
    table = table.astype({"scenario": str, "method": str, "parameter": str})
    settings = frame.reset_index(drop=True).loc[table.index].assign(scenario=table["scenario"])
    return table, Scenarios.of(settings, _factors(frame, columns.get("by")))


def _factors(frame: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    """Return the columns that describe a scenario. Our tables have them between `scenario` and `method`."""
    names = list(frame.columns)
    if by is None:
        ours = "scenario" in names and "method" in names and names[0] == "scenario"
        between = names[1 : names.index("method")] if ours else []
        return [name for name in between if frame.groupby("scenario")[name].nunique().max() <= 1]
    return [name for name in ([by] if isinstance(by, str) else by) if name not in ("parameter", "scenario")]
