"""These figures show a table of estimates, which has a row for each replicate and parameter."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from countlab.report import style
from countlab.report.numbers import percent, setting
from countlab.report.scenarios import Scenarios

_MOST_POINTS = 3000  # More points would only darken a panel.
_WORST = 50  # Thinning keeps this many of the largest R-hats.
_MOST_BOXES = 12
_MOST_INTERVALS = 400


@style.drawing
def estimates_against_truth(estimates: pd.DataFrame, scenarios: Scenarios, intervals: bool = False) -> Figure:
    """Draw points where the truth varies within a scenario, and box plots where it is fixed."""
    methods = list(estimates["method"].unique())
    by_parameter = estimates.dropna(subset=["mean", "truth"]).groupby("parameter", sort=False)
    figure, axes = style.panels(by_parameter.ngroups)
    for panel, (parameter, given) in zip(axes, by_parameter, strict=True):
        rows = _within_panel(panel, given, ["mean", "lower", "upper"] if intervals else ["mean"])
        if rows.groupby("scenario")["truth"].nunique().max() > 1:
            _scatter(panel, rows, methods, intervals)
        elif len(scenarios) <= _MOST_BOXES:
            labels = {scenario: ", ".join(scenarios.values(scenario)) for scenario in scenarios.ids}
            _boxes(panel, rows, methods, "scenario", labels, intervals)
            panel.set_xlabel(style.literal(", ".join(map(scenarios.name, scenarios.keys)), 36))
        elif rows["truth"].nunique() <= _MOST_BOXES:
            labels = {truth: setting(truth) for truth in sorted(rows["truth"].unique())}
            _boxes(panel, rows, methods, "truth", labels, intervals)
            panel.set_xlabel("True value")
        else:
            _scatter(panel, rows, methods, intervals)
        style.name_panel(panel, parameter)
    figure.supylabel("Estimate")
    style.method_legend(figure, methods, lambda k: {"lw": 4})
    return figure


def _within_panel(panel: Axes, rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the rows with any infinite value in these columns moved to the panel's edge."""
    values = rows[[*columns, "truth"]].to_numpy(float)
    if not np.isinf(values).any():
        return rows
    finite = values[np.isfinite(values)]
    margin = 0.1 * np.ptp(finite) or 1
    low, high = finite.min() - margin, finite.max() + margin
    panel.set_ylim(low, high)
    return rows.assign(**{name: rows[name].clip(low, high) for name in columns})


def _scatter(panel: Axes, rows: pd.DataFrame, methods: list[str], intervals: bool) -> None:
    shown = _thinned(rows, _MOST_POINTS)
    many = len(shown) > 150
    for method, points in shown.groupby("method", sort=False):
        index = methods.index(method)
        look: dict[str, Any] = {"color": style.colour(index), "rasterized": many}
        if intervals:
            panel.vlines(points["truth"], points["lower"], points["upper"], lw=0.6, alpha=0.6, **look)
        size, alpha = (1.8, 0.45) if many else (3, 0.9)
        panel.plot(points["truth"], points["mean"], style.marker(index), ms=size, mew=0, alpha=alpha, **look)
    middle = shown["truth"].median()
    panel.axline((middle, middle), slope=1, color=style.INK, lw=0.7, zorder=1)
    panel.set_xlabel("True value")


def _boxes(
    panel: Axes, rows: pd.DataFrame, methods: list[str], by: str, labels: dict[Any, str], intervals: bool
) -> None:
    place = {key: position for position, key in enumerate(labels)}
    step = 0.7 / len(methods)
    for method, subset in rows.groupby("method", sort=False):
        index = methods.index(method)
        quantiles = subset.groupby(by)["mean"].quantile([0.025, 0.25, 0.5, 0.75, 0.975]).unstack()
        x = quantiles.index.map(place).to_numpy(float) + (index - (len(methods) - 1) / 2) * step
        low, first, median, third, high = quantiles.to_numpy().T
        if intervals:
            low, high = subset.groupby(by)[["lower", "upper"]].mean().to_numpy().T
            panel.plot(x, median, style.marker(index), color=style.colour(index), zorder=3)
        panel.vlines(x, low, high, color=style.colour(index), lw=0.8)
        panel.vlines(x, first, third, color=style.colour(index), lw=min(7, 80 * step / len(labels)))
        panel.plot(x, median, "_", color="white", ms=min(7, 80 * step / len(labels)), mew=1)
    truth = rows.groupby(by)["truth"].first()
    x = truth.index.map(place).to_numpy(float)
    panel.hlines(truth, x - 0.45, x + 0.45, color=style.INK, lw=0.9)
    slanted = sum(len(label) + 2 for label in labels.values()) > 30
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(
        range(len(labels)),
        [style.literal(label, 18, 1) for label in labels.values()],
        **(slant if slanted else {}),
    )


@style.drawing
def zip_plots(estimates: pd.DataFrame, scenarios: Scenarios, interval: float) -> Figure:
    """Draw Morris, White and Crowther's plot of every interval, ranked by how far it is from missing."""
    estimates = estimates.dropna(subset=["lower", "upper", "truth"])
    parameters = list(estimates["parameter"].unique())
    cells = estimates.groupby(["scenario", "method"], sort=False)
    figure = style.new_figure(1.75 * cells.ngroups + 0.6, min(style.WIDTH, 2.4 * len(parameters) + 1.2))
    strips = figure.subfigures(cells.ngroups, squeeze=False)[:, 0]
    for strip, ((scenario, method), rows) in zip(strips, cells, strict=True):
        title = ", ".join(filter(None, [str(method), scenarios.label(scenario)]))
        strip.suptitle(style.literal(title, 100, 1), x=0.01, ha="left", fontsize=8.5, fontweight="bold")
        axes = strip.subplots(1, len(parameters), sharey=True, squeeze=False)[0]
        axes[0].set(ylabel="Centile of error", ylim=(0, 101), yticks=[0, 50, round(100 * interval, 1)])
        for panel, parameter in zip(axes, parameters, strict=True):
            subset = rows[rows["parameter"] == parameter]
            if subset.empty:
                panel.set_xticks([])
                panel.set_title("No estimate", fontsize=6.8)
                continue
            covered = _zip(panel, subset, interval)
            name = style.literal(parameter, max(12, 116 // len(parameters)))
            panel.set_title(f"{name}\n{percent(covered)} covered", fontsize=6.8)
    figure.supxlabel("Interval minus the true value")
    keys = {"Covers the truth": style.COLOURS[5], "Misses it": style.COLOURS[1]}
    style.legend(figure, {name: Line2D([], [], color=colour, lw=2) for name, colour in keys.items()})
    return figure


def _zip(panel: Axes, rows: pd.DataFrame, interval: float) -> float:
    """Draw one zip plot, and return the share of its intervals that cover the truth."""
    lower, centre, upper = (rows[["lower", "mean", "upper"]].sub(rows["truth"], axis=0)).to_numpy(float).T
    covers = (lower <= 0) & (upper >= 0)
    # The error as a share of the interval's arm on that side orders skewed intervals as |z| does normal ones.
    with np.errstate(divide="ignore", invalid="ignore"):
        relative_error = np.abs(centre / np.where(centre > 0, centre - lower, upper - centre))
        reaches = np.fmin(centre - lower, upper - centre) + np.abs(centre)
    order = np.lexsort((relative_error, ~covers))
    shown = _spaced(len(order), _MOST_INTERVALS)
    picked = order[shown]
    # Endless or very long intervals run to the panel's edge, and must not squeeze the others into a line.
    if not np.isfinite(reaches).any():
        reaches = np.fmin(np.abs(lower), np.abs(upper))
    reaches = reaches[np.isfinite(reaches) & (reaches > 0)]
    limit = 6 * np.median(reaches) if len(reaches) else 1
    if max(-lower.min(), upper.max()) > limit:
        lower, upper = np.clip(lower, -limit, limit), np.clip(upper, -limit, limit)
        panel.margins(x=0)
    panel.hlines(
        100 * (shown + 0.5) / len(order),
        lower[picked],
        upper[picked],
        colors=np.where(covers[picked], style.COLOURS[5], style.COLOURS[1]).tolist(),
        lw=min(2, 75 / len(shown)),
    )
    panel.axvline(0, color=style.INK, lw=0.6)
    panel.axhline(100 * interval, color=style.INK, lw=0.6, ls="--")
    panel.locator_params(axis="x", nbins=3)
    return float(covers.mean())


@style.drawing
def rhat_comparison(estimates: pd.DataFrame) -> Figure:
    """Plot the chunked Gelman-Rubin statistic against rank-normalised R-hat, in a panel for each method."""
    rows = estimates[np.isfinite(estimates[["rhat_chunked", "rhat_rank"]].astype(float)).all(axis=1)]
    by_method = rows.groupby("method", sort=False)
    figure, axes = style.panels(by_method.ngroups, height=2.3)
    keys = {"ok": ("Converged fit", 0), "unconverged": ("Unconverged fit", 1)}
    handles = {}
    for panel, (method, subset) in zip(axes, by_method, strict=True):
        for status, (name, index) in keys.items():
            points = subset[subset["status"] == status].sort_values("rhat_rank")
            points = pd.concat([_thinned(points.iloc[:-_WORST], _MOST_POINTS), points.tail(_WORST)])
            if len(points):
                look: dict[str, Any] = {"color": style.colour(index), "marker": style.marker(index), "ls": ""}
                x, y = points["rhat_rank"], points["rhat_chunked"]
                panel.plot(x, y, ms=2, mew=0, alpha=0.5, rasterized=True, **look)
                handles[name] = Line2D([], [], **look)
        panel.axline((1, 1), slope=1, color=style.GREY, lw=0.7)
        panel.set(title=style.literal(method, 32), xlabel="Rank-normalised R-hat")
    figure.supylabel("Chunked Gelman-Rubin")
    style.legend(figure, handles)
    return figure


def _spaced(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced positions among `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _thinned(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows.iloc[_spaced(len(rows), most)]
