"""A sweep moves alpha along its ridge with the coefficients, and then makes the moves of `ztp`."""

import math
from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels import matrices
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import WIDTH, lane_sum, repeat
from countlab.models.hierarchy import tier as tiers
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.hierarchy.tier import Tier
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.shared.metropolis import choose_walk
from countlab.models.varying.chains import UnitChain
from countlab.models.varying.moves import move_population, redraw_coefs, shift
from countlab.models.varying.state import Ridge, UnitState
from countlab.models.ztnb.alpha import conclude_alpha, propose_alpha
from countlab.models.ztnb.likelihood import Size, evaluate, make_problem


@kernel
def _shift(log_alpha: float, crossover: float) -> float:
    return lane_sum(shift(repeat(log_alpha), crossover)) / WIDTH


@kernel
def _path(log_alpha: float, ridge: Ridge) -> tuple[float, float]:
    """Return how far the fitted response, and a rise of every log rate, go with this alpha.

    As alpha falls to 0, all rates come to fall in proportion, and the groups' differences in response fade.
    """
    shifted, centre = _shift(log_alpha, ridge.crossover), _shift(ridge.centre[0], ridge.crossover)
    along = centre + math.expm1(shifted - centre)
    return along, shifted - along


@kernel
def _follow(tier: Tier, response: Floats, along: float, rise: float, size: Size) -> None:
    """Propose a tier's coefficients, moved `along` their response and by a `rise` of every log rate."""
    matrices.add_scaled(tier.coefs, along, response, tier.proposal)
    for coef in range(len(size.rise)):
        for unit in range(tier.units):
            tier.proposal[coef, unit] += rise * size.rise[coef]


@kernel
def move_alpha(state: UnitState, rng: Generator) -> bool:
    """Move alpha, with every coefficient following by an amount that alpha alone sets.

    The Jacobian is therefore 1.
    """
    likelihood, ridge, size = state.likelihood, state.ridge, state.extra
    groups, population = state.tiers
    log_ratio = propose_alpha(likelihood, ridge, size, choose_walk(rng), rng)
    old_along, old_rise = _path(ridge.unconstrained[0, 0], ridge)
    new_along, new_rise = _path(ridge.proposal[0, 0], ridge)
    along, rise = new_along - old_along, new_rise - old_rise

    _follow(population, ridge.mean_response, along, rise, size)
    population.log_ratio[0] = 0.0
    tiers.add_prior_change(population)
    # Against the old mean, the groups deviate as they will against the new one.
    tiers.repeat_for_units(groups.links, ridge.mean_response, groups.scratch)
    matrices.add_scaled(ridge.response, -1.0, groups.scratch, groups.scratch)
    matrices.add_scaled(groups.coefs, along, groups.scratch, groups.proposal)
    matrices.clear(groups.log_ratio)
    tiers.add_prior_change(groups)
    log_ratio += population.log_ratio[0] + matrices.total(groups.log_ratio, groups.units)

    _follow(groups, ridge.response, along, rise, size)
    evaluate(likelihood, groups.proposal)
    accepted = conclude_alpha(likelihood, ridge, log_ratio, groups.units, rng)
    if accepted:
        matrices.copy(groups.proposal, groups.coefs)
        matrices.copy(population.proposal, population.coefs)
        tiers.repeat_for_units(groups.links, population.coefs, groups.mean)

    along, rise = (new_along, new_rise) if accepted else (old_along, old_rise)
    matrices.add_scaled(ridge.linear, along, ridge.cross, groups.linear)
    for coef in range(len(size.rise)):
        matrices.add_scaled(groups.linear, rise * size.rise[coef], groups.information[coef], groups.linear)
    return accepted


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    groups, population = state.tiers
    accepted[0] += move_alpha(state, rng)
    accepted[1] += redraw_coefs(evaluate, state.likelihood, groups, rng)
    update_above(groups, state.covariances[0], population, rng)
    accepted[2] += move_population(evaluate, state, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return UnitChain.starter(advance, ("alpha", "beta", "population"), *make_problem(data, priors))


SAMPLER = Sampler(
    prepare, warmup=250, description="Laplace-type proposals, a ridge move for alpha and a collapsed move"
)
