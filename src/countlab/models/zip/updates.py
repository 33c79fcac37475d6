"""Both samplers share this state, and the conjugate draws that end their sweeps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels.jit import kernel
from countlab.models.shared.chain import CompiledChain, stored
from countlab.models.zip.posterior import Totals

_SMALLEST = float(np.finfo(float).tiny)


class ZipState(NamedTuple):
    theta: Floats
    phi: Floats
    totals: Totals
    cumulative: Floats  # This is the Poisson zeros' posterior distribution function, if a sampler uses it.


def start_chain(advance: Callable[..., None], state: ZipState, rng: Generator) -> CompiledChain:
    return CompiledChain(advance, state, {"theta": stored(state.theta), "phi": stored(state.phi)}, rng)


@kernel
def update_parameters(state: ZipState, poisson_rows: float, rng: Generator) -> None:
    t = state.totals
    theta = rng.standard_gamma(t.theta_shape + t.total) / (t.theta_rate + poisson_rows)
    state.theta[0] = max(theta, _SMALLEST)  # A tiny shape underflows when every count is 0.
    state.phi[0] = rng.beta(t.phi_a + poisson_rows, t.phi_b + t.rows - poisson_rows)
