"""Brost's scheme samples the zero indicators, walks alpha by Metropolis, and takes Gibbs steps above."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.state import UnitState
from countlab.models.zip_nested.augmented import starter, update_subgroups


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    subgroups, groups, population = state.tiers
    accepted[0] += update_subgroups(state, rng)
    update_above(subgroups, state.covariances[0], groups, rng)
    update_above(groups, state.covariances[1], population, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return starter(advance, data, priors)


SAMPLER = Sampler(prepare, description="zero indicators and random-walk Metropolis within Gibbs")
