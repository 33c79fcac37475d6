"""Variance m (1 + phi): a negative binomial whose size is m / phi."""

import math

from countlab.data import Floats
from countlab.kernels.elementary import exp
from countlab.kernels.jit import entry
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, raw, repeat, where
from countlab.models.mixed.distributions import Dispersion, Distribution, negbinomial
from countlab.models.mixed.distributions.rising import log_rising
from countlab.models.mixed.rows import Rows, Terms
from countlab.models.shared import counts


def _size(log_mean: Floats, phi: float) -> Floats:
    return counts.rates(log_mean) / phi


@entry
def evaluate(rows: Rows, terms: Terms, phi: float, tally: Floats) -> tuple[float, float]:
    spread, share = math.log1p(phi), phi / (1 + phi)
    value = score = repeat(0.0)
    sizes = raw(lanes(terms.score))
    for block in range(len(rows.total) // WIDTH):
        size = exp(raw(lanes(terms.predictor))[block]) * (1 / phi)
        raw(lanes(terms.log_zero))[block] = raw(lanes(terms.zero_score))[block] = -spread * size
        raw(lanes(terms.zero_dispersion_score))[block] = (spread - share) * size
        sizes[block] = repeat(0.0) if block < rows.zeros else size
    for block in range(rows.zeros, len(rows.total) // WIDTH):
        total, copies = raw(lanes(rows.total))[block], raw(lanes(rows.copies))[block]
        rising, rising_score = log_rising(total / where(copies > 0.0, copies, 1.0), sizes[block])
        raw(lanes(terms.score))[block] = total + copies * rising_score
        value += total * (raw(lanes(terms.predictor))[block] - spread) + copies * rising
        score -= total * share + copies * rising_score
    return lane_sum(value), lane_sum(score)


DISTRIBUTION = Distribution(
    "negbinomial1",
    "negative binomial (linear variance)",
    Dispersion("phi", 2, 2.0, "sqrt(phi)", "overdispersion: the variance is m (1 + phi)", 1.0),
    evaluate,
    log_pmf=lambda y, log_mean, phi: negbinomial.log_pmf(y, log_mean, _size(log_mean, phi)),
    log_zero=lambda log_mean, phi: negbinomial.log_zero(log_mean, _size(log_mean, phi)),
    draw=lambda log_mean, phi, rng: negbinomial.draw(log_mean, _size(log_mean, phi), rng),
    draw_positive=lambda log_mean, phi, rng: negbinomial.draw_positive(log_mean, _size(log_mean, phi), rng),
    pools_counts=False,
)
