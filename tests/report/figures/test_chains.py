import numpy as np
import pytest
from scipy import stats

from countlab.report.figures.chains import density


def test_the_density_of_normal_draws_is_normal():
    grid, heights = density(np.random.default_rng(1).normal(size=(4, 20_000)))
    np.testing.assert_allclose(heights, stats.norm.pdf(grid), atol=0.015)


@pytest.mark.parametrize("draws", [[np.nan], [2.0, 2.0], [1.0, 1 + 2e-16] * 50, [0.0] * 5000 + [1e12]])
def test_draws_without_spread_have_no_curve(draws):
    assert [len(part) for part in density(np.array(draws))] == [0, 0]
