import numpy as np
import pytest
from scipy import integrate, stats

from countlab.measures.performance import Estimates, measure

NAMES = ("recovery_slope", "recovery_correlation", "extreme_coverage")
Z = stats.norm.ppf(0.975)


def conjugate(rng, shrinkage, replicates, units):
    """Standard normal truths and their exact posteriors. A replicate's units share half of their noise."""
    truth = rng.standard_normal((replicates, units))
    noise = (rng.standard_normal((replicates, 1)) + rng.standard_normal(truth.shape)) / np.sqrt(2)
    mean, sd = shrinkage * (truth + noise * np.sqrt(1 / shrinkage - 1)), np.sqrt(1 - shrinkage)
    return Estimates(truth, mean, sd, mean - Z * sd, mean + Z * sd)


def exact(shrinkage):
    def covered(truth):
        error = stats.norm((shrinkage - 1) * truth, np.sqrt(shrinkage * (1 - shrinkage)))
        return np.diff(error.cdf(np.array([-Z, Z]) * np.sqrt(1 - shrinkage)))[0] * stats.norm.pdf(truth)

    return shrinkage, np.sqrt(shrinkage), integrate.quad(covered, stats.norm.ppf(0.95), 9)[0] / 0.05


def recovery(estimates):
    return {row.measure: row for row in measure(estimates) if row.measure in NAMES}


@pytest.mark.parametrize(("shrinkage", "replicates", "units"), [(0.45, 100, 20), (0.1, 1000, 1)])
def test_the_measures_have_their_closed_forms_and_their_spread_as_their_error(shrinkage, replicates, units):
    rng, studies = np.random.default_rng(1), 400
    found = [recovery(conjugate(rng, shrinkage, replicates, units)) for _ in range(studies)]
    for name, value in zip(NAMES, exact(shrinkage), strict=True):
        estimate, mcse = np.array([study[name][1:3] for study in found]).T
        assert estimate.mean() == pytest.approx(value, abs=4 * estimate.std() / np.sqrt(studies)), name
        assert mcse.mean() == pytest.approx(estimate.std(), rel=3 / np.sqrt(2 * studies)), name


def test_one_study_matches_least_squares_on_all_units():
    estimates = conjugate(np.random.default_rng(2), 0.5, 30, 10)
    truth, mean = estimates.truth.ravel(), estimates.mean.ravel()
    line, farthest = stats.linregress(truth, mean), np.argsort(-np.abs(truth - truth.mean()))[:30]
    covered = np.abs(mean - truth)[farthest] <= Z * estimates.sd
    found = recovery(estimates)
    assert [found[name].estimate for name in NAMES] == pytest.approx(
        [line.slope, line.rvalue, covered.mean()]
    )
    assert {row.n for row in found.values()} == {30}


def test_truths_that_are_the_same_in_every_replicate_have_a_fixed_extreme_tenth():
    truth = np.tile([*np.zeros(8), 1, 5], (200, 1))
    covered = np.random.default_rng(3).random(truth.shape) < np.where(truth == 5, 0.6, 1)
    row = recovery(Estimates(truth, truth, 1, truth - 1, np.where(covered, truth + 1, truth - 0.5)))[NAMES[2]]
    share = covered[:, -1].mean()
    assert row[1:] == pytest.approx((share, np.sqrt(share * (1 - share) / 200), 200))


def test_what_is_undefined_is_left_out():
    noise = np.random.default_rng(4).standard_normal(50)
    assert not recovery(Estimates(2 + 1e-14 * noise, noise, 1, noise - 2, noise + 2))
    assert set(recovery(Estimates(noise, 0, np.nan, np.nan, np.nan))) == {"recovery_slope"}
    assert set(recovery(Estimates(noise, noise, 1, noise - 2, noise + 2, by_median=True))) == {NAMES[2]}
