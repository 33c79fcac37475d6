"""A sweep proposes each group afresh from its quadratic, then takes Gibbs steps and the collapsed move."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.hierarchy.conjugate import update_above
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.varying.chains import UnitChain
from countlab.models.varying.moves import move_population, redraw_coefs
from countlab.models.varying.state import UnitState
from countlab.models.ztp.likelihood import evaluate, make_problem


@kernel
def sweep(state: UnitState, accepted: Floats, rng: Generator) -> None:
    groups, population = state.tiers
    accepted[0] += redraw_coefs(evaluate, state.likelihood, groups, rng)
    update_above(groups, state.covariances[0], population, rng)
    accepted[1] += move_population(evaluate, state, rng)


@entry
def advance(state: UnitState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return UnitChain.starter(advance, ("beta", "population"), make_problem(data, priors))


SAMPLER = Sampler(prepare, warmup=250, description="Laplace-type proposals, Gibbs steps and a collapsed move")
