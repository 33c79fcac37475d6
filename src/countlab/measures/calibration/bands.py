"""Make simultaneous bands for the ECDF of uniform positions (Sailynoja, Burkner and Vehtari 2022).

The statistic is the smallest pointwise binomial tail over a grid. Its distribution is computed
exactly, with no simulation: the counts along the grid are a Poisson process tied to its total.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from countlab.data import Floats, Ints

GRID = np.arange(1, 100) / 100
_ROUNDING = 1e-9  # below this, one less the chance of staying inside is mostly rounding error
_TIE = 1 + 1e-9  # tails that are equal by symmetry may differ in their last bits


class Ecdf(NamedTuple):
    """This holds the ECDF and the ends of its band on a grid, each less the uniform CDF."""

    grid: Floats
    difference: Floats
    lower: Floats
    upper: Floats


def ecdf_difference(positions: ArrayLike, threshold: float) -> Ecdf:
    """Return the ECDF and a band, which it leaves exactly when the p-value is at most `threshold`."""
    counts, total = _counts(positions)
    curves = (curve / max(total, 1) - GRID for curve in (counts, *band(total, threshold)))
    return Ecdf(np.concatenate([[0], GRID, [1]]), *(np.pad(curve, 1) for curve in curves))


def p_value(positions: ArrayLike) -> float:
    """Return the chance that the ECDF of uniform positions strays as far as that of these."""
    counts, total = _counts(positions)
    return _overall_chance(total, float(_smaller_tail(counts, total).min()))


@lru_cache(maxsize=256)
def band(total: int, threshold: float) -> tuple[Ints, Ints]:
    """Return limits for the counts on the grid, which uniform positions leave with at most this chance."""
    safe, unsafe = threshold / (2 * len(GRID)), threshold * _TIE
    for _ in range(24):
        middle = np.sqrt(safe * unsafe)
        if _overall_chance(total, middle) <= threshold:
            safe = middle
        else:
            unsafe = middle
    return _limits(total, safe)


def chance_of_leaving(total: int, lowest: Ints, highest: Ints, cdf: Floats = GRID) -> float:
    """Return the chance that the counts leave these limits, when the positions have this CDF on the grid."""
    from scipy.special import gammaln, xlogy

    if (lowest > highest).any():
        return 1.0

    def poisson(counts: ArrayLike, mean: float) -> Floats:
        return np.exp(xlogy(counts, mean) - mean - gammaln(np.add(counts, 1)))

    means = total * np.maximum(np.diff(cdf, prepend=0, append=1), 0)
    # These are the chances of reaching each count from `first` up, having stayed inside so far.
    chances = np.ones(1)
    first = 0
    for mean, low, high in zip(means, [*lowest, total], [*highest, total], strict=True):
        chances = np.convolve(chances, poisson(np.arange(high - first + 1), mean))
        chances = chances[low - first : high - first + 1]
        first = low
    return float(1 - chances[0] / poisson(total, total))


def _counts(positions: ArrayLike) -> tuple[Ints, int]:
    """Return how many positions lie below each grid point, and how many there are in all."""
    ordered = np.sort(np.asarray(positions, dtype=float))
    return np.searchsorted(ordered, GRID), len(ordered)


def _smaller_tail(counts: Ints, total: int) -> Floats:
    """Return the smaller binomial tail probability of the count at each grid point."""
    return np.minimum(_binomial_cdf(counts, total, GRID), _binomial_cdf(total - counts, total, GRID[::-1]))


def _binomial_cdf(counts: Ints, total: int, chance: Floats) -> Floats:
    from scipy.special import bdtr  # slow to import, and the fitting jobs do not need it

    return bdtr(counts, total, chance)


def _overall_chance(total: int, tail: float) -> float:
    """Return the chance that some grid point has a tail probability as small as this."""
    if tail < _ROUNDING:
        return 2 * len(GRID) * tail
    return min(chance_of_leaving(total, *_limits(total, tail)), 1.0)


def _limits(total: int, tail: float) -> tuple[Ints, Ints]:
    """Return the lowest and highest count at each grid point whose tails are both larger than `tail`."""
    outside, inside = np.full(len(GRID), -1), np.full(len(GRID), total)
    while (inside - outside > 1).any():
        middle = (outside + inside + 1) // 2
        within = _binomial_cdf(middle, total, GRID) > tail * _TIE
        outside = np.where(within, outside, middle)
        inside = np.where(within, middle, inside)
    return inside, total - inside[::-1]
