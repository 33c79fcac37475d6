"""Compute the linear predictor of a block of rows, in any of the samplers' layouts."""

from typing import Protocol

from countlab.data import Floats
from countlab.kernels.jit import inlined
from countlab.kernels.lanes import Lanes, lanes


class Covariates(Protocol):
    @property
    def X(self) -> Floats: ...  # It is (coef, row).

    @property
    def offset(self) -> Floats: ...


@inlined
def predictor(rows: Covariates, block: int, coefs: Floats, unit: int) -> Lanes:
    """Return a block's linear predictor under one unit's coefficients, from an array of (coef, unit)."""
    X, result = lanes(rows.X), lanes(rows.offset)[block]
    for coef in range(len(X)):
        result += X[coef, block] * coefs[coef, unit]
    return result
