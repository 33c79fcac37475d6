"""The way uphill, by the method of Broyden, Fletcher, Goldfarb and Shanno, and the curvature at its end."""

import math

from countlab.data import Floats
from countlab.estimators.laplace.gradient import evaluate
from countlab.estimators.laplace.modes import KEPT, SPARE, Laplace, X, rounding
from countlab.kernels.jit import entry, kernel
from countlab.kernels.matrices import copy_values
from countlab.models.mixed.sparse import cholesky

THETA, GRADIENT, _TRIAL, _TRIAL_GRADIENT, _STEP, _TURNED = range(6)
"""The rows of a search's `points`."""
_LONGEST_STEP, _MOST_CUTS = 2.0, 25
_AT_TOP = 1e-11  # twice the gain that is left


@kernel
def _inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def _try(fit: Laplace, points: Floats, size: float, step: Floats) -> float:
    for k in range(len(step)):
        points[_TRIAL, k] = points[THETA, k] + size * step[k]
    return evaluate(fit, points[_TRIAL], points[_TRIAL_GRADIENT])


@kernel
def _accept(fit: Laplace, points: Floats) -> None:
    copy_values(fit.effects[X], fit.effects[KEPT])
    for k in range(points.shape[1]):
        points[THETA, k], points[GRADIENT, k] = points[_TRIAL, k], points[_TRIAL_GRADIENT, k]


@kernel
def _learn(points: Floats, size: float, slope: float, inverse: Floats) -> None:
    """Update the inverse curvature. Where the slope hardly fell, only lengthen the next step that way."""
    step, change, turned = points[_STEP], points[GRADIENT], points[_TURNED]
    for k in range(len(step)):
        change[k] -= points[_TRIAL_GRADIENT, k]
    fall = _inner(step, change)
    for k in range(len(step)):
        turned[k] = _inner(inverse[k], change)
    if fall > 0.05 * size * slope:
        own, mixed = (size + _inner(change, turned) / fall) / fall, 1 / fall
    else:
        own, mixed = (2 / slope if size == 1 else 0.0), 0.0
    for i in range(len(step)):
        for j in range(len(step)):
            inverse[i, j] += own * step[i] * step[j] - mixed * (step[i] * turned[j] + turned[i] * step[j])


@entry
def climb(
    fit: Laplace, points: Floats, inverse: Floats, steps: int, nudges: Floats, changes: Floats, modes: Floats
) -> float:
    """Take at most so many steps, within the span of `inverse`, and return the log likelihood.

    Then, for each of the `nudges`, fill a row of `changes` with the gradient's, and of `modes` with v.
    """
    step = points[_STEP]
    value = _try(fit, points, 0.0, points[THETA])
    if not math.isfinite(value):
        return value
    _accept(fit, points)
    for _ in range(steps):
        longest = _LONGEST_STEP
        for k in range(len(step)):
            step[k] = _inner(inverse[k], points[GRADIENT])
            longest = max(longest, abs(step[k]))
        size, slope = _LONGEST_STEP / longest, _inner(step, points[GRADIENT])
        if not slope > _AT_TOP:
            break
        for _ in range(_MOST_CUTS):
            gain = _try(fit, points, size, step) - value
            if gain >= 1e-4 * size * slope - rounding(value):
                break
            size *= max(0.1, 0.5 * size * slope / (size * slope - gain))
        else:
            break
        _learn(points, size, slope, inverse)
        _accept(fit, points)
        value += gain
        if size < 1e-3 and gain < rounding(value) and slope < 1e-6:  # rounding hides the rest of the way
            break
    for row in range(len(nudges)):
        found = _try(fit, points, 1.0, nudges[row])
        for k in range(len(step)):
            changes[row, k] = points[_TRIAL_GRADIENT, k] - points[GRADIENT, k] + 0 * found
        for k in range(modes.shape[1]):
            modes[row, k] = fit.effects[X, k]
    return value


@entry
def correlate(fit: Laplace, noise: Floats) -> None:
    """Give each row of standard normals the covariance Q^-1 of the last evaluation."""
    for row in range(len(noise)):
        cholesky.transform(fit.pattern, fit.factor, noise[row], fit.effects[SPARE], False)
        copy_values(fit.effects[SPARE], noise[row])
