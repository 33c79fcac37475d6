"""A sweep proposes each subgroup's alpha and p jointly, then takes Gibbs steps and the collapsed move."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Ints, Values
from countlab.kernels import matrices
from countlab.kernels.elementary import exp
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import lanes
from countlab.models.hierarchy import tier
from countlab.models.hierarchy.collapsed import conclude_population, propose_population
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.interface import Chain, Sampler
from countlab.models.shared import metropolis
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.chains import UnitChain
from countlab.models.varying.moves import accept_excess, accept_units, propose_nuisance, shift
from countlab.models.varying.proposals import Proposals
from countlab.models.varying.state import Ridge, UnitState
from countlab.models.zip_nested.likelihood import evaluate, make_problem

# Where the data fix the subgroups, the tiers above set the pace, and their steps need no likelihood pass.
_FIXED_SHARE = 0.75
_ROUNDS_ABOVE_FIXED = 3


class Extra(NamedTuple):
    beta_prior: tuple[float, float]
    rounds: Ints  # Each sweep takes this many rounds of the Gibbs steps.


@kernel
def _set_p(
    ridge: Ridge,
    logit: Floats,
    beta_prior: tuple[float, float],
    sign: float,
    p: Floats,
    linear: Floats,
    log_ratio: Floats,
) -> None:
    """Set p and the quadratics from logit(p), and add `sign` times its log prior to `log_ratio`."""
    unconstrained, base, cross, out = lanes(logit), lanes(ridge.linear), lanes(ridge.cross), lanes(linear)
    p_a, p_b = beta_prior
    for block in range(unconstrained.shape[1]):
        log_p = shift(unconstrained[0, block], 1.0)
        lanes(p)[block] = exp(log_p)
        lanes(log_ratio)[block] += sign * (p_a * log_p + p_b * (log_p - unconstrained[0, block]))
        for row in range(len(out)):
            out[row, block] = base[row, block] + cross[row, block] * log_p


@kernel
def redraw_subgroups(state: UnitState, rng: Generator) -> float:
    """Propose p, and then alpha from its quadratic given that p."""
    likelihood, subgroups, ridge = state.likelihood, state.tiers[0], state.ridge
    p, log_ratio = likelihood.nuisance, subgroups.log_ratio
    walk = metropolis.choose_walk(rng)
    tier.propose_standard(subgroups, walk, rng)
    propose_nuisance(ridge, walk, log_ratio, rng)
    _set_p(ridge, ridge.unconstrained, state.extra.beta_prior, -1.0, p, subgroups.linear, log_ratio)
    _set_p(ridge, ridge.proposal, state.extra.beta_prior, 1.0, p, subgroups.linear, log_ratio)
    tier.unstandardise(subgroups, subgroups.proposal, subgroups.proposal)
    evaluate(likelihood, subgroups.proposal)
    share = accept_units(likelihood, subgroups, rng)
    metropolis.take(log_ratio, ridge.proposal[0], ridge.unconstrained[0])
    _set_p(ridge, ridge.unconstrained, state.extra.beta_prior, 0.0, p, subgroups.linear, log_ratio)
    return share


@kernel
def move_population(state: UnitState, rng: Generator) -> float:
    """Make the collapsed move with both nestings integrated out, as `varying.moves.move_population` does."""
    if state.moves.angle[0] == 0:
        return math.nan
    subgroups, groups, population = state.tiers
    tier.standardise(subgroups)
    tier.integrate_out(subgroups, groups)
    propose_population(groups, state.covariances[1], population, state.moves, rng)
    tier.repeat_for_units(subgroups.links, groups.proposal, subgroups.mean)
    tier.unstandardise(subgroups, subgroups.standard, subgroups.proposal)
    evaluate(state.likelihood, subgroups.proposal)
    accepted = accept_excess(state.likelihood, subgroups, rng)
    conclude_population(groups, state.covariances[1], population, state.moves, accepted)
    if accepted:
        matrices.copy(subgroups.proposal, subgroups.coefs)
    tier.repeat_for_units(subgroups.links, groups.coefs, subgroups.mean)
    return 1.0 if accepted else 0.0


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    subgroups, groups, population = state.tiers
    accepted[0] += redraw_subgroups(state, rng)
    for _ in range(state.extra.rounds[0]):
        update_above(subgroups, state.covariances[0], groups, rng)
        update_above(groups, state.covariances[1], population, rng)
    accepted[1] += move_population(state, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


class _NestedChain(UnitChain):
    def _use(self, proposals: Proposals) -> None:
        super()._use(proposals)
        data_share = 1 - proposals.gaussian.conditionals[0].shrinkage.diagonal(axis1=1, axis2=2).mean()
        self.state.extra.rounds[0] = _ROUNDS_ABOVE_FIXED if data_share > _FIXED_SHARE else 1


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    def extra() -> Extra:
        return Extra((priors["p_a"], priors["p_b"]), np.ones(1, dtype=np.int64))

    return _NestedChain.starter(advance, ("alpha", "population"), make_problem(data, priors), extra)


SAMPLER = Sampler(
    prepare, warmup=250, description="summed-out zeros, Laplace-type proposals and a collapsed move"
)
