import numpy as np
import pytest

from countlab.diagnostics.sorting import argsort

NOISE = np.random.default_rng(0).standard_normal((3, 1024))
ROWS = {
    "normal": NOISE,
    "ties and both zeros": NOISE.round(),
    "differences in the last bits": 1 + 1e-15 * NOISE,
    "subnormal": 1e-320 * NOISE,
    "near the largest": np.sign(NOISE) * np.finfo(float).max,
    "not finite": np.where(NOISE > 1, np.inf, np.where(NOISE < -1, np.nan, NOISE)),
    "one draw": NOISE[:, :1].copy(),
}


@pytest.mark.parametrize("kind", ROWS)
def test_it_sorts_as_numpy_does(kind):
    values = ROWS[kind]
    order = argsort(values)
    np.testing.assert_array_equal(np.take_along_axis(values, order, axis=1), np.sort(values))
    assert (np.sort(order) == np.arange(values.shape[1])).all()
