"""Conway, Maxwell and Poisson's: f(y) is rate^y / (y!)^nu over its sum, and the rate gives the mean m.

After Huang, "Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts" (2017).
"""

import math

import numpy as np
from numpy.random import Generator

from countlab.data import MAX_COUNT, Floats, Ints
from countlab.kernels.elementary import exp, log_gamma
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, repeat, where
from countlab.models.mixed.distributions import Dispersion, Distribution, Given
from countlab.models.mixed.rows import Dispersions, Rows, Terms
from countlab.models.shared.counts import rates

_LANE_NUMBERS = np.arange(float(WIDTH))
_MOST_BLOCKS, _MOST_STEPS = 20_000, 80
_REACH = 9.5  # sds below the mode, past which no term counts


@kernel
def _peak(log_rate: float, nu: float) -> tuple[float, float]:
    """The mode, and the sd of a normal with the curvature there."""
    mode = np.floor(math.exp(log_rate / nu))
    return mode, math.sqrt((mode + 1) / nu)


@kernel
def _moments(log_rate: float, nu: float) -> tuple[float, float, float, float, float]:
    """The log of the sum, the mean and variance of y, the mean of log y!, and its covariance with y.

    A wide peak that is clear of 0 is smooth, so three terms to an sd give its sums to full precision.
    """
    mode, sd = _peak(log_rate, nu)
    stride = max(np.floor(sd / 3), 1.0) if mode > 14 * sd else 1.0
    first, at_mode = -min(mode, stride * np.ceil(_REACH * sd / stride)), math.lgamma(mode + 1)
    rest = by_y = by_square = by_log = by_both = repeat(0.0)
    for block in range(_MOST_BLOCKS if mode < 1e14 else 0):
        away = first + stride * (lanes(_LANE_NUMBERS)[0] + WIDTH * block)
        logs = log_gamma(away + (mode + 1)) - at_mode
        weight = where(away * away > 0.0, exp(away * log_rate - nu * logs), 0.0)
        rest, by_y, by_log = rest + weight, by_y + weight * away, by_log + weight * logs
        by_square, by_both = by_square + weight * away * away, by_both + weight * away * logs
        last = lane_sum(where(lanes(_LANE_NUMBERS)[0] > WIDTH - 2, weight, 0.0))
        if first + stride * WIDTH * (block + 1) > 2 * stride and last <= 1e-19 * lane_sum(rest):
            total = 1 + lane_sum(rest)
            y, log = lane_sum(by_y) / total, lane_sum(by_log) / total
            log_sum = mode * log_rate - nu * at_mode + math.log1p(lane_sum(rest)) + math.log(stride)
            variance, covariance = lane_sum(by_square) / total - y * y, lane_sum(by_both) / total - y * log
            return log_sum, mode + y, variance, at_mode + log, covariance
    return math.nan, math.inf, math.nan, math.nan, math.nan


@kernel
def _solve(m: float, nu: float) -> tuple[float, tuple[float, float, float, float, float]]:
    """The log rate and its `_moments`, by Newton's method within a bracket."""
    low, high, close = math.log(m / (1 + m)) - 1e-9, nu * math.log(m + 2), False
    log_rate = math.log(m) + (nu - 1) * math.log(1 + m if nu < 1 else max(m + 0.5, 1))
    for _ in range(_MOST_STEPS if 0 < m < 1e13 else 0):
        found = _moments(log_rate, nu)
        miss = math.log(m / found[1])
        if close or abs(miss) < 1e-15:
            return log_rate, found
        low, high = (log_rate, high) if miss > 0 else (low, log_rate)
        step = miss * found[1] / found[2]
        close = abs(step) * max(1, math.sqrt(found[2])) < 1e-7 or high - low < 1e-14 * abs(log_rate)
        log_rate = log_rate + step if low <= log_rate + step <= high else (low + high) / 2
    return math.nan, (math.nan, math.nan, math.nan, math.nan, math.nan)


@entry
def _fill(means: Floats, nus: Floats, uniforms: Floats, least: int, found: Floats) -> None:
    """Each row's log rate and log sum. With `uniforms`, also its count by inversion, from `least` on."""
    log_rate = log_sum = 0.0
    for row in range(len(means)):
        nu = nus[row]
        if row == 0 or means[row] != means[row - 1] or nu != nus[row - 1]:
            log_rate, (log_sum, _, _, _, _) = _solve(means[row], nu)
        found[0, row], found[1, row], found[2, row] = log_rate, log_sum, 2 * MAX_COUNT
        if len(uniforms) and means[row] < 2 * MAX_COUNT and math.isfinite(log_sum):
            mode, sd = _peak(log_rate, nu)
            y, left = max(least, np.floor(mode - _REACH * sd)), uniforms[row]
            left *= -math.expm1(-log_sum) if least else 1.0
            log_term = y * log_rate - nu * math.lgamma(y + 1) - log_sum
            while (left := left - math.exp(log_term)) > 0 and (y <= mode or log_term > -60):
                y += 1
                log_term += log_rate - nu * math.log(y)
            found[2, row] = y


def _filled(log_mean: Floats, given: Given, rng: Generator | None = None, least: int = 0) -> Floats:
    means, nus = (np.array(each, float) for each in np.broadcast_arrays(rates(log_mean), given.dispersion))
    found = np.empty((3, means.size))
    _fill(means.ravel(), nus.ravel(), rng.random(means.size) if rng else np.empty(0), least, found)
    return found.reshape(3, *means.shape)


def log_pmf(y: Ints, log_mean: Floats, given: Given) -> Floats:
    from scipy.special import gammaln  # slow to import, and sampling does not need it

    log_rate, log_sum, _ = _filled(log_mean, given)
    return np.where(np.isnan(log_sum), -1e300, y * log_rate - given.dispersion * gammaln(y + 1) - log_sum)


@entry
def evaluate(rows: Rows, terms: Terms, nus: Dispersions, tally: Floats) -> float:
    value = 0.0
    for row in range(len(rows.total)):
        m, nu, total = math.exp(terms.predictor[row]), nus.value[row * nus.stride], rows.total[row]
        log_rate, (log_sum, _, variance, mean_log, covariance) = _solve(m, nu)
        terms.log_zero[row], terms.zero_score[row] = -log_sum, -m * (m / variance)
        terms.zero_dispersion_score[row] = nu * (mean_log - m * covariance / variance)
        terms.score[row] = total * m / variance
        nus.score[row * nus.stride] += nu * total * covariance / variance
        value += total * log_rate
    for k in range(tally.shape[1]):
        logs, nu = tally[1, k] * math.lgamma(tally[0, k] + 1), nus.value[k * nus.stride]
        nus.score[k * nus.stride] -= nu * logs
        value += (1 - nu) * logs
    return value


_SPREAD = "the variance is about m / nu, and so less than a Poisson's if nu is over 1"
DISTRIBUTION = Distribution(
    "compois",
    "Conway-Maxwell-Poisson",
    Dispersion("nu", 2, 1.0, "log(nu)", _SPREAD, 2.0, limit="geometric", lognormal=True),
    evaluate,
    log_pmf,
    log_zero=lambda log_mean, given: -np.nan_to_num(_filled(log_mean, given)[1], nan=1e300),
    draw=lambda log_mean, given, rng: _filled(log_mean, given, rng)[2].astype(np.int64),
    draw_positive=lambda log_mean, given, rng: _filled(log_mean, given, rng, 1)[2].astype(np.int64),
)
