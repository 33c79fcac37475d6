"""The fit page's own figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from countlab.data import Categories, Floats
from countlab.fits.predictive_checks import BinaryChecks, CountChecks, PredictiveChecks
from countlab.fits.prior_sensitivity import PriorComparison
from countlab.fits.residuals import Residuals
from countlab.formula.columns import Column, as_categories
from countlab.report import style
from countlab.report.figures.chains import densities, density, smoothed_histogram

_MOST_LABELLED = 60
_MOST_POINTS, _MOST_LABELS, _MOST_BINS = 3000, 12, 8
_QUARTILES = (0.25, 0.5, 0.75)


@style.drawing
def forest(labels: Sequence[str], effects: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each effect, given its summary with one row a unit. Units are sorted by the first."""
    order = np.argsort(next(iter(effects.values()))["median"].to_numpy())
    labelled, rows = len(labels) <= _MOST_LABELLED, np.arange(len(labels))
    height = 0.5 + 0.125 * max(len(labels), 6) if labelled else 3.5
    figure, axes = style.panels(len(effects), height=height, sharey=True)
    for panel, (name, summary) in zip(axes, effects.items(), strict=True):
        ranked = summary.iloc[order]
        width, size = (1.0, 3) if labelled else (0.4, 1)
        panel.axvline(ranked["median"].median(), color=style.GREY, ls="--", lw=0.7)
        panel.hlines(rows, ranked["lower"], ranked["upper"], color=style.colour(5), lw=width)
        panel.plot(ranked["median"], rows, "o", color=style.colour(0), ms=size)
        panel.set_xlabel(style.literal(name, 28))
        panel.set_ylim(-1, len(labels))
    if labelled:
        axes[0].set_yticks(rows, [style.literal(labels[k], 26, 1) for k in order])
    else:
        axes[0].set_yticks([])
        figure.supylabel(f"{len(labels):,} in order")
    return figure


def prior_and_posterior(comparisons: Sequence[PriorComparison]) -> Figure:
    return densities(
        {
            each.name: {"Posterior": density(each.posterior), "Prior": _prior_curve(each)}
            for each in comparisons
        }
    )


def _prior_curve(comparison: PriorComparison) -> tuple[Floats, Floats]:
    """The prior's density near the posterior, at its true height: a vague prior lies flat and low."""
    prior = comparison.prior
    low, high = np.quantile(comparison.posterior, [0.002, 0.998])
    margin = 0.7 * (high - low)
    window = (0 if prior.min() >= 0 > low - margin else low - margin, high + margin)
    if prior.max() <= 1 < window[1]:
        window = (window[0], 1)
    return smoothed_histogram(prior, window, 120, (window[1] - window[0]) / 30)


@style.drawing
def rootogram(checks: CountChecks) -> Figure:
    """Kleiber and Zeileis's hanging rootogram (2016), with the replicates' spread around zero."""
    observed, replicated = np.sqrt(checks.frequencies[0]), checks.frequencies[1:]
    expected = np.sqrt(replicated.mean(axis=0))
    low, high = expected - np.sqrt(np.quantile(replicated, [0.975, 0.025], axis=0))
    step = checks.edges[1] - checks.edges[0]
    x = checks.edges + (step - 1) / 2
    figure = style.new_figure(2.9)
    panel = figure.subplots()
    edges = np.append(x, x[-1] + step) - step / 2
    bars = panel.bar(x, observed, 0.8 * step, expected - observed, color=style.colour(5), alpha=0.8, zorder=2)
    band = panel.stairs(high, edges, baseline=low, fill=True, color=style.GREY, alpha=0.3, zorder=1)
    (curve,) = panel.plot(x, expected, "o-", color=style.colour(1), ms=2.5, zorder=3)
    panel.axhline(0, color=style.INK, lw=0.7, zorder=3)
    panel.use_sticky_edges = False
    panel.margins(0.01, 0.05)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set_xlabel(f"Count (the last bar is {checks.edges[-1]:,} or more)")
    panel.set_ylabel("Square root of frequency")
    style.legend(figure, {"Observed": bars, "Expected": curve, "Where 95% of bars should end": band})
    return figure


@style.drawing
def calibration(checks: BinaryChecks) -> Figure:
    """Draw each bin's share of successes against its fitted probability, with the replicates' spread."""
    observed, replicated = checks.shares[0], checks.shares[1:]
    expected = replicated.mean(axis=0)
    figure = style.new_figure(2.9)
    panel = figure.subplots()
    panel.axline((expected[0], expected[0]), slope=1, color=style.GREY, ls="--", lw=0.7)
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    spread = panel.vlines(expected, low, high, style.colour(5), lw=3)
    (points,) = panel.plot(expected, observed, "o", color=style.INK, ms=4)
    panel.set(xlabel="Fitted probability of a success", ylabel="Share of successes")
    style.legend(figure, {"Observed": points, "95% of data drawn from the fit": spread})
    return figure


@style.drawing
def statistics(checks: PredictiveChecks) -> Figure:
    """Draw a histogram of each statistic in the replicates, with a line at the data's value."""
    figure, axes = style.panels(len(checks.names), height=1.6)
    for panel, name, values in zip(axes, checks.names, checks.statistics.T, strict=True):
        replicated = np.minimum(values[1:], max(np.quantile(values[1:], 0.99), values[0]))
        distinct = np.unique(replicated)
        # A statistic on a lattice would look like a comb in bins that are not a multiple of its step.
        step = np.diff(distinct).min() if len(distinct) > 1 else 0.02
        width = step * max(1, np.ceil(np.ptp(distinct) / 30 / step))
        edges = np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
        bars = panel.stairs(np.histogram(replicated, edges)[0], edges, fill=True, color=style.colour(5))
        line = panel.axvline(values[0], color=style.INK, lw=1.4)
        panel.set_xlabel(style.literal(name[0].upper() + name[1:], 36))
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
    style.legend(figure, {"Data drawn from the fit": bars, "Observed": line})
    return figure


@style.drawing
def residuals(found: Residuals, covariates: Mapping[str, Column]) -> Figure:
    figure, (first, second, *others) = style.panels(2 + len(covariates), height=2.0)
    values, rows = found.residual, len(found.residual)
    shown = slice(None, None, -(-rows // _MOST_POINTS))
    first.plot([0, 1], [0, 1], color=style.GREY, ls="--", lw=0.7)
    first.plot(((np.arange(rows) + 0.5) / rows)[shown], np.sort(values)[shown], color=style.colour(0), lw=1.5)
    first.set(xlabel="Uniform quantile", ylabel="Residual")
    ranks = pd.Series(found.mean).rank(pct=True).to_numpy()
    _against(second, "Fitted value (rank)", ranks, values, shown)
    for panel, (name, column) in zip(others, covariates.items(), strict=True):
        _against(panel, name, column, values, shown)
    return figure


def _against(panel: Axes, name: str, column: Column, values: Floats, shown: slice) -> None:
    if not isinstance(column, Categories) and len(np.unique(column)) <= _MOST_BINS:
        column = Categories(as_categories(column).codes, [f"{each:.4g}" for each in np.unique(column)])
    if isinstance(column, Categories):
        bins, x = column.codes, column.codes + np.random.default_rng(0).uniform(-0.3, 0.3, len(values))
        _label_levels(panel, column.levels)
    else:
        count = int(np.clip(len(values) // 40, 1, _MOST_BINS))
        bins, x = np.searchsorted(np.quantile(column, np.arange(1, count) / count), column), column
    panel.plot(x[shown], values[shown], "o", color=style.colour(0), ms=1.5, mew=0, alpha=0.5, rasterized=True)
    quartiles = pd.Series(values).groupby(bins).quantile(np.array(_QUARTILES)).unstack()
    for share in _QUARTILES:
        panel.axhline(share, color=style.GREY, ls="--", lw=0.7)
        width = 1.6 if share == 0.5 else 1.0
        if isinstance(column, Categories):
            panel.hlines(
                quartiles[share], quartiles.index - 0.4, quartiles.index + 0.4, style.colour(1), lw=width
            )
        else:
            panel.plot(pd.Series(x).groupby(bins).median(), quartiles[share], color=style.colour(1), lw=width)
    panel.set_yticks([0, 0.5, 1])
    panel.set_xlabel(style.literal(name, 28))


@style.drawing
def means(tables: Mapping[str, pd.DataFrame], what: str = "count") -> Figure:
    figure, axes = style.panels(len(tables), height=2.2)
    for panel, (name, table) in zip(axes, tables.items(), strict=True):
        values, colour = table.iloc[:, 0], style.colour(0)
        if dated := values.dtype.kind == "M":
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator := AutoDateLocator(2, 4)))
            panel.xaxis.set_major_locator(locator)
        if dated or (pd.api.types.is_numeric_dtype(values) and len(values) > 2):
            panel.fill_between(
                values, table["lower"], table["upper"], color=style.colour(5), alpha=0.35, lw=0
            )
            panel.plot(values, table["mean"], color=colour)
        else:
            few = len(values) <= 3 * _MOST_LABELS
            panel.vlines(table.index, table["lower"], table["upper"], style.colour(5), lw=1.6 if few else 0.7)
            panel.plot(table.index, table["mean"], "o", color=colour, ms=3.5 if few else 1.5)
            _label_levels(panel, [f"{each:.4g}" if isinstance(each, float) else each for each in values])
        panel.set_ylim(bottom=min(0, table["lower"].min()))
        panel.set_xlabel(style.literal(name, 28))
    figure.supylabel(f"Expected {what}")
    return figure


def _label_levels(panel: Axes, levels: Sequence[str]) -> None:
    panel.set_xlim(-0.6, len(levels) - 0.4)
    if len(levels) > _MOST_LABELS:
        panel.set_xticks([(len(levels) - 1) / 2], [f"{len(levels):,} levels"])
        panel.tick_params("x", length=0)
        return
    labels = [style.literal(level, 14, 1) for level in levels]
    crowded = len(labels) * max(map(len, labels)) > 26
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    panel.set_xticks(range(len(levels)), labels, **tilt)
