"""Graham's Gibbs sampler: the zero indicators, then theta, then phi."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import CompiledChain, run_sweeps
from countlab.models.zip.posterior import Totals, totals
from countlab.models.zip.updates import Parameters, update_parameters


@kernel
def sweep(now: Parameters, t: Totals, accepted: Floats, rng: Generator) -> None:
    poisson_zero = now.phi[0] * math.exp(-now.theta[0])
    chance = poisson_zero / (poisson_zero + 1 - now.phi[0])
    poisson_rows = t.rows - t.zeros
    for _ in range(t.zeros):
        poisson_rows += rng.random() < chance
    update_parameters(now, poisson_rows, t, rng)


@entry
def advance(now: Parameters, t: Totals, block: Any, rng: Generator) -> None:
    run_sweeps(sweep, now, t, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    t = totals(data, priors)

    def start(rng: Generator) -> Chain:
        phi = rng.uniform(0.05, 0.95, size=1)
        theta = (t.total + 1) / (t.rows * phi) * np.exp(rng.normal(0, 0.5))
        return CompiledChain(advance, Parameters(theta, phi), t, rng)

    return start


SAMPLER = Sampler(prepare, description="Gibbs steps on the zero indicators, theta and phi")
