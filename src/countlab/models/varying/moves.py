"""These Metropolis moves involve the likelihood. `evaluate(likelihood, coefs)` is a model's pass."""

import math
from collections.abc import Callable

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import matrices
from countlab.kernels.elementary import exp, log1p
from countlab.kernels.jit import inlined, kernel, template
from countlab.kernels.lanes import Lanes, lanes
from countlab.kernels.matrices import copy_values
from countlab.models.hierarchy import tier as tiers
from countlab.models.hierarchy.collapsed import conclude_population, propose_population
from countlab.models.hierarchy.tier import Tier
from countlab.models.shared import metropolis
from countlab.models.varying.state import Ridge, UnitLikelihood, UnitState, Walk

Evaluate = Callable[[UnitLikelihood, Floats], None]


@kernel
def accept_units(likelihood: UnitLikelihood, tier: Tier, rng: Generator) -> float:
    """Decide on each unit's evaluated proposal. `tier.log_ratio` brings the Hastings term."""
    tiers.add_prior_change(tier)
    log_ratio, new, old = lanes(tier.log_ratio), lanes(likelihood.sums.by_unit[0]), lanes(likelihood.current)
    for block in range(len(log_ratio)):
        log_ratio[block] += new[block] - old[block]
    share = tiers.accept_units(tier, rng)
    metropolis.take(tier.log_ratio, likelihood.sums.by_unit[0], likelihood.current)
    return share


@inlined
def likelihood_change(likelihood: UnitLikelihood, units: int) -> float:
    """Return the log likelihood of the last pass, less the present one."""
    return matrices.total(likelihood.sums.by_unit[0], units) - matrices.total(likelihood.current, units)


@inlined
def keep_likelihood(likelihood: UnitLikelihood) -> None:
    """Make the last pass's log likelihoods the present ones."""
    copy_values(likelihood.sums.by_unit[0], likelihood.current)


@kernel
def accept_excess(likelihood: UnitLikelihood, tier: Tier, rng: Generator) -> bool:
    """Decide on a move of all units that was reversible for their quadratics."""
    tiers.quadratic_change(tier)
    excess = likelihood_change(likelihood, tier.units) - matrices.total(tier.log_ratio, tier.units)
    accepted = metropolis.accepts(excess, rng)
    if accepted:
        keep_likelihood(likelihood)
    return accepted


@template
def walk_coefs(
    evaluate: Evaluate, likelihood: UnitLikelihood, tier: Tier, walk: Walk, rng: Generator
) -> float:
    """Take a random-walk Metropolis step for each unit's coefficients, and return the share accepted."""
    tiers.propose_walk(tier, walk.step_sizes, rng)
    evaluate(likelihood, tier.proposal)
    share = accept_units(likelihood, tier, rng)
    for unit in range(tier.units):
        walk.accepted[unit] += tier.log_ratio[unit]
    return share


@template
def redraw_coefs(evaluate: Evaluate, likelihood: UnitLikelihood, tier: Tier, rng: Generator) -> float:
    """Propose each unit's coefficients from its quadratic and its present prior."""
    tiers.propose_standard(tier, metropolis.choose_walk(rng), rng)
    tiers.unstandardise(tier, tier.proposal, tier.proposal)
    evaluate(likelihood, tier.proposal)
    return accept_units(likelihood, tier, rng)


@template
def move_population(evaluate: Evaluate, state: UnitState, rng: Generator) -> float:
    """Make the collapsed move in a model with one tier.

    Return 1 if it is accepted, 0 if not, and NaN where it is off.
    """
    share = math.nan
    if state.moves.angle[0] > 0:
        groups, population = state.tiers
        propose_population(groups, state.covariances[0], population, state.moves, rng)
        evaluate(state.likelihood, groups.proposal)
        accepted = accept_excess(state.likelihood, groups, rng)
        conclude_population(groups, state.covariances[0], population, state.moves, accepted)
        share = 1.0 if accepted else 0.0
    return share


@inlined
def shift(unconstrained: Lanes, crossover: float) -> Lanes:
    """Return `Nuisance.shift`, in compiled code."""
    return 0.0 - log1p(crossover * exp(0.0 - unconstrained))


@kernel
def propose_nuisance(ridge: Ridge, walk: bool, log_ratio: Floats, rng: Generator) -> None:
    """Fill `ridge.proposal`, and add the Hastings term to `log_ratio`."""
    unconstrained = lanes(ridge.unconstrained)
    standard, proposal = lanes(ridge.standard), lanes(ridge.proposal)
    centre, scale = lanes(ridge.centre), lanes(ridge.scale)
    for block in range(len(centre)):
        standard[0, block] = (unconstrained[0, block] - centre[block]) / scale[block]
    metropolis.propose(ridge.standard, ridge.proposal, ridge.tails, log_ratio, ridge.units, walk, rng)
    for block in range(len(centre)):
        proposal[0, block] = centre[block] + scale[block] * proposal[0, block]
