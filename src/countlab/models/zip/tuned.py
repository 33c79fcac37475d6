"""Draw independently from the exact posterior, which is a mixture over the number of Poisson rows."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.zip.posterior import mixture, totals
from countlab.models.zip.updates import ZipState, start_chain, update_parameters


@kernel
def sweep(state: ZipState, accepted: Floats, rng: Generator) -> None:
    uniform = rng.random()
    low, high = 0, len(state.cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        if uniform < state.cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    update_parameters(state, state.totals.rows - state.totals.zeros + low, rng)


@entry
def advance(state: ZipState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    t = totals(data, priors)
    _, probabilities = mixture(t)
    cumulative = np.cumsum(probabilities)
    return lambda rng: start_chain(advance, ZipState(np.ones(1), np.full(1, 0.5), t, cumulative), rng)


SAMPLER = Sampler(prepare, warmup=0, description="independent draws from the exact mixture posterior")
