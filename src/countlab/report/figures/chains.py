"""These figures show MCMC draws."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from countlab.data import Floats
from countlab.report import style, words

_TRACE_POINTS = 1000


def density(draws: Floats, bins: int = 256) -> tuple[Floats, Floats]:
    """Return a Gaussian kernel estimate with Silverman's bandwidth, within the range of the draws."""
    finite = draws[np.isfinite(draws)]
    low, first, third, high = np.quantile(finite, [0.001, 0.25, 0.75, 0.999]) if finite.size else np.zeros(4)
    if high - low <= 1e-12 * max(-low, high):  # The draws are constant, but for rounding or a stray one.
        return np.empty(0), np.empty(0)
    spread = min(finite.std(), (third - first) / 1.34 or high - low)
    return smoothed_histogram(finite, (low, high), bins, 0.9 * spread * finite.size**-0.2)


def smoothed_histogram(
    draws: Floats, window: tuple[float, float], bins: int, bandwidth: float
) -> tuple[Floats, Floats]:
    """Return the centres of the bins, and the density at each. Draws outside the window lower it."""
    from scipy.ndimage import gaussian_filter1d  # slow to import, and many reports draw no density

    counts, edges = np.histogram(draws, bins, window)
    step = edges[1] - edges[0]
    return edges[:-1] + step / 2, gaussian_filter1d(counts / (draws.size * step), max(bandwidth / step, 0.1))


@style.drawing
def traces_and_densities(draws: Mapping[str, Floats], truth: Mapping[str, float] | None = None) -> Figure:
    """Draw a row for each scalar's (chain, draw) array: its trace, and each chain's density."""
    figure = style.new_figure(0.95 * len(draws) + 0.45)
    rows = figure.subplots(len(draws), 2, squeeze=False, width_ratios=[2.6, 1])
    for (trace, side), (name, chains) in zip(rows, draws.items(), strict=True):
        steps = np.arange(0, chains.shape[1], max(1, chains.shape[1] // _TRACE_POINTS))
        for index, chain in enumerate(chains):
            trace.plot(steps + 1, chain[steps], color=style.colour(index), lw=0.4, alpha=0.7)
            side.plot(*density(chain), color=style.colour(index), lw=0.9)
        if truth and np.isfinite(truth.get(name, np.nan)):
            trace.axhline(truth[name], color=style.INK, ls="--", lw=0.9)
            side.axvline(truth[name], color=style.INK, ls="--", lw=0.9)
        trace.set_title(style.literal(words.of_parameter(name), 70, 1), loc="left", pad=3)
        trace.margins(x=0)
        trace.locator_params(nbins=4)
        _hide_heights(side)
    rows[-1, 0].set_xlabel("Draw")
    rows[-1, 1].set_xlabel("Value")
    return figure


@style.drawing
def densities(curves: Mapping[str, Mapping[str, tuple[Floats, Floats]]]) -> Figure:
    """Draw a panel for each scalar, with a named curve for each way of fitting it."""
    figure, axes = style.panels(len(curves), height=1.7)
    names = list(dict.fromkeys(name for named in curves.values() for name in named))
    handles = {}
    for panel, (scalar, named) in zip(axes, curves.items(), strict=True):
        for name, curve in named.items():
            index = names.index(name)
            (handles[name],) = panel.plot(*curve, color=style.colour(index), ls=("-", "--", ":")[index % 3])
            panel.fill_between(*curve, color=style.colour(index), alpha=0.1, lw=0)
        panel.set_xlabel(style.literal(words.of_parameter(scalar), 32))
        _hide_heights(panel)
    if len(names) > 1:
        style.legend(figure, handles)
    return figure


def _hide_heights(panel: Axes) -> None:
    panel.set_yticks([])
    panel.set_ylim(bottom=0)
    panel.spines["left"].set_visible(False)
    panel.locator_params(axis="x", nbins=4)
