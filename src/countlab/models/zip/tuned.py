"""Independent draws from the exact posterior, a mixture over the number of Poisson rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import CompiledChain, run_sweeps
from countlab.models.zip.posterior import Totals, mixture, totals
from countlab.models.zip.updates import Parameters, update_parameters


class Mixture(NamedTuple):
    totals: Totals
    poisson_rows: Floats
    cumulative: Floats


@kernel
def sweep(now: Parameters, mix: Mixture, accepted: Floats, rng: Generator) -> None:
    level = rng.random()
    low, high = 0, len(mix.cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if level < mix.cumulative[middle] else (middle + 1, high)
    update_parameters(now, mix.poisson_rows[low], mix.totals, rng)


@entry
def advance(now: Parameters, mix: Mixture, block: Any, rng: Generator) -> None:
    run_sweeps(sweep, now, mix, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    t = totals(data, priors)
    poisson_rows, weight = mixture(t)
    mix = Mixture(t, poisson_rows, np.cumsum(weight))
    return lambda rng: CompiledChain(advance, Parameters(np.ones(1), np.full(1, 0.5)), mix, rng)


SAMPLER = Sampler(prepare, warmup=0, description="independent draws from the exact mixture posterior")
