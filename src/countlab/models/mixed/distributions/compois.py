"""In the Conway-Maxwell-Poisson, f(y) is rate^y / (y!)^nu over its sum, and the rate gives the mean m.

See Huang, "Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts" (2017).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import MAX_COUNT, Floats, Ints
from countlab.kernels.elementary import exp, log_gamma
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, repeat, where
from countlab.models.mixed.distributions import Dispersion, Distribution, Given
from countlab.models.mixed.rows import COUNTS, OCCURRENCES, Dispersions, Rows, Terms
from countlab.models.shared.counts import rates

_LANE_NUMBERS = np.arange(float(WIDTH))
_MOST_BLOCKS, _MOST_STEPS = 20_000, 80
_REACH = 9.5  # No term counts that lies more than this many sds below the mode.


class _Moments(NamedTuple):
    """These are the log of the normalising sum, and moments of y and of log y!."""

    log_sum: float
    mean: float
    variance: float
    mean_log_factorial: float
    covariance: float  # This is the covariance of y and log y!.


class _Solved(NamedTuple):
    """Each row has its log rate, the log of its normalising sum and, if one was drawn, its count."""

    log_rate: Floats
    log_sum: Floats
    y: Floats


@kernel
def _mode_and_sd(log_rate: float, nu: float) -> tuple[float, float]:
    """Return the mode, and the sd of a normal with the curvature there."""
    mode = np.floor(math.exp(log_rate / nu))
    return mode, math.sqrt((mode + 1) / nu)


@kernel
def _moments(log_rate: float, nu: float) -> _Moments:
    """Return the moments, by summing the series from below its mode. A series that is too long gives NaN.

    A wide peak that is clear of 0 is smooth, so three terms to an sd give its sums to full precision.
    """
    mode, sd = _mode_and_sd(log_rate, nu)
    stride = max(np.floor(sd / 3), 1.0) if mode > 14 * sd else 1.0
    first = -min(mode, stride * np.ceil(_REACH * sd / stride))
    at_mode = math.lgamma(mode + 1)
    rest = by_y = by_square = by_log = by_both = repeat(0.0)
    most_blocks = _MOST_BLOCKS if mode < 1e14 else 0
    for block in range(most_blocks):
        away = first + stride * (lanes(_LANE_NUMBERS)[0] + WIDTH * block)
        logs = log_gamma(away + (mode + 1)) - at_mode
        weight = where(away * away > 0.0, exp(away * log_rate - nu * logs), 0.0)
        rest = rest + weight
        by_y = by_y + weight * away
        by_log = by_log + weight * logs
        by_square = by_square + weight * away * away
        by_both = by_both + weight * away * logs
        last = lane_sum(where(lanes(_LANE_NUMBERS)[0] > WIDTH - 2, weight, 0.0))
        if first + stride * WIDTH * (block + 1) > 2 * stride and last <= 1e-19 * lane_sum(rest):
            total = 1 + lane_sum(rest)
            y, log = lane_sum(by_y) / total, lane_sum(by_log) / total
            log_sum = mode * log_rate - nu * at_mode + math.log1p(lane_sum(rest)) + math.log(stride)
            variance = lane_sum(by_square) / total - y * y
            covariance = lane_sum(by_both) / total - y * log
            return _Moments(log_sum, mode + y, variance, at_mode + log, covariance)
    return _Moments(math.nan, math.inf, math.nan, math.nan, math.nan)


@kernel
def _solve(m: float, nu: float) -> tuple[float, _Moments]:
    """Return the log rate that gives the mean m, and its moments, by Newton's method within a bracket."""
    low, high = math.log(m / (1 + m)) - 1e-9, nu * math.log(m + 2)
    close = False
    log_rate = math.log(m) + (nu - 1) * math.log(1 + m if nu < 1 else max(m + 0.5, 1))
    most_steps = _MOST_STEPS if 0 < m < 1e13 else 0
    for _ in range(most_steps):
        moments = _moments(log_rate, nu)
        error = math.log(m / moments.mean)
        if close or abs(error) < 1e-15:
            return log_rate, moments
        if error > 0:
            low = log_rate
        else:
            high = log_rate
        step = error * moments.mean / moments.variance
        close = abs(step) * max(1, math.sqrt(moments.variance)) < 1e-7 or high - low < 1e-14 * abs(log_rate)
        log_rate = log_rate + step if low <= log_rate + step <= high else (low + high) / 2
    return math.nan, _Moments(math.nan, math.nan, math.nan, math.nan, math.nan)


@entry
def _fill_rows(means: Floats, nus: Floats, uniforms: Floats, least: int, found: _Solved) -> None:
    """Fill each row's log rate and log sum. With `uniforms`, draw its count by inversion from `least` on."""
    log_rate = log_sum = 0.0
    for row in range(len(means)):
        nu = nus[row]
        if row == 0 or means[row] != means[row - 1] or nu != nus[row - 1]:
            log_rate, moments = _solve(means[row], nu)
            log_sum = moments.log_sum
        found.log_rate[row] = log_rate
        found.log_sum[row] = log_sum
        found.y[row] = 2 * MAX_COUNT
        if len(uniforms) and means[row] < 2 * MAX_COUNT and math.isfinite(log_sum):
            mode, sd = _mode_and_sd(log_rate, nu)
            y = max(least, np.floor(mode - _REACH * sd))
            left = uniforms[row]
            left *= -math.expm1(-log_sum) if least else 1.0
            log_term = y * log_rate - nu * math.lgamma(y + 1) - log_sum
            left -= math.exp(log_term)
            while left > 0 and (y <= mode or log_term > -60):
                y += 1
                log_term += log_rate - nu * math.log(y)
                left -= math.exp(log_term)
            found.y[row] = y


def _solve_rows(log_mean: Floats, given: Given, rng: Generator | None = None, least: int = 0) -> _Solved:
    means, nus = (np.array(each, float) for each in np.broadcast_arrays(rates(log_mean), given.dispersion))
    found = np.empty((3, means.size))
    uniforms = rng.random(means.size) if rng else np.empty(0)
    _fill_rows(means.ravel(), nus.ravel(), uniforms, least, _Solved(*found))
    return _Solved(*found.reshape(3, *means.shape))


def log_pmf(y: Ints, log_mean: Floats, given: Given) -> Floats:
    from scipy.special import gammaln  # SciPy is slow to import, and sampling does not need it.

    log_rate, log_sum, _ = _solve_rows(log_mean, given)
    return np.where(np.isnan(log_sum), -1e300, y * log_rate - given.dispersion * gammaln(y + 1) - log_sum)


@entry
def evaluate(rows: Rows, terms: Terms, nus: Dispersions, tally: Floats) -> float:
    value = 0.0
    for row in range(len(rows.total)):
        m = math.exp(terms.predictor[row])
        nu = nus.value[row * nus.stride]
        total = rows.total[row]
        log_rate, (log_sum, _, variance, mean_log, covariance) = _solve(m, nu)
        terms.log_zero[row] = -log_sum
        terms.zero_score[row] = -m * (m / variance)
        terms.zero_dispersion_score[row] = nu * (mean_log - m * covariance / variance)
        terms.score[row] = total * m / variance
        nus.score[row * nus.stride] += nu * total * covariance / variance
        value += total * log_rate
    for k in range(tally.shape[1]):
        logs = tally[OCCURRENCES, k] * math.lgamma(tally[COUNTS, k] + 1)
        nu = nus.value[k * nus.stride]
        nus.score[k * nus.stride] -= nu * logs
        value += (1 - nu) * logs
    return value


_MEANING = "the variance is about m / nu, and so less than a Poisson's if nu is over 1"
DISTRIBUTION = Distribution(
    "compois",
    "Conway-Maxwell-Poisson",
    Dispersion("nu", 2, 1.0, "log(nu)", _MEANING, 2.0, limit="geometric", lognormal=True),
    evaluate,
    log_pmf,
    log_zero=lambda log_mean, given: -np.nan_to_num(_solve_rows(log_mean, given).log_sum, nan=1e300),
    draw=lambda log_mean, given, rng: _solve_rows(log_mean, given, rng).y.astype(np.int64),
    draw_positive=lambda log_mean, given, rng: _solve_rows(log_mean, given, rng, 1).y.astype(np.int64),
)
