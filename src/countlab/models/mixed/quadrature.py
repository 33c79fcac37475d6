"""Average over each row's normal linear predictor, by Gauss-Hermite quadrature where it varies."""

from collections.abc import Callable

import numpy as np

from countlab.data import Floats, Ints
from countlab.models.mixed.distributions import Given

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MOST_STEPS, _LONGEST_STEP = 40, 2.0  # These bound Newton's method.
_TOLERANCE = 0.1  # Newton's method stops once every step is under this many sds.
_DIFFERENCE_STEP = 1e-3
_STENCIL = _DIFFERENCE_STEP * np.arange(-1, 2)[:, None]


def normal_average(
    function: Callable[[Floats, Given], Floats], mean: Floats, variance: Floats, given: Given
) -> Floats:
    """Return each row's mean of a function that is smooth and bounded."""
    found = function(mean, given)
    if (wide := variance > 0).any():
        found[wide] = _WEIGHTS @ function(
            mean[wide] + np.sqrt(variance[wide]) * _NODES[:, None], given.take(wide)
        )
    return found


def log_average(
    log_pmf: Callable[[Ints, Floats, Given], Floats], y: Ints, mean: Floats, variance: Floats, given: Given
) -> Floats:
    """Return the log of the mean probability of `y`.

    A count can fix its log mean, so the nodes are centred on the integrand's mode.
    """
    found = log_pmf(y, mean, given)
    if not (wide := variance > 1e-12).any():
        return found
    y, mean, variance, given = y[wide], mean[wide], variance[wide], given.take(wide)

    def log_joint(points: Floats) -> Floats:
        return log_pmf(y, points, given) - (points - mean) ** 2 / (2 * variance)

    empirical, weight = np.log(y + 0.5), y
    if given.trials is not None:
        failures = np.maximum(given.trials - y, 0)
        empirical, weight = empirical - np.log(failures + 0.5), y * failures / np.maximum(given.trials, 1)
    mode = (mean + variance * weight * empirical) / (1 + variance * weight)
    for _ in range(_MOST_STEPS):
        below, at, above = log_joint(mode + _STENCIL)
        curvature = np.maximum((2 * at - below - above) / _DIFFERENCE_STEP**2, 1 / variance)
        newton = np.clip((above - below) / (2 * _DIFFERENCE_STEP * curvature), -_LONGEST_STEP, _LONGEST_STEP)
        mode = mode + newton
        if (newton**2 * curvature < _TOLERANCE**2).all():
            break
    terms = log_joint(mode + _NODES[:, None] / np.sqrt(curvature)) + _NODES[:, None] ** 2 / 2
    largest = terms.max(axis=0)
    found[wide] = largest + np.log(_WEIGHTS @ np.exp(terms - largest) / np.sqrt(curvature * variance))
    return found
