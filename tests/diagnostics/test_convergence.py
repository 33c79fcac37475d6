import numpy as np
import pytest

from countlab.diagnostics import summarise, unconverged


@pytest.mark.parametrize(("rho", "shape"), [(0, (4, 150)), (0.5, (4, 500)), (0.7, (4, 1000)), (0, (1, 1000))])
def test_thousands_of_well_mixed_scalars_pass(autoregression, rho, shape):
    assert not unconverged(summarise(autoregression(rho, (*shape, 3000)))).any()


def test_each_kind_of_fault_is_caught(autoregression):
    draws = autoregression(0, (4, 500, 6))
    draws[0, :, 0] += 1
    draws[:, :, 1] += np.linspace(0, 2, 500)
    draws[0, :, 2] *= 4
    draws[0, :, 3] = 0
    draws[:, :, 4] = autoregression(0.98, (4, 500))
    assert unconverged(summarise(draws)).tolist() == [True] * 5 + [False]
