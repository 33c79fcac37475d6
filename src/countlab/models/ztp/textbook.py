"""Brost's scheme walks each group's coefficients by Metropolis, and takes Gibbs steps above."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.chains import TextbookChain
from countlab.models.varying.moves import walk_coefs
from countlab.models.varying.state import UnitState
from countlab.models.ztp.likelihood import evaluate, make_problem


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    groups, population = state.tiers
    accepted[0] += walk_coefs(evaluate, state.likelihood, groups, state.moves, rng)
    update_above(groups, state.covariances[0], population, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return TextbookChain.starter(advance, ("beta",), make_problem(data, priors))


SAMPLER = Sampler(prepare, description="random-walk Metropolis within Gibbs")
