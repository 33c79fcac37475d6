"""The sampler holds a scale (an sd, or the dispersion's) as t, where the scale is unit * log(1 + exp(t)).

That is a log scale well below the unit, and a linear one above it. The log suits an sd that few groups
fix. It would give a long tail to one that may be 0, so warm-up chooses each unit.
"""

import math
from typing import NamedTuple

import numpy as np

from countlab.data import Floats
from countlab.kernels.jit import kernel

SCALE, LOG_DERIVATIVE, LOG_PRIOR, PRIOR_SCORE = range(4)
"""These columns hold a scale, the derivative of its log in t, t's log prior, and that prior's score."""
EXPONENT, RATE, POWER, CURVATURE, TYPICAL = range(5)
"""These columns of a table of priors hold the fields of a `ScalePrior`."""
_UNITS = np.array([0.35, 0.5, 0.7, 1, 2, 4, 16])[:, None, None]  # These are tried, in posterior sds.
_NEAR_BEST = 1.15


class ScalePrior(NamedTuple):
    """This prior has the density s^exponent exp(-rate s^power - curvature log(s)^2 / 2).

    The search for a start begins at about half of `typical`.
    """

    exponent: float
    rate: float
    power: float
    curvature: float
    typical: float

    @classmethod
    def exponential(cls, mean: float) -> "ScalePrior":
        return cls(exponent=0, rate=1 / mean, power=1, curvature=0, typical=mean)

    @classmethod
    def lognormal(cls, sd: float) -> "ScalePrior":
        return cls(exponent=-1, rate=0, power=0, curvature=sd**-2, typical=2)


@kernel
def evaluate_scales(t: Floats, units: Floats, priors: Floats, found: Floats) -> None:
    """Fill the row of each entry of t that is a scale."""
    for k in range(len(units)):
        if priors[k, TYPICAL]:
            prior = priors[k]
            rest = math.log1p(math.exp(-abs(t[k])))
            scale = units[k] * (max(t[k], 0.0) + rest)
            log_slope = min(t[k], 0.0) - rest  # The slope is that of log(1 + exp(t)).
            slope = math.exp(log_slope)
            log_scale = math.log(scale)
            log_derivative = units[k] * slope / scale
            decay = prior[RATE] * math.exp(prior[POWER] * log_scale)
            score = (
                1
                - slope
                + (prior[EXPONENT] - prior[POWER] * decay - prior[CURVATURE] * log_scale) * log_derivative
            )
            decay += 0.5 * prior[CURVATURE] * log_scale * log_scale
            found[k, SCALE] = scale
            found[k, LOG_DERIVATIVE] = log_derivative
            found[k, LOG_PRIOR] = log_slope + prior[EXPONENT] * log_scale - decay
            found[k, PRIOR_SCORE] = score


def unconstrain_scales(scales: Floats, units: Floats) -> Floats:
    """Return the t of these scales."""
    ratio = np.maximum(scales / units, 1e-100)
    return ratio + np.log(-np.expm1(-ratio))


def choose_units(t: Floats, gradient: Floats, units: Floats) -> tuple[Floats, Floats, Floats]:
    """Choose new units from draws of t (draw, scale). Return t and its gradient in them, and the units.

    The product of the two variances is least for a normal, and the smallest unit that comes near the best is
    chosen: warm-up may have missed a thin tail towards 0, in which a larger one would stick.
    """
    scales = units * np.logaddexp(0, t)
    slope = np.exp(-np.logaddexp(0, -t))
    score = (gradient - 1 + slope) / (units * slope)  # This is the score in the scale itself.
    tried = _UNITS * scales.std(axis=0)
    slope = -np.expm1(-scales / tried)
    t = unconstrain_scales(scales, tried)
    gradient = score * tried * slope + 1 - slope
    product = t.var(axis=1) * gradient.var(axis=1)
    best = (product <= _NEAR_BEST * product.min(axis=0)).argmax(axis=0)
    each = np.arange(len(units))
    return t[best, :, each].T, gradient[best, :, each].T, tried[best, 0, each]
