"""Work out Monte Carlo errors. Replicates are independent, and the units within one need not be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from countlab.data import Floats

Z = 1.96
"""A 95% Monte Carlo interval reaches this many standard errors to either side."""
NEGLIGIBLE = 1e-6
"""Estimates that differ by less than this share of their errors are equal but for an optimiser's rounding."""
_ROUNDING = 1e-9


class Measure(NamedTuple):
    """This is the estimate of a named measure, with its Monte Carlo standard error, from `n` replicates."""

    measure: str
    estimate: float
    mcse: float
    n: int


def standard_error(terms: Floats, ddof: int = 1) -> float:
    """Return the standard error of the mean of independent terms."""
    return float(terms.std(ddof=ddof) / np.sqrt(len(terms))) if len(terms) > 1 else np.nan


def mean_of(name: str, values: Floats, ddof: int = 1) -> Measure:
    """Return the mean of a (replicate, unit) array as a measure."""
    terms = values.mean(axis=1)
    return Measure(name, float(terms.mean()), standard_error(terms, ddof), len(terms))


def share_of(name: str, hits: ArrayLike) -> Measure:
    """Return the share of hits as a measure. With one unit a replicate, its error is the binomial one."""
    return mean_of(name, np.asarray(hits, dtype=float), ddof=0)


def ratio_of(name: str, numerator: Floats, denominator: Floats, ddof: int = 1) -> Measure:
    """Return the ratio of two means over the replicates, with the delta method's error."""
    ratio = numerator.mean() / denominator.mean()
    return Measure(
        name,
        float(ratio),
        standard_error(numerator - ratio * denominator, ddof) / denominator.mean(),
        len(numerator),
    )


def jackknife_error(statistic: Callable[..., Floats], *terms: Floats) -> float:
    """Return the standard error of a function of the means of `terms`, by leaving out each replicate.

    Where one wild estimate makes much of a variance, the delta method's error is too small.
    """
    count = len(terms[0])
    if count < 3:
        return np.nan
    values = statistic(*((each.sum() - each) / (count - 1) for each in terms))
    return float(values.std() * np.sqrt(count - 1))


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Return each replicate's mean deviation and mean squared deviation, from a (replicate, unit) array."""
    deviations = values - values.mean()
    return deviations.mean(axis=1), (deviations**2).mean(axis=1)


def variance(first: Floats, second: Floats) -> Floats:
    """Return the variance, given the means of the first and second `moments`."""
    return np.maximum(second - first**2, 0)


def effective_trials(share: ArrayLike, mcse: ArrayLike, count: ArrayLike) -> Floats:
    """Return how many independent trials give a share this error. Pooled units give more than `count`."""
    share, mcse = np.asarray(share, dtype=float), np.asarray(mcse, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((mcse > _ROUNDING) & (share % 1 > 0), share * (1 - share) / mcse**2, count)


def share_interval(share: ArrayLike, mcse: ArrayLike, count: ArrayLike) -> tuple[Floats, Floats]:
    """Return Wilson's 95% interval, which stays between 0 and 1 and has a width even at those ends."""
    share = np.asarray(share, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = Z**2 / effective_trials(share, mcse, count)
        centre = (share + shrinkage / 2) / (1 + shrinkage)
        margin = np.sqrt(shrinkage * share * (1 - share) + shrinkage**2 / 4) / (1 + shrinkage)
    return np.clip(centre - margin, 0, share), np.clip(centre + margin, share, 1)
