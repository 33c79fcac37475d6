"""Variance m + m^2 / alpha."""

from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Ints
from countlab.kernels.elementary import exp, log1p
from countlab.kernels.jit import entry
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, raw, repeat
from countlab.models.mixed.distributions import Dispersion, Distribution
from countlab.models.mixed.distributions.rising import log_rising
from countlab.models.mixed.rows import Rows, Terms
from countlab.models.shared import counts


def log_pmf(y: Ints, log_mean: Floats, size: Any) -> Floats:
    from scipy.special import betaln  # slow to import, and sampling does not need it

    positive = np.maximum(y, 1)
    log_choose = np.where(y > 0, -betaln(positive, size) - np.log(positive), 0)
    return log_choose - y * np.logaddexp(0, np.log(size) - log_mean) + log_zero(log_mean, size)


def log_zero(log_mean: Floats, size: Any) -> Floats:
    return -size * np.log1p(counts.rates(log_mean - np.log(size)))


def draw(log_mean: Floats, size: Any, rng: Generator) -> Ints:
    return counts.draw_poisson(rng.gamma(size, counts.rates(log_mean - np.log(size))), rng)


def draw_positive(log_mean: Floats, size: Any, rng: Generator) -> Ints:
    return counts.draw_truncated_negative_binomial(counts.rates(log_mean), size, rng)


@entry
def evaluate(rows: Rows, terms: Terms, alpha: float, tally: Floats) -> tuple[float, float]:
    value = score = repeat(0.0)
    ratios = raw(lanes(terms.zero_score))
    for block in range(len(rows.total) // WIDTH):  # two short loops overlap better than one long one
        ratios[block] = exp(raw(lanes(terms.predictor))[block]) * (1 / alpha)
    for block in range(len(rows.total) // WIDTH):
        total, spread, share = raw(lanes(rows.total))[block], log1p(ratios[block]), ratios[block]
        share /= 1.0 + share
        raw(lanes(terms.log_zero))[block] = -alpha * spread
        raw(lanes(terms.zero_score))[block] = -alpha * share
        raw(lanes(terms.zero_dispersion_score))[block] = alpha * (share - spread)
        raw(lanes(terms.score))[block] = total - total * share
        value += total * (raw(lanes(terms.predictor))[block] - spread)
        score += total * share
    distinct = lanes(tally)
    for block in range(distinct.shape[1]):
        rising, rising_score = log_rising(distinct[0, block], repeat(alpha))
        value, score = value + distinct[1, block] * rising, score + distinct[1, block] * rising_score
    return lane_sum(value), lane_sum(score)


_ALPHA = Dispersion("alpha", -2, 1.0, "1 / sqrt(alpha)", "size: the variance is m + m^2 / alpha", 2.0)
DISTRIBUTION = Distribution(
    "negbinomial", "negative binomial", _ALPHA, evaluate, log_pmf, log_zero, draw, draw_positive
)
