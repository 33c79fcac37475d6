import numpy as np
import pytest

from countlab.kernels import matrices
from countlab.kernels.lanes import pad
from tests.compiled import from_python

cholesky_of_sum, solve, invert = map(from_python, (matrices.cholesky_of_sum, matrices.solve, matrices.invert))


@pytest.mark.parametrize("size", [1, 2, 10])
def test_a_batch_matches_numpy(size):
    rng = np.random.default_rng(size)
    factors, vectors = rng.standard_normal((11, size, size + 2)), rng.standard_normal((11, size))
    batch = factors @ factors.mT
    half, cholesky, inverse, solved = pad(batch.T / 2), pad(0 * batch.T), pad(0 * batch.T), pad(vectors.T)
    cholesky_of_sum(half, half, cholesky)
    solve(cholesky, solved)
    invert(cholesky, inverse)
    np.testing.assert_allclose(cholesky.T[:11].mT, np.linalg.cholesky(batch), atol=1e-12)
    np.testing.assert_allclose(solved.T[:11], np.linalg.solve(batch, vectors[..., None])[..., 0], rtol=1e-9)
    np.testing.assert_allclose(inverse.T[:11], np.linalg.inv(batch), rtol=1e-9)
