"""The compiled likelihood is split into the terms with coefficients and those with alpha alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Values
from countlab.kernels.elementary import log1p, log_gamma, one_minus_exp_minus
from countlab.kernels.jit import entry, inlined, kernel
from countlab.kernels.lanes import WIDTH, Lanes, lane_sum, lanes, pad, repeat, where
from countlab.models.varying.problem import Nuisance, UnitProblem, group_nesting
from countlab.models.varying.rows import UnitRows, fill_terms, lay_out, sum_terms
from countlab.models.varying.state import UnitLikelihood

_LARGEST_LOG_ALPHA = 40.0  # Past this, the terms lose all precision.
_TINY_LOG_RATE = -80.0  # Below this, P(y > 0) rounds to the rate, whatever alpha is.
# This was fitted so that rates in proportion to exp(shift) all but fix the truncated mean.
_CROSSOVER_SLOPE = 1.15


class Size(NamedTuple):
    """This holds what the size alpha needs: the distinct counts, how often each occurs, and its prior."""

    counts: Floats
    occurrences: Floats
    total: float
    shape: float
    rate: float
    rise: Floats  # This change in the coefficients adds 1 to every log rate, or comes nearest.
    log_ratio: Floats  # This is workspace.


@inlined
def log_variance_ratio(rate: Lanes, alpha: float) -> Lanes:
    """Return the log of the variance over the mean."""
    return log1p(rate * (1 / alpha))


@inlined
def terms(
    log_rate: Lanes, log_overdispersion: Lanes, total: Lanes, copies: Lanes, alpha: float
) -> tuple[Lanes, Lanes]:
    minus_log_zero = alpha * log_overdispersion
    tiny = log_rate < _TINY_LOG_RATE
    term = total * (log_rate - log_overdispersion) - copies * (minus_log_zero + where(tiny, log_rate, 0.0))
    return term, where(tiny, 1.0, 1.0 / one_minus_exp_minus(minus_log_zero))


@kernel
def evaluate(likelihood: UnitLikelihood, coefs: Floats) -> None:
    sum_terms(log_variance_ratio, terms, likelihood.rows, coefs, likelihood.nuisance, likelihood.sums)


@entry
def fill(rows: UnitRows, log_rates: Floats, nuisance: Floats) -> None:
    fill_terms(log_variance_ratio, terms, rows, log_rates, nuisance)


@entry
def log_alpha_terms(size: Size, log_alpha: float) -> float:
    """Return the rest of log(alpha)'s log posterior: its prior, its Jacobian and the gamma functions."""
    if abs(log_alpha) > _LARGEST_LOG_ALPHA:
        return -math.inf
    alpha = math.exp(log_alpha)
    counts, occurrences = lanes(size.counts), lanes(size.occurrences)
    base, partial = log_gamma(repeat(alpha)), repeat(0.0)
    for block in range(len(counts)):
        partial += occurrences[block] * (log_gamma(counts[block] + alpha) - base)
    return lane_sum(partial) + (size.shape - size.total) * log_alpha - size.rate * alpha


def make_problem(data: CountData, priors: Values) -> tuple[UnitProblem, Callable[[], Size]]:
    """Return the problem, and the function that makes each chain's own `Size`."""
    counts, occurrences = np.unique(data.y, return_counts=True)
    rise = np.linalg.lstsq(data.design.X, np.ones(len(data.y)))[0]
    size = Size(
        pad(counts, 1), pad(occurrences), float(data.y.sum()), priors["a"], priors["b"], rise, np.zeros(WIDTH)
    )
    nuisance = Nuisance(
        "alpha",
        shared=True,
        natural=np.exp,
        unconstrained=np.log,
        log_density=lambda unconstrained_values: np.array(
            [[log_alpha_terms(size, unconstrained)] for unconstrained in unconstrained_values[:, 0]]
        ),
        guess=np.zeros(1),
        crossover=1 / (1 + _CROSSOVER_SLOPE * math.log(data.y.mean())),
    )
    problem = UnitProblem(lay_out(data, "group"), fill, (group_nesting(data),), priors, nuisance)
    return problem, lambda: size._replace(log_ratio=np.zeros(WIDTH))
