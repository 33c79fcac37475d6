"""The sampler holds a scale (an sd, or the dispersion's) as t, where the scale is unit * log(1 + exp(t)).

That is a log scale well below the unit, and a linear one above it. The log suits an sd that few groups
fix. It would give a long tail to one that may be 0, so warm-up chooses each unit.

A prior that the user names may have a long tail, a steep wall or bounds, so its scale is *bent*:

    p = log(1 + exp(t))
    y = unit (exp(bend p) - 1) / bend
    h = low + knee ((1 + y / knee)^taper - 1) / taper

Far above the unit, t is then a log scale again. A taper of -1 keeps h under a bound, one near 0 softens a
wall, and 1 does nothing. The scale is the power of h that puts any wall towards large h, and makes it no
steeper than a normal's. A scale that leaps has 2 sinh(t / 2) in place of a negative t, since its prior can
spread over hundreds of orders of size.
"""

import math
from typing import NamedTuple

import numpy as np

from countlab.data import Floats
from countlab.kernels.jit import inlined, kernel
from countlab.models.prior_families import Density

SCALE, LOG_DERIVATIVE, LOG_PRIOR, PRIOR_SCORE = range(4)
"""These columns hold a scale, the derivative of its log in t, t's log prior, and that prior's score."""
EXPONENT, RATE, POWER, TAIL, CURVATURE, CENTRE, LOW, HIGH = range(8)
TYPICAL, BEND, TO_SCALE, KNEE, TAPER, LEAPS = range(8, COLUMNS := 14)
"""These columns of a table of priors hold the fields of a `Density`, and the rest of a `ScalePrior`."""
LEAST_SCALE = 1e-20
"""No likelihood tells a smaller scale from this one, so it stands for them all. Its powers stay finite."""
_BEND, _WALL_TAPER = 0.25, 0.1
_SQUASH = 2.0
_DEEP = -100.0  # Below this, t is the log of y but for a constant.
_UNITS = np.array([0.35, 0.5, 0.7, 1, 2, 4, 16])[:, None, None]  # These are tried, in posterior sds.
_NEAR_BEST = 1.15
_MUCH_LESS = 2.5  # A flat prior falls by 4.6 in log density, over a factor of 100 on the log scale.
_STARTS = np.geomspace(1e-13, 1e13, 241)


class ScalePrior(NamedTuple):
    """This is the density of h. The scale is h to the power `to_scale`.

    The search for a start begins where y is about half of `typical`. A prior that has much weight at
    scales too small for any data can give the posterior a second mode there, to which the chain `leaps`.
    """

    density: Density
    typical: float
    bend: float = 0
    to_scale: float = 1
    knee: float = 1
    taper: float = 1
    leaps: bool = False

    @classmethod
    def bent(cls, density: Density, power: float, guess: float) -> "ScalePrior":
        """Hold a scale, given the density of this `power` of it and a `guess` at its size."""
        wall = power * density.power if density.rate else 1
        to_scale = math.copysign(min(1, 2 / abs(wall)), wall)
        held, guess = density.raised(1 / (to_scale * power)), guess ** (1 / to_scale)
        if held.high < math.inf:
            width = held.high - held.low
            return cls(held, min(guess, 2 * width), _BEND, to_scale, width, -1)
        if held.low:
            return cls(held, max(guess, held.low), _BEND)
        knee, taper = 1.0, 1.0
        if held.rate and not held.tail:
            fall = max(held.exponent + 1, (2 / held.power) ** 2)  # A gentler wall is softened further out.
            knee, taper = (fall / held.rate) ** (1 / held.power), _WALL_TAPER
        # This is the mode of log h, given a likelihood that knows only its order of size.
        heights = held.log(_STARTS) + np.log(_STARTS) - np.log(_STARTS / guess) ** 2 / 2
        probes = guess * np.array([1, 0.01 ** (1 / to_scale)])
        at_guess, far_below = held.log(probes) + np.log(probes)
        leaps = bool(far_below > at_guess - _MUCH_LESS)
        return cls(held, float(_STARTS[heights.argmax()]), _BEND, to_scale, knee, taper, leaps)

    @property
    def row(self) -> tuple[float, ...]:
        return *self.density, *self[1:]


@inlined
def _log_density(prior: Floats, log_h: float) -> tuple[float, float]:
    """Return what the log density takes from its power of h, and the derivative of the whole in log h."""
    decay = pull = prior[RATE] * math.exp(prior[POWER] * log_h)
    if prior[TAIL]:
        decay, pull = prior[TAIL] * math.log1p(decay), prior[TAIL] * decay / (1 + decay)
    off_centre = log_h - prior[CENTRE]
    score = prior[EXPONENT] - prior[POWER] * pull - prior[CURVATURE] * off_centre
    return decay + 0.5 * prior[CURVATURE] * off_centre * off_centre, score


@kernel
def _evaluate_bent(t: float, unit: float, prior: Floats, found: Floats) -> None:
    """Fill the row of a bent scale."""
    below = min(t, 0.0) / _SQUASH if prior[LEAPS] else 0.0
    stretch = math.cosh(below)
    t = _SQUASH * math.sinh(below) if below else t
    depth = min(t - _DEEP, 0.0)  # A prior such as Gamma(0.001, 0.001) reaches where exp(t) underflows.
    t = max(t, _DEEP)
    rest = math.log1p(math.exp(-abs(t)))
    log_slope, log_growth = min(t, 0.0) - rest, prior[BEND] * (max(t, 0.0) + rest)
    slope, grown = math.exp(log_slope), math.expm1(log_growth)
    y, y_in_t = unit * grown / prior[BEND], unit * slope * (1 + grown)
    log_past_knee = math.log1p(y / prior[KNEE])
    log_squeeze = (prior[TAPER] - 1) * log_past_knee  # This is the log of the derivative of h in y.
    h = prior[LOW] + prior[KNEE] * math.expm1(prior[TAPER] * log_past_knee) / prior[TAPER]
    log_h = math.log(h) + (0.0 if prior[LOW] else depth)
    log_derivative = y_in_t * math.exp(log_squeeze) / h
    log_jacobian = depth + log_slope + log_growth + log_squeeze
    jacobian_score = 1 - slope + prior[BEND] * slope + (prior[TAPER] - 1) * y_in_t / (prior[KNEE] + y)
    decay, score = _log_density(prior, log_h)
    scale = math.exp(prior[TO_SCALE] * log_h)
    found[SCALE] = max(scale, LEAST_SCALE)
    found[LOG_DERIVATIVE] = prior[TO_SCALE] * log_derivative * stretch if scale > LEAST_SCALE else 0.0
    found[LOG_PRIOR] = log_jacobian + math.log(stretch) + prior[EXPONENT] * log_h - decay
    found[PRIOR_SCORE] = (jacobian_score + score * log_derivative) * stretch + math.tanh(below) / _SQUASH


@kernel
def evaluate_scales(t: Floats, units: Floats, priors: Floats, found: Floats) -> None:
    """Fill the row of each entry of t that is a scale."""
    for k in range(len(units)):
        prior = priors[k]
        if prior[BEND]:
            _evaluate_bent(t[k], units[k], prior, found[k])
        elif prior[TYPICAL]:
            rest = math.log1p(math.exp(-abs(t[k])))
            scale = units[k] * (max(t[k], 0.0) + rest)
            log_slope = min(t[k], 0.0) - rest  # The slope is that of log(1 + exp(t)).
            slope = math.exp(log_slope)
            log_scale = math.log(scale)
            log_derivative = units[k] * slope / scale
            decay, score = _log_density(prior, log_scale)
            found[k, SCALE] = scale
            found[k, LOG_DERIVATIVE] = log_derivative
            found[k, LOG_PRIOR] = log_slope + prior[EXPONENT] * log_scale - decay
            found[k, PRIOR_SCORE] = 1 - slope + score * log_derivative


def _bend(p: Floats, bend: Floats) -> Floats:
    """Return y in units."""
    return np.where(bend > 0, np.expm1(bend * p) / _BEND, p) if bend.any() else p


def _straighten(y: Floats, bend: Floats) -> Floats:
    """Return p, given y in units."""
    return np.maximum(np.where(bend > 0, np.log1p(bend * y) / _BEND, y) if bend.any() else y, 1e-100)


def _unsoften(p: Floats) -> Floats:
    """Return t, given p."""
    return p + np.log(-np.expm1(-p))


def bounds(priors: Floats) -> Floats:
    """Return the least and the greatest value that each row's prior allows its scale."""
    with np.errstate(divide="ignore"):
        return np.sort(priors[..., [LOW, HIGH]].T ** priors[..., TO_SCALE], axis=0)


def constrain_scale(t: Floats, unit: float, prior: Floats) -> tuple[Floats, Floats]:
    """Return one scale at these values of its t, and its derivative in `unit * p`."""
    t = np.where((t < 0) & (prior[LEAPS] > 0), _SQUASH * np.sinh(np.clip(t, _DEEP, 0) / _SQUASH), t)
    p = np.logaddexp(0, np.maximum(t, _DEEP))
    y = unit * _bend(p, prior[BEND])
    knee, taper = prior[KNEE], prior[TAPER]
    h = y if taper == 1 else prior[LOW] + knee * np.expm1(taper * np.log1p(y / knee)) / taper
    scale = h ** prior[TO_SCALE]
    return scale, prior[TO_SCALE] * scale / h * (1 + y / knee) ** (taper - 1) * np.exp(prior[BEND] * p)


def unconstrain_scales(scales: Floats, units: Floats, priors: Floats) -> Floats:
    """Return the t of these scales. One that rounding has put on a bound is taken just inside it."""
    if not priors[:, BEND].any():  # Under default priors, the steps below would only cost time.
        return _unsoften(np.maximum(scales / units, 1e-100))
    above = np.maximum(scales ** (1 / priors[:, TO_SCALE]) - priors[:, LOW], 0)
    knee, taper = priors[:, KNEE], priors[:, TAPER]
    y = knee * np.expm1(np.log1p(np.maximum(taper * above / knee, 1e-15 - 1)) / taper)
    t = _unsoften(_straighten(y / units, priors[:, BEND]))
    return np.where((t < 0) & (priors[:, LEAPS] > 0), _SQUASH * np.arcsinh(t / _SQUASH), t)


def choose_units(t: Floats, gradient: Floats, units: Floats, bend: Floats) -> tuple[Floats, Floats, Floats]:
    """Choose new units from draws of t (draw, scale). Return t and its gradient in them, and the units.

    The product of the two variances is least for a normal, and the smallest unit that comes near the best is
    chosen: warm-up may have missed a thin tail towards 0, in which a larger one would stick.
    """
    p, slope = np.logaddexp(0, t), np.exp(-np.logaddexp(0, -t))
    y = units * _bend(p, bend)
    score = (gradient - 1 + slope - bend * slope) / (units * slope * np.exp(bend * p))  # It is that in y.
    # Draws that all lie far below the unit say nothing of a better one.
    tried = _UNITS * np.maximum(y.std(axis=0), 1e-3 * units * bend)
    p = _straighten(y / tried, bend)
    slope = -np.expm1(-p)
    t = p + np.log(slope)
    gradient = score * tried * slope * np.exp(bend * p) + 1 - slope + bend * slope
    product = t.var(axis=1) * gradient.var(axis=1)
    best = (product <= _NEAR_BEST * product.min(axis=0)).argmax(axis=0)
    each = np.arange(len(units))
    return t[best, :, each].T, gradient[best, :, each].T, tried[best, 0, each]
