"""Graham's Gibbs sampler draws the zero indicators, then theta, then phi."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.shared.chain import Block, run_sweeps
from countlab.models.zip.posterior import totals
from countlab.models.zip.updates import ZipState, start_chain, update_parameters

# Starts spread over nearly all of phi's range, with a theta that roughly keeps the mean count.
_FIRST_PHI, _FIRST_LOG_THETA_SD = (0.05, 0.95), 0.5


@kernel
def sweep(state: ZipState, accepted: Floats, rng: Generator) -> None:
    t = state.totals
    poisson_zero = state.phi[0] * math.exp(-state.theta[0])
    probability = poisson_zero / (poisson_zero + 1 - state.phi[0])
    poisson_rows = t.rows - t.zeros
    for _ in range(t.zeros):
        poisson_rows += rng.random() < probability
    update_parameters(state, poisson_rows, rng)


@entry
def advance(state: ZipState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    t = totals(data, priors)

    def start(rng: Generator) -> Chain:
        phi = rng.uniform(*_FIRST_PHI, size=1)
        theta = (t.total + 1) / (t.rows * phi) * np.exp(rng.normal(0, _FIRST_LOG_THETA_SD))
        return start_chain(advance, ZipState(theta, phi, t, np.zeros(0)), rng)

    return start


SAMPLER = Sampler(prepare, description="Gibbs steps on the zero indicators, theta and phi")
