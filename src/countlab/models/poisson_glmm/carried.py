"""The tuned sampler's moves of the rows' effects, and of sigma2.

Each row's quadratic and its prior give gamma a normal conditional. Every other move holds gamma's
standardised value under that, and so carries gamma along: fully where the row's count is large and
fixes its log rate, and hardly at all where the count says little.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import metropolis
from countlab.kernels.elementary import exp, log
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import Lanes, lane_sum, lanes, repeat, sqrt
from countlab.kernels.level import total
from countlab.kernels.matrices import clear, copy_values
from countlab.models.poisson_glmm.state import Parameters, Priors


class RowEffects(NamedTuple):
    rows: int
    y: Floats
    linear: Floats  # each row's quadratic in its log rate
    weight: Floats
    sd: Floats  # of gamma's conditional
    standard: Floats
    proposal: Floats
    log_ratio: Floats
    tails: Floats


class Carried(NamedTuple):
    """The rows at one value of the other parameters."""

    base: Floats  # the log rate without gamma
    gamma: Floats
    terms: Floats  # the log likelihood, and gamma's log prior but for its constant


class Drift(NamedTuple):
    """How theta, and with it each log rate, follows sigma2 squared.

    Where counts are low, the data fix the mean rate, which grows with sigma2 unless the intercept falls.
    """

    theta: Floats
    by_row: Floats
    start: Floats  # scratch space: the base before the move


@inlined
def _terms(y: Lanes, base: Lanes, gamma: Lanes, precision: float) -> Lanes:
    return y * (base + gamma) - exp(base + gamma) - precision / 2 * gamma * gamma


@kernel
def carry(rows: RowEffects, standard: Floats, precision: float, at: Carried) -> None:
    """Fill `gamma` and `terms` from `base` and standardised values."""
    y, linear, weight, sd, z = (
        lanes(rows.y),
        lanes(rows.linear),
        lanes(rows.weight),
        lanes(rows.sd),
        lanes(standard),
    )
    base, gamma, terms = lanes(at.base), lanes(at.gamma), lanes(at.terms)
    for block in range(len(y)):
        gamma[0, block] = sd[block] * (
            z[0, block] + sd[block] * (linear[block] - weight[block] * base[block])
        )
        terms[block] = _terms(y[block], base[block], gamma[0, block], precision)


@kernel
def redraw_gamma(rows: RowEffects, sigma2: float, now: Carried, new: Carried, rng: Generator) -> float:
    """Propose every row's standardised value afresh. The move of sigma2 then sets gamma from it."""
    clear(rows.log_ratio)
    metropolis.propose(
        rows.standard, rows.proposal, rows.tails, rows.log_ratio, rows.rows, metropolis.choose_walk(rng), rng
    )
    carry(rows, rows.proposal, sigma2**-2, Carried(now.base, new.gamma, new.terms))
    log_ratio, old_terms, new_terms = lanes(rows.log_ratio), lanes(now.terms), lanes(new.terms)
    for block in range(len(log_ratio)):
        log_ratio[block] += new_terms[block] - old_terms[block]
    share = metropolis.decide(rows.log_ratio, rows.rows, rng)
    metropolis.take(rows.log_ratio, rows.proposal[0], rows.standard[0])
    metropolis.take(rows.log_ratio, new.terms, now.terms)
    return share


@inlined
def log_sd_prior(log_sd: float, priors: Priors) -> float:
    return -2 * priors.shape * log_sd - priors.rate * math.exp(-2 * log_sd)


@kernel
def _sigma2_density(log_sd: float, context: tuple[RowEffects, Carried, Drift, Parameters, Priors]) -> float:
    """Carries the rows to this sigma2, along the drift."""
    rows, here, drift, now, priors = context
    precision = math.exp(-2 * log_sd)
    growth, log_prior = 1 / precision - now.sds[1] ** 2, log_sd_prior(log_sd, priors)
    for row in range(len(drift.theta)):
        for column in range(len(drift.theta)):
            midway = now.theta[column, 0] + growth / 2 * drift.theta[column] - priors.mean[column, 0]
            log_prior -= growth * drift.theta[row] * priors.precision[row, column, 0] * midway

    base, start, by_row = lanes(here.base), lanes(drift.start), lanes(drift.by_row)
    weight, sd = lanes(rows.weight), lanes(rows.sd)
    log_narrowing, product = repeat(0.0), repeat(1.0)
    for block in range(len(sd)):
        base[block] = start[block] + growth * by_row[block]
        widening = sqrt(1.0 + weight[block] * (1 / precision))
        sd[block] = math.exp(log_sd) / widening
        product *= widening
        if block % 8 == 7 or block == len(sd) - 1:  # one log for eight factors, which cannot overflow
            log_narrowing, product = log_narrowing - log(product), repeat(1.0)
    carry(rows, rows.standard, precision, here)
    return total(here.terms, rows.rows) + lane_sum(log_narrowing) + log_prior


@kernel
def slice_sigma2(
    rows: RowEffects,
    here: Carried,
    drift: Drift,
    now: Parameters,
    priors: Priors,
    width: float,
    rng: Generator,
) -> None:
    copy_values(here.base, drift.start)
    context = rows, here, drift, now, priors
    sigma2 = math.exp(metropolis.slice_step(_sigma2_density, context, math.log(now.sds[1]), width, rng))
    growth, now.sds[1] = sigma2**2 - now.sds[1] ** 2, sigma2
    for coef in range(len(drift.theta)):
        now.theta[coef, 0] += growth * drift.theta[coef]
    fixed, by_row = lanes(now.fixed), lanes(drift.by_row)
    for block in range(len(fixed)):
        fixed[block] += growth * by_row[block]
