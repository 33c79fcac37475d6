"""Draw from the count distributions and give their log probabilities, at given rates or log rates."""

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Ints

_LEAST_LOG_RATE, _LARGEST_LOG_RATE = -600.0, 600.0
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_SMALLEST = float(np.finfo(float).tiny)
_LARGEST_ODDS = 1e300
_LARGEST_RATE = 1e15  # This is far above MAX_COUNT, and within what NumPy's Poisson sampler takes.


def rates(log_rate: Floats) -> Floats:
    """Return the exponential of log rates, kept clear of 0 and of overflow."""
    return np.exp(np.minimum(np.maximum(log_rate, _LEAST_LOG_RATE), _LARGEST_LOG_RATE))  # np.clip is slower.


def draw_gamma(shape: float, rate: float, rng: Generator) -> float:
    """Draw from a Gamma prior.

    A tiny shape underflows, and then gives the least float, as in the samplers.
    """
    return max(rng.gamma(shape, 1 / rate), _SMALLEST)


def draw_poisson(rate: Floats, rng: Generator) -> Ints:
    return rng.poisson(np.minimum(rate, _LARGEST_RATE))


def draw_inflated_poisson(rate: Floats, share: Floats, rng: Generator) -> Ints:
    """Draw counts that are Poisson with the probability `share`, and otherwise zero."""
    return draw_poisson(rate, rng) * (rng.random(len(rate)) < share)


def draw_truncated_poisson(rate: Floats, rng: Generator) -> Ints:
    """Draw positive counts at any rate with no rejection, by timing the first event and counting the rest."""
    first = -np.log1p(rng.random(len(rate)) * np.expm1(-rate))
    return 1 + draw_poisson(np.maximum(rate - first, 0), rng)


def draw_truncated_negative_binomial(rate: Floats, size: Floats | float, rng: Generator) -> Ints:
    """Draw positive counts as for the Poisson, in a process whose intensity is Gamma(size, size / rate).

    The first event falls at a time t in (0, 1), and leaves the intensity Gamma(size + 1, size / rate + t).
    """
    with np.errstate(over="ignore"):
        odds = np.minimum(rate / size, _LARGEST_ODDS)
    any_event = -np.expm1(-size * np.log1p(odds))
    odds_to_first = np.expm1(-np.log1p(-rng.random(len(rate)) * any_event) / size)
    remaining = np.maximum(odds - odds_to_first, 0) / (1 + odds_to_first)
    return 1 + draw_poisson(rng.gamma(size + 1, size=len(rate)) * remaining, rng)


def log_poisson(y: Ints, log_rate: Floats) -> Floats:
    from scipy.special import gammaln  # SciPy is slow to import, and sampling does not need it.

    return y * log_rate - rates(log_rate) - gammaln(y + 1)


def log_inflated_poisson(y: Ints, log_rate: Floats, share: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        counted = np.log(share) + log_poisson(y, log_rate)
        return np.where(y > 0, counted, np.logaddexp(counted, np.log1p(-share)))


def log_truncated_poisson(y: Ints, log_rate: Floats) -> Floats:
    log_rate = np.clip(log_rate, _LEAST_LOG_RATE, _LARGEST_LOG_RATE)
    return log_poisson(y, log_rate) - np.log(-np.expm1(-np.exp(log_rate)))


def log_truncated_negative_binomial(y: Ints, log_rate: Floats, size: float) -> Floats:
    from scipy.special import betaln

    log_odds = np.clip(log_rate, _LEAST_LOG_RATE, _LARGEST_LOG_RATE) - np.log(size)
    log_zero = -size * np.logaddexp(0, log_odds)
    log_choose = -betaln(y, size) - np.log(y)
    return log_choose - y * np.logaddexp(0, -log_odds) + log_zero - np.log(-np.expm1(log_zero))


def log_poisson_lognormal(y: Ints, log_rate: Floats, sd: float) -> Floats:
    """Return the Poisson log probability with a normal effect on the log rate integrated out.

    The integral is taken by adaptive Gauss-Hermite quadrature.
    """
    from scipy.special import wrightomega

    variance = np.square(sd)
    # This is the variance times the rate at the mode.
    curvature = wrightomega(np.log(variance) + log_rate + variance * y)
    mode = np.where(
        curvature > 1, np.log(np.maximum(curvature, 1) / variance) - log_rate, variance * y - curvature
    )
    narrowing = 1 / np.sqrt(1 + curvature)
    effect = mode + sd * narrowing * _NODES[:, None]
    terms = log_poisson(y, log_rate + effect) + (_NODES[:, None] ** 2 - effect**2 / variance) / 2
    largest = terms.max(axis=0)
    return largest + np.log(narrowing * (_NODE_WEIGHTS @ np.exp(terms - largest)) / np.sqrt(2 * np.pi))
