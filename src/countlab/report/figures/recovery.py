"""This draws estimates against their true values, at any level of a model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from countlab.report import style, words
from countlab.report.figures.lettering import Ticks
from countlab.report.figures.replicates import thinned
from countlab.report.figures.sheet import Panel, Sheet, Size
from countlab.report.numbers import setting
from countlab.report.scenarios import Scenarios

_MOST_POINTS = 2000  # More points would only darken a panel.
_FEWEST_FOR_A_LINE, _MOST_LINES = 20, 12
_MOST_BOXES = 12


def recovery_figure(
    estimates: pd.DataFrame,
    scenarios: Scenarios,
    methods: Sequence[str],
    intervals: bool = False,
    along: str | None = None,
    size: Size | None = None,
) -> Figure:
    """Draw points where the truth varies within a scenario, and box plots where it is fixed.

    `methods` are all the study's, and fix the colours. With `along`, the points have a panel for each value
    of that key.
    """
    estimates = estimates.dropna(subset=["mean", "truth"])
    parts = []
    for parameter, rows in estimates.groupby("parameter", sort=False):
        title = words.of_parameter(str(parameter))
        varies = rows.groupby("scenario")["truth"].nunique().max() > 1
        if varies and along:
            by_value = rows.groupby(scenarios.factors.loc[rows["scenario"], along].array, observed=True)
            parts += [(f"{title}, {scenarios.name(along)} = {value}", own, True) for value, own in by_value]
        else:
            parts.append((title, rows, varies))
    sheet = Sheet(len(parts), size)
    for panel, (title, given, varies) in zip(sheet.panels, parts, strict=True):
        panel.title = title
        rows = _within_panel(sheet, panel, given, ["mean", "lower", "upper"] if intervals else ["mean"])
        if not varies and len(scenarios) <= _MOST_BOXES:
            keys = sorted(scenarios.keys, key=lambda key: key != along)
            ids = scenarios.factors.sort_values(keys).index
            labels = {scenario: ", ".join(scenarios.values(scenario, keys)) for scenario in ids}
            _boxes(panel, rows, methods, "scenario", labels, intervals)
            panel.x_name = ", ".join(map(scenarios.name, keys))
            continue
        panel.x_name = "True value"
        if not varies and rows["truth"].nunique() <= _MOST_BOXES:
            labels = {truth: f"{truth:.3g}" for truth in sorted(rows["truth"].unique())}
            if len(set(labels.values())) < len(labels):
                labels = {truth: setting(truth) for truth in labels}
            _boxes(panel, rows, methods, "truth", labels, intervals)
        else:
            _scatter(panel, rows.assign(finite=np.isfinite(given["mean"])), methods, intervals)
    sheet.legend = style.method_handles(estimates["method"].unique(), methods, ls="")
    names, x_name = {panel.x_name for panel in sheet.panels}, ""
    if len(names) == 1:
        x_name = names.pop()
        for panel in sheet.panels:
            panel.x_name = ""
        if all(panel.ticks and panel.ticks == sheet.panels[0].ticks for panel in sheet.panels):
            sheet.share_x()
    return sheet.finish(x_name, "Estimate")


def _within_panel(sheet: Sheet, panel: Panel, rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the rows with any infinite value in these columns moved to the panel's edge."""
    values = rows[[*columns, "truth"]].to_numpy(float)
    if not np.isinf(values).any():
        return rows
    sheet.set_range([panel], "y", values)
    return rows.assign(**{name: rows[name].clip(*panel.axes.get_ylim()) for name in columns})


def _scatter(panel: Panel, rows: pd.DataFrame, methods: Sequence[str], intervals: bool) -> None:
    """Draw each method's points, with a least-squares line for each scenario that has many, all finite.

    One line through several scenarios would show how they differ, which is no shrinkage.
    """
    axes, by_method = panel.axes, rows.groupby("method", sort=False)
    size, alpha = (1.8, 0.4) if len(rows) > 150 else (3, 0.9)
    for method, given in by_method:
        look, points = style.method_look(str(method), methods), thinned(given, _MOST_POINTS // len(by_method))
        if intervals:
            axes.vlines(points["truth"], points["lower"], points["upper"], look["color"], lw=0.6, alpha=0.6)
        axes.plot(points["truth"], points["mean"], ls="", ms=size, mew=0, alpha=alpha, **look)
        varying = [own for _, own in given.groupby("scenario") if own["truth"].nunique() > 1] or [given]
        for own in varying[:: math.ceil(len(varying) / _MOST_LINES)]:
            if len(own) >= _FEWEST_FOR_A_LINE and own["finite"].all() and own["truth"].nunique() > 1:
                line = np.polynomial.Polynomial.fit(own["truth"], own["mean"], 1)
                axes.plot(*line.linspace(2), color=look["color"], lw=0.7 if varying[1:] else None, zorder=3)
    if axes.get_autoscaley_on():  # The whole diagonal is shown, so that shrinkage is plain.
        axes.update_datalim(np.tile(axes.dataLim.intervalx, (2, 1)).T)
    middle = rows["truth"].median()
    axes.axline((middle, middle), slope=1, color=style.INK, lw=0.7, ls="--", zorder=2.5)


def _boxes(
    panel: Panel, rows: pd.DataFrame, methods: Sequence[str], by: str, labels: dict[Any, str], intervals: bool
) -> None:
    axes, by_method = panel.axes, rows.groupby("method", sort=False)
    place = {key: position for position, key in enumerate(labels)}
    step = min(0.25, 0.8 / len(by_method))
    thickness = min(7, 80 * step / len(labels))
    for index, (method, subset) in enumerate(by_method):
        look = style.method_look(str(method), methods)
        quantiles = subset.groupby(by)["mean"].quantile([0.025, 0.25, 0.5, 0.75, 0.975]).unstack()
        x = quantiles.index.map(place).to_numpy(float) + (index - (len(by_method) - 1) / 2) * step
        low, first, median, third, high = quantiles.to_numpy().T
        if intervals:
            low, high = subset.groupby(by)[["lower", "upper"]].mean().to_numpy().T
            axes.plot(x, median, ls="", zorder=3, **look)
        axes.vlines(x, low, high, look["color"], lw=0.8)
        axes.vlines(x, first, third, look["color"], lw=thickness)
        axes.plot(x, median, "_", color="white", ms=thickness, mew=1)
    truth = rows.groupby(by)["truth"].first()
    x = truth.index.map(place).to_numpy(float)
    axes.hlines(truth, x - 0.45, x + 0.45, color=style.INK, lw=0.9)
    axes.set_xlim(-0.55, len(labels) - 0.45)
    panel.ticks = Ticks(range(len(labels)), list(labels.values())) if any(labels.values()) else Ticks([], [])
