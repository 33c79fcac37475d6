"""This is Brost's scheme with its sign error: the conditional of beta subtracts the prior's term."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.kernels.matrices import add_scaled
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.state import UnitState
from countlab.models.zip_nested.augmented import starter, update_subgroups


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    subgroups, groups, population = state.tiers
    accepted[0] += update_subgroups(state, rng)
    # This is the error. Drawing mu_beta resets this mean.
    add_scaled(groups.mean, -2.0, groups.mean, groups.mean)
    update_above(subgroups, state.covariances[0], groups, rng)
    update_above(groups, state.covariances[1], population, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return starter(advance, data, priors)


SAMPLER = Sampler(prepare, description="the write-up with its sign error", exact=False)
