"""The Metropolis moves that involve the likelihood. `evaluate(likelihood, coefs)` is a model's pass."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import level as levels
from countlab.kernels import metropolis
from countlab.kernels.collapsed import conclude_population, propose_population
from countlab.kernels.elementary import exp, log1p
from countlab.kernels.jit import inlined, kernel, template
from countlab.kernels.lanes import Lanes, lanes
from countlab.kernels.level import Level
from countlab.kernels.matrices import copy_values
from countlab.models.varying.state import Likelihood, Ridge, State, Walk

Evaluate = Callable[[Likelihood, Floats], None]


@kernel
def accept_units(likelihood: Likelihood, level: Level, rng: Generator) -> float:
    """Decide on each unit's evaluated proposal. `level.log_ratio` brings the Hastings term."""
    levels.add_prior_change(level)
    log_ratio, new, old = lanes(level.log_ratio), lanes(likelihood.sums.by_unit[0]), lanes(likelihood.current)
    for block in range(len(log_ratio)):
        log_ratio[block] += new[block] - old[block]
    share = levels.accept_units(level, rng)
    metropolis.take(level.log_ratio, likelihood.sums.by_unit[0], likelihood.current)
    return share


@inlined
def likelihood_change(likelihood: Likelihood, units: int) -> float:
    return levels.total(likelihood.sums.by_unit[0], units) - levels.total(likelihood.current, units)


@inlined
def keep_likelihood(likelihood: Likelihood) -> None:
    copy_values(likelihood.sums.by_unit[0], likelihood.current)


@kernel
def accept_excess(likelihood: Likelihood, level: Level, rng: Generator) -> bool:
    """Decide on a move of all units that was reversible for their quadratics."""
    levels.quadratic_change(level)
    excess = likelihood_change(likelihood, level.units) - levels.total(level.log_ratio, level.units)
    accepted = metropolis.accepts(excess, rng)
    if accepted:
        keep_likelihood(likelihood)
    return accepted


@template
def walk_coefs(evaluate: Evaluate, likelihood: Likelihood, level: Level, walk: Walk, rng: Generator) -> float:
    """Random-walk Metropolis for each unit's coefficients."""
    levels.propose_walk(level, walk.steps, rng)
    evaluate(likelihood, level.proposal)
    share = accept_units(likelihood, level, rng)
    for unit in range(level.units):
        walk.accepted[unit] += level.log_ratio[unit]
    return share


@template
def redraw_coefs(evaluate: Evaluate, likelihood: Likelihood, level: Level, rng: Generator) -> float:
    """Propose each unit's coefficients from its quadratic and its present prior."""
    levels.propose_standard(level, metropolis.choose_walk(rng), rng)
    levels.unstandardise(level, level.proposal, level.proposal)
    evaluate(likelihood, level.proposal)
    return accept_units(likelihood, level, rng)


@template
def move_population(evaluate: Evaluate, state: State, rng: Generator) -> bool:
    """The collapsed move in a model with one layer. Where it is off, the Gibbs steps stand for it."""
    accepted = True
    if state.moves.reach[0] > 0:
        groups, population = state.levels
        propose_population(groups, state.covariances[0], population, state.moves, rng)
        evaluate(state.likelihood, groups.proposal)
        accepted = accept_excess(state.likelihood, groups, rng)
        conclude_population(groups, state.covariances[0], population, state.moves, accepted)
    return accepted


@inlined
def shift(free: Lanes, knee: float) -> Lanes:
    """The compiled twin of `Nuisance.shift`."""
    return 0.0 - log1p(knee * exp(0.0 - free))


@kernel
def propose_nuisance(ridge: Ridge, walk: bool, log_ratio: Floats, rng: Generator) -> None:
    """Fill `ridge.proposal`, and add the Hastings term to `log_ratio`."""
    free, standard, proposal = lanes(ridge.free), lanes(ridge.standard), lanes(ridge.proposal)
    centre, scale = lanes(ridge.centre), lanes(ridge.scale)
    for block in range(len(centre)):
        standard[0, block] = (free[0, block] - centre[block]) / scale[block]
    metropolis.propose(ridge.standard, ridge.proposal, ridge.tails, log_ratio, ridge.units, walk, rng)
    for block in range(len(centre)):
        proposal[0, block] = centre[block] + scale[block] * proposal[0, block]
