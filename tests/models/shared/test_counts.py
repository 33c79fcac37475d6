import numpy as np
import pytest
from scipy import integrate, stats

from countlab.data import MAX_COUNT
from countlab.models.shared import counts

DRAWS = 100_000


def fit_p_value(drawn, untruncated):
    """Return a chi-square test's p-value against a zero-truncated SciPy distribution, in about 20 bins."""
    positive = untruncated.sf(0)
    edges = np.unique(np.append(0, untruncated.isf(positive * np.linspace(0.95, 0.001, 20))))
    expected = -np.diff(np.append(untruncated.sf(edges), 0)) / positive
    observed = np.bincount(np.searchsorted(edges, drawn) - 1, minlength=len(edges))
    return stats.chisquare(observed, expected * len(drawn)).pvalue


def negative_binomial(rate, size):
    return stats.nbinom(size, size / (size + rate))


@pytest.mark.parametrize("rate", [0.01, 0.7, 12, 1e6])
def test_truncated_poisson_draws_follow_scipy(rate):
    drawn = counts.draw_truncated_poisson(np.full(DRAWS, rate), np.random.default_rng(1))
    assert fit_p_value(drawn, stats.poisson(rate)) > 1e-4


@pytest.mark.parametrize("size", [0.01, 0.5, 100])
@pytest.mark.parametrize("rate", [0.01, 3, 1e6])
def test_truncated_negative_binomial_draws_follow_scipy(rate, size):
    drawn = counts.draw_truncated_negative_binomial(np.full(DRAWS, rate), size, np.random.default_rng(1))
    assert fit_p_value(drawn, negative_binomial(rate, size)) > 1e-4


def test_the_fit_test_rejects_zeros_turned_into_ones():
    drawn = np.maximum(np.random.default_rng(1).poisson(3, DRAWS), 1)
    assert fit_p_value(drawn, stats.poisson(3)) < 1e-10


def test_tiny_rates_give_ones_and_huge_rates_give_huge_counts():
    rng = np.random.default_rng(1)
    for draw in (
        counts.draw_truncated_poisson,
        lambda r, g: counts.draw_truncated_negative_binomial(r, 2.0, g),
    ):
        assert (draw(np.full(1000, 1e-8), rng) == 1).all()
        assert (draw(counts.rates(np.full(10, -1e4)), rng) == 1).all()
        assert (draw(counts.rates(np.full(10, 1e4)), rng) > MAX_COUNT).all()


def test_log_probabilities_match_scipy():
    y, rate = (grid.ravel() for grid in np.meshgrid([1, 2, 7, 30_000], [1e-6, 0.3, 5, 31_000]))
    poisson, spread = stats.poisson(rate), negative_binomial(rate, 0.4)
    assert counts.log_truncated_poisson(y, np.log(rate)) == pytest.approx(
        poisson.logpmf(y) - poisson.logsf(0), abs=1e-8
    )
    assert counts.log_truncated_negative_binomial(y, np.log(rate), 0.4) == pytest.approx(
        spread.logpmf(y) - spread.logsf(0),
        abs=1e-8,
        rel=1e-10,  # SciPy rounds 1 - p at the smallest rate
    )
    inflated = np.exp(counts.log_inflated_poisson(y - 1, np.log(rate), 0.3))
    assert inflated == pytest.approx(0.3 * poisson.pmf(y - 1) + 0.7 * (y == 1))


@pytest.mark.parametrize(("y", "log_rate", "sd"), [(0, -3, 0.01), (0, 1, 2), (4, 0, 0.5), (900, 5, 1)])
def test_poisson_lognormal_matches_numerical_integration(y, log_rate, sd):
    def integrand(effect):
        return stats.poisson.pmf(y, np.exp(log_rate + effect)) * stats.norm.pdf(effect, scale=sd)

    effects = np.linspace(-9 * sd, 9 * sd, 20_001)
    expected = np.log(integrate.simpson(integrand(effects), x=effects))
    assert counts.log_poisson_lognormal(np.array([y]), np.array([log_rate]), sd) == pytest.approx(
        expected, abs=1e-4
    )
