"""These kernels update the subgroups in Brost's scheme, which samples the zero indicators."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.elementary import exp
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import WIDTH, Lanes, lanes, repeat, where, zeros
from countlab.models.interface import Chain
from countlab.models.shared.predictor import predictor
from countlab.models.varying.chains import TextbookChain
from countlab.models.varying.moves import keep_likelihood, walk_coefs
from countlab.models.varying.rows import UnitRows, plain_rate, sum_terms
from countlab.models.varying.state import UnitLikelihood, UnitState
from countlab.models.zip_nested.likelihood import make_problem


class Indicators(NamedTuple):
    poisson_rows: UnitRows  # These are the data, with `copies` holding only the rows whose indicator is 1.
    probabilities: Floats  # This is workspace for one block.
    p_a: float
    p_b: float


@inlined
def _poisson_terms(
    log_rate: Lanes, rate: Lanes, total: Lanes, copies: Lanes, unused: float
) -> tuple[Lanes, Lanes]:
    return where(copies > 0.0, total * log_rate - copies * rate, 0.0), repeat(1.0)


@kernel
def _evaluate(likelihood: UnitLikelihood, coefs: Floats) -> None:
    sum_terms(plain_rate, _poisson_terms, likelihood.rows, coefs, likelihood.nuisance, likelihood.sums)


@kernel
def _update_indicators_and_p(
    rows: UnitRows, coefs: Floats, p: Floats, indicators: Indicators, rng: Generator
) -> None:
    active = indicators.poisson_rows.copies
    for unit in range(len(rows.first_block) - 1):
        ones = size = 0.0
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            poisson_zero = p[unit] * exp(0.0 - exp(predictor(rows, block, coefs, unit)))
            lanes(indicators.probabilities)[0] = poisson_zero / (poisson_zero + (1 - p[unit]))
            for row in range(block * WIDTH, (block + 1) * WIDTH):
                if rows.total[row] == 0:
                    active[row] = 0.0
                    for _ in range(int(rows.copies[row])):
                        active[row] += rng.random() < indicators.probabilities[row % WIDTH]
                ones += active[row]
                size += rows.copies[row]
        p[unit] = rng.beta(indicators.p_a + ones, indicators.p_b + size - ones)


@kernel
def update_subgroups(state: UnitState, rng: Generator) -> float:
    """Update the indicators, then p, then alpha. Return the share of alpha's steps that were accepted."""
    rows, p, current, sums = state.likelihood
    subgroups = state.tiers[0]
    _update_indicators_and_p(rows, subgroups.coefs, p, state.extra, rng)
    given_indicators = UnitLikelihood(state.extra.poisson_rows, p, current, sums)
    _evaluate(given_indicators, subgroups.coefs)
    keep_likelihood(given_indicators)
    return walk_coefs(_evaluate, given_indicators, subgroups, state.moves, rng)


def starter(advance: Callable[..., None], data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    problem = make_problem(data, priors)

    def indicators() -> Indicators:
        rows = problem.rows._replace(copies=problem.rows.copies.copy(), merged=False)
        return Indicators(rows, zeros(WIDTH), priors["p_a"], priors["p_b"])

    return TextbookChain.starter(advance, ("alpha",), problem, indicators)
