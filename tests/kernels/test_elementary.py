import numba
import numpy as np
import pytest
from scipy import special

from countlab.kernels import elementary
from countlab.kernels.lanes import lanes, pad

POSITIVE = np.concatenate([np.geomspace(5e-324, 1.79e308, 200_001), np.linspace(0.5, 2, 100_001)])
EDGES = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1.0, 1.0])


def apply(function, values):
    @numba.njit
    def each(source, target):
        x, out = lanes(source), lanes(target)
        for block in range(len(x)):
            out[block] = function(x[block])

    result = pad(values)
    each(pad(values), result)
    return result[: len(values)]


@pytest.mark.parametrize(
    ("ours", "numpy", "values"),
    [
        (
            elementary.exp,
            np.exp,
            np.concatenate([np.linspace(-760, 720, 300_001), POSITIVE, -POSITIVE, EDGES]),
        ),
        (elementary.log, np.log, np.concatenate([POSITIVE, EDGES])),
        (elementary.log1p, np.log1p, np.append(POSITIVE, [0, np.inf, np.nan])),
        (elementary.one_minus_exp_minus, lambda x: -np.expm1(-x), np.append(POSITIVE, [0, np.inf, np.nan])),
    ],
    ids=["exp", "log", "log1p", "one_minus_exp_minus"],
)
def test_within_four_units_in_the_last_place_over_the_whole_range(ours, numpy, values):
    with np.errstate(all="ignore"):
        expected = numpy(values)
    result, finite = apply(ours, values), np.isfinite(expected)
    np.testing.assert_array_equal(result[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(result[finite], expected[finite], 4)


def test_log_gamma_matches_scipy():
    values = np.concatenate([np.geomspace(1e-30, 1e30, 20_001), np.linspace(0.5, 12, 2001)])
    np.testing.assert_allclose(
        apply(elementary.log_gamma, values), special.gammaln(values), rtol=1e-14, atol=1e-13
    )
