"""The tuned moves of the truncated Poisson, and a move of alpha along its ridge with the coefficients."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels import level, matrices
from countlab.kernels.conjugate import update_above
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import WIDTH, lane_sum, repeat
from countlab.kernels.metropolis import choose_walk
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.chains import TunedChain
from countlab.models.varying.moves import move_population, redraw_coefs, shift
from countlab.models.varying.state import State
from countlab.models.ztnb.alpha import conclude_alpha, propose_alpha
from countlab.models.ztnb.likelihood import evaluate, pose


@kernel
def _shift(log_alpha: float, knee: float) -> float:
    return lane_sum(shift(repeat(log_alpha), knee)) / WIDTH


@kernel
def move_alpha(state: State, rng: Generator) -> bool:
    """Every coefficient follows by a fixed multiple of the change in the shift, so the Jacobian is 1."""
    likelihood, ridge = state.likelihood, state.ridge
    groups, population = state.levels
    log_ratio = propose_alpha(likelihood, ridge, state.own, choose_walk(rng), rng)
    new_shift = _shift(ridge.proposal[0, 0], ridge.knee)
    change = new_shift - _shift(ridge.free[0, 0], ridge.knee)

    matrices.add_scaled(population.coefs, change, ridge.mean_response, population.proposal)
    population.log_ratio[0] = 0.0
    level.add_prior_change(population)
    # Against the old mean, the groups deviate as they will against the new one.
    level.spread(groups.links, ridge.mean_response, groups.scratch)
    matrices.add_scaled(ridge.response, -1.0, groups.scratch, groups.scratch)
    matrices.add_scaled(groups.coefs, change, groups.scratch, groups.proposal)
    matrices.clear(groups.log_ratio)
    level.add_prior_change(groups)
    log_ratio += population.log_ratio[0] + level.total(groups.log_ratio, groups.units)

    matrices.add_scaled(groups.coefs, change, ridge.response, groups.proposal)
    evaluate(likelihood, groups.proposal)
    accepted = conclude_alpha(likelihood, ridge, log_ratio, groups.units, rng)
    if accepted:
        matrices.copy(groups.proposal, groups.coefs)
        matrices.copy(population.proposal, population.coefs)
        level.spread(groups.links, population.coefs, groups.mean)
        matrices.add_scaled(ridge.linear, new_shift, ridge.cross, groups.linear)
    return accepted


@kernel
def sweep(state: State, accepted: Floats, rng: Generator) -> None:
    groups, population = state.levels
    accepted[0] += redraw_coefs(evaluate, state.likelihood, groups, rng)
    accepted[1] += move_alpha(state, rng)
    update_above(groups, state.covariances[0], population, rng)
    accepted[2] += move_population(evaluate, state, rng)


@entry
def advance(state: State, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return TunedChain.starter(advance, ("beta", "alpha", "population"), *pose(data, priors))


SAMPLER = Sampler(
    prepare, warmup=250, description="Laplace-type proposals, a ridge move for alpha and a collapsed move"
)
