"""These figures show a performance measure across the scenarios, with error bars."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from countlab.data import Floats
from countlab.measures.monte_carlo import Z, share_interval
from countlab.report import style
from countlab.report.scenarios import Scenarios
from countlab.report.tables import FALSE_POSITIVES, NAMES, SHARES

_MOST_LINES = 8  # With more lines in a panel, a nested-loop plot is clearer.
_MOST_TICKS = 10
_RARE = (FALSE_POSITIVES, "wrong_sign")
_LINES = ("-", "--", ":", "-.")


class _Plot(NamedTuple):
    """This is a figure with its panels, and the lines that its legend names."""

    figure: Figure
    panels: list[Axes]
    handles: dict[str, Any]


@style.drawing
def measure_across_scenarios(
    rows: pd.DataFrame, scenarios: Scenarios, measure: str, reference: float | None, along: str | None = None
) -> Figure:
    """Draw a panel for each parameter of one measure's `rows`, with 95% Monte Carlo intervals.

    `reference` gets a line, and `along` is the key for the x axis. A large grid gets a panel for each
    parameter and key instead.
    """
    share = measure in SHARES
    rows = _with_interval(rows, share)
    methods = list(rows["method"].unique())
    along = along or _axis_key(scenarios)
    others = [key for key in scenarios.keys if key != along]
    lines = len({scenarios.label(scenario, others) for scenario in scenarios.ids})
    ticks = scenarios.factors[along].nunique() if along else 1
    if scenarios.is_large:
        figure, axes, handles = _by_each_key(rows, scenarios, methods)
    elif (lines > 1 and lines * len(methods) > _MOST_LINES) or ticks > _MOST_TICKS:
        figure, axes, handles = _nested_loop(rows, scenarios, methods)
    else:
        figure, axes, handles = _lines(rows, scenarios, methods, along, others)
    for panel in axes:
        if reference is not None:
            panel.axhline(reference, color=style.GREY, lw=0.7, zorder=0)
        if share:
            low, high = panel.get_ylim()
            if measure in _RARE:
                panel.set_ylim(0, min(max(high, 0.1), 1.02))
            else:
                panel.set_ylim(max(min(low, (reference or 1) - 0.1), -0.02), min(max(high, 1.005), 1.02))
            panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            panel.locator_params(axis="y", steps=[1, 2, 5, 10], nbins=5)
        elif reference is None and panel.dataLim.y0 >= 0:
            panel.set_ylim(0, max(panel.get_ylim()[1], 1.05 * panel.dataLim.y1))
    figure.supylabel(NAMES[measure])
    if len(handles) > 1:
        style.legend(figure, handles)
    return figure


def _with_interval(rows: pd.DataFrame, share: bool) -> pd.DataFrame:
    rows = rows.replace({"estimate": [np.inf, -np.inf], "mcse": np.inf}, np.nan)
    estimate, mcse = rows["estimate"], rows["mcse"].fillna(0)
    if share:
        lower, upper = share_interval(estimate, mcse, rows["n"])
    else:
        lower, upper = estimate - Z * mcse, estimate + Z * mcse
    return rows.assign(lower=lower, upper=upper)


def _error_bars(rows: pd.DataFrame) -> Floats:
    """Return the lengths of the error bars below and above each estimate."""
    return np.array([rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]], dtype=float)


def _axis_key(scenarios: Scenarios) -> str | None:
    """Return the key with most values, and of those a size, since lines over sizes read best."""
    return max(
        scenarios.keys,
        key=lambda key: (scenarios.factors[key].nunique(), key.startswith("design.")),
        default=None,
    )


def _lines(
    rows: pd.DataFrame, scenarios: Scenarios, methods: list[str], along: str | None, others: list[str]
) -> _Plot:
    """Draw a line along one key for each method and each combination of the other keys."""
    ticks = list(scenarios.factors[along].cat.categories) if along else [""]
    place = {s: ticks.index(scenarios.factors.at[s, along]) if along else 0 for s in scenarios.ids}
    rest = {s: scenarios.label(s, others) for s in scenarios.ids}
    rests = list(dict.fromkeys(rest.values()))
    count = len(methods) * len(rests)
    rows = rows.assign(x=rows["scenario"].map(place), rest=rows["scenario"].map(rest)).sort_values(
        "x", kind="stable"
    )
    parameters = list(rows.sort_index()["parameter"].unique())
    figure, axes = style.panels(len(parameters), height=1.65 if len(parameters) > 2 else 2.1)
    dodge = min(0.009 * len(ticks) * min(3, len(parameters)), 0.4 / count) if along else 0.4 / count
    handles = {}
    for panel, parameter in zip(axes, parameters, strict=True):
        for (method, other), line in rows[rows["parameter"] == parameter].groupby(["method", "rest"]):
            method_index, rest_index = methods.index(method), rests.index(other)
            index = method_index * len(rests) + rest_index
            name = ", ".join(filter(None, [str(method) if len(methods) > 1 else "", other]))
            handles[index, name] = panel.errorbar(
                line["x"] + (index - (count - 1) / 2) * dodge,
                line["estimate"],
                _error_bars(line),
                color=style.colour(method_index if len(methods) > 1 else rest_index),
                marker=style.marker(rest_index if len(rests) > 1 else method_index),
                ls=_LINES[rest_index % len(_LINES)] if along else "",
                elinewidth=0.7,
            )
        panel.set_xticks(range(len(ticks)), [style.literal(t, 36 // len(ticks), 3) for t in ticks])
        panel.set_xlim((-0.35, len(ticks) - 0.65) if along else (-0.3, 0.3))
        style.name_panel(panel, parameter)
    if along:
        figure.supxlabel(style.literal(scenarios.name(along), 80))
    return _Plot(figure, axes, {name: handles[index, name] for index, name in sorted(handles)})


def _by_each_key(rows: pd.DataFrame, scenarios: Scenarios, methods: list[str]) -> _Plot:
    """Draw the median and the spread of the scenarios at each value of each key."""
    parameters = list(rows["parameter"].unique())
    figure = style.new_figure(1.35 * len(parameters) + 0.75)
    panels = figure.subplots(len(parameters), len(scenarios.keys), sharex="col", sharey="row", squeeze=False)
    handles = {}
    for key, column in zip(scenarios.keys, panels.T, strict=True):
        factor = scenarios.factors[key].cat
        placed = rows.assign(x=rows["scenario"].map(factor.codes))
        for (parameter, method), own in placed.groupby(["parameter", "method"], sort=False):
            panel, k = column[parameters.index(parameter)], methods.index(method)
            spread = own.groupby("x")["estimate"].quantile([0, 0.25, 0.5, 0.75, 1]).unstack()
            least, first, median, third, most = spread.to_numpy().T
            x = spread.index.to_numpy() + 0.5 * (k - (len(methods) - 1) / 2) / len(methods)
            colour = style.colour(k)
            panel.vlines(x, least, most, color=colour, lw=0.5, alpha=0.6)
            panel.vlines(x, first, third, color=colour, lw=2.2, alpha=0.6)
            (handles[str(method)],) = panel.plot(x, median, color=colour, marker=style.marker(k), ms=3)
        ticks = range(0, len(factor.categories), math.ceil(len(factor.categories) * len(scenarios.keys) / 24))
        letters = max(6, 100 // len(scenarios.keys) // len(ticks))
        column[-1].set_xticks(ticks, [style.literal(factor.categories[k], letters, 3) for k in ticks])
        column[-1].set_xlim(-0.5, len(factor.categories) - 0.5)
        column[-1].set_xlabel(style.literal(scenarios.name(key), 100 // len(scenarios.keys)))
    for parameter, panel in zip(parameters, panels[:, 0], strict=True):
        panel.set_title(style.literal(parameter, 90, 1), loc="left", pad=3)
    return _Plot(figure, list(panels.flat), handles)


def _nested_loop(rows: pd.DataFrame, scenarios: Scenarios, methods: list[str]) -> _Plot:
    """Draw Rücker and Schwarzer's (2014) plot: every scenario in a row, above a key to their settings."""
    parameters = list(rows["parameter"].unique())
    heights = [1.15] * len(parameters) + [0.42 * max(1, len(scenarios.keys))]
    figure = style.new_figure(sum(heights) + 0.5)
    *axes, key_panel = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = np.arange(len(scenarios) + 1)
    handles = {}
    for panel, parameter in zip(axes, parameters, strict=True):
        for method, line in rows[rows["parameter"] == parameter].groupby("method", sort=False):
            line = line.set_index("scenario").reindex(scenarios.ids)
            estimate, lower, upper = line[["estimate", "lower", "upper"]].to_numpy(float).T
            colour = style.colour(methods.index(method))
            (handles[str(method)],) = panel.step(edges, _closed(estimate), where="post", color=colour, lw=0.8)
            band = _closed(lower), _closed(upper)
            panel.fill_between(edges, *band, step="post", color=colour, alpha=0.22, lw=0)
        panel.set_title(style.literal(parameter, 90, 1), loc="left", pad=3)
        panel.locator_params(axis="y", nbins=4)
    for row, key in enumerate(scenarios.keys):
        column = scenarios.factors[key].cat
        steps = 0.42 * column.codes.to_numpy() / max(1, len(column.categories) - 1) - row
        key_panel.step(edges, _closed(steps), where="post", color=style.GREY, lw=0.7)
        text = f"{scenarios.name(key)}, from low step to high: {'; '.join(column.categories)}"
        key_panel.text(0, 0.5 - row, style.literal(text, 120, 1), fontsize=7, va="bottom")
    key_panel.set(xlim=(0, len(scenarios)), ylim=(0.9 - max(1, len(scenarios.keys)), 0.9), xticks=[])
    key_panel.set_axis_off()
    return _Plot(figure, axes, handles)


def _closed(heights: np.ndarray) -> np.ndarray:
    """Repeat the last height, so that a step plot draws its last step."""
    return np.append(heights, heights[-1])


@style.drawing
def coverage_curves(rows: pd.DataFrame) -> Figure:
    """Plot coverage against the nominal level, with a line for each method and scenario."""
    methods = list(rows["method"].unique())
    by_parameter = _with_interval(rows, True).groupby("parameter", sort=False)
    figure, axes = style.panels(by_parameter.ngroups, sharex=True, sharey=True)
    many = rows["scenario"].nunique() > 4
    handles = {}
    for panel, (parameter, curves) in zip(axes, by_parameter, strict=True):
        panel.axline((0.5, 0.5), slope=1, color=style.GREY, lw=0.7)
        for method, points in curves.sort_values("level").groupby("method", sort=False):
            look: dict[str, Any] = {"color": style.colour(methods.index(method)), "lw": 0.4 if many else 1}
            lines = points.pivot(index="level", columns="scenario", values="estimate")
            handles[str(method)] = panel.plot(lines.index, lines.to_numpy(), **look)[0]
            if not many:
                shape = style.marker(methods.index(method))
                panel.errorbar(points["level"], points["estimate"], _error_bars(points), fmt=shape, **look)
        style.name_panel(panel, parameter)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.supxlabel("Nominal level")
    figure.supylabel("Coverage")
    if len(handles) > 1:
        style.legend(figure, handles)
    return figure
