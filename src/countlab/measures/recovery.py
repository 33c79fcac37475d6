"""Measure how closely estimates follow a truth that varies, between units or between replicates."""

from collections.abc import Iterator

import numpy as np

from countlab.data import Floats
from countlab.measures.monte_carlo import Measure, jackknife_error, moments, standard_error, variance

EXTREME_SHARE = 0.1
_EDGE = 0.04  # The truths within this share of the extreme tenth's edge show the coverage there.
_FEWEST_PAIRS = 3
_ROUNDING = 1e-9


def varies(values: Floats) -> bool:
    """Say whether values differ by more than rounding."""
    return bool(np.ptp(values) > _ROUNDING * np.abs(values).max())


def recovery_line(truth: Floats, estimate: Floats) -> Iterator[Measure]:
    """Yield the slope of the estimates on their truths, and their correlation, from (replicate, unit)."""
    if truth.size < _FEWEST_PAIRS or not varies(truth):
        return
    products = ((truth - truth.mean()) * (estimate - estimate.mean())).mean(axis=1)
    terms = products, *moments(truth), *moments(estimate)
    lines = {"recovery_slope": _slope, "recovery_correlation": _correlation}
    for name, statistic in lines.items():
        if statistic is _slope or varies(estimate):
            value = statistic(*(each.mean() for each in terms))
            yield Measure(name, float(value), jackknife_error(statistic, *terms), len(truth))


def _slope(product: Floats, x: Floats, x_squared: Floats, y: Floats, y_squared: Floats) -> Floats:
    return (product - x * y) / variance(x, x_squared)


def _correlation(product: Floats, x: Floats, x_squared: Floats, y: Floats, y_squared: Floats) -> Floats:
    return np.clip((product - x * y) / np.sqrt(variance(x, x_squared) * variance(y, y_squared)), -1, 1)


def extreme_coverage(truth: Floats, covered: Floats) -> Iterator[Measure]:
    """Yield the coverage in the tenth of a (replicate, unit) array whose truths lie farthest from their mean.

    Truths that tie with one in that tenth belong to it. `n` is the smaller of its size and the replicates.
    """
    if truth.size * EXTREME_SHARE < 1 or not varies(truth):
        return
    distance = np.abs(truth - truth.mean())
    inner, edge, outer = np.quantile(distance, 1 - EXTREME_SHARE + np.array([-_EDGE, 0, _EDGE]))
    rounding = _ROUNDING * distance.max()
    extreme = distance >= edge - rounding
    coverage = at_edge = covered[extreme].mean()
    # The edge is an estimate too, unless the truths take few values. As it moves, it adds or drops
    # intervals that cover better than the rest of the tenth.
    near = (inner <= distance) & (distance <= outer)
    if (distance[extreme] <= distance[extreme].min() + rounding).sum() == 1 and near.any():
        at_edge = covered[near].mean() if 0 < coverage < 1 else coverage
    terms = (extreme * (covered - at_edge)).mean(axis=1) / extreme.mean()
    count = min(len(truth), int(extreme.sum()))
    yield Measure("extreme_coverage", float(coverage), standard_error(terms, ddof=0), count)
