"""The conjugate draws that both samplers end a sweep with."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels.jit import kernel
from countlab.models.zip.posterior import Totals

_SMALLEST = float(np.finfo(float).tiny)


class Parameters(NamedTuple):
    theta: Floats
    phi: Floats


@kernel
def update_parameters(now: Parameters, poisson_rows: float, t: Totals, rng: Generator) -> None:
    theta = rng.standard_gamma(t.theta_shape + t.total) / (t.theta_rate + poisson_rows)
    now.theta[0] = max(theta, _SMALLEST)  # a tiny shape underflows when every count is 0
    now.phi[0] = rng.beta(t.phi_a + poisson_rows, t.phi_b + t.rows - poisson_rows)
