"""Means and predictions by ml are held to exact integration, and to the summary's own intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import countlab
from countlab.api.estimated import EstimatedFit

pytestmark = pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
SPARSE = [[0] * 8 + [1, 30, 0, 5], [0] * 6 + [1, 2, 3, 5, 8, 12]]
ENDS = ["mean_lower", "mean_upper"]


def ml(model, table, formula, **options):
    return countlab.fit(model, table, formula, estimator="ml", check=False, seed=1, **options)


def sites(rates):
    return pd.DataFrame(
        {"site": np.repeat(range(len(rates)), 4), "t": ["c", "t"] * 2 * len(rates), "y": np.repeat(rates, 4)}
    )


def given_the_data(fit, rate):
    """Return a grid of a site's means and their probabilities, given four counts at this rate."""
    b, _, sd = fit.summary()["estimate"]
    effects = np.linspace(-10, 4, 50_001)
    means = np.exp(b + sd * effects)
    weights = np.exp(stats.norm.logpdf(effects) + 4 * stats.poisson.logpmf(rate, means))
    return means, weights / weights.sum()


@pytest.mark.parametrize("quadrature", [1, 100])
@pytest.mark.parametrize("rates", SPARSE)
def test_the_means_of_sparse_sites_are_those_of_exact_integration(rates, quadrature):
    fit = ml("poisson", sites(rates), "y ~ t + (1 | site)", quadrature=quadrature)
    exact = [np.dot(*given_the_data(fit, rate)) for rate in rates]
    np.testing.assert_allclose(fit.means("site")["mean"], exact, rtol=1e-3)
    np.testing.assert_allclose(fit.means("t")["mean"], np.mean(exact), rtol=1e-4)
    np.testing.assert_allclose(fit.means("t")["mean"], np.mean(rates), rtol=0.01)


@pytest.mark.parametrize("rates", SPARSE)
def test_a_site_of_zeros_has_the_limits_of_exact_integration(rates):
    fit = ml("poisson", sites(rates), "y ~ t + (1 | site)", df="none")
    means, weights = given_the_data(fit, 0)
    upper = means[np.searchsorted(weights.cumsum(), 0.975)]
    row = {"t": ["c"], "site": [0]}
    found = fit.predict(row).iloc[0]
    # The reference takes the estimates as known, and countlab does not.
    assert found["mean_upper"] == pytest.approx(upper, rel=0.15)
    assert fit.means("site")["upper"][0] == pytest.approx(upper, rel=0.15)
    assert found["upper"] == np.searchsorted(stats.poisson.cdf([[0], [1], [2]], means) @ weights, 0.975)


@pytest.mark.parametrize("terms", ["(1 | site) + (1 | plot)", "(1 | site/plot)", "(x | site)", "(x || site)"])
def test_sparse_sites_with_further_terms_stay_near_their_data(terms):
    rng = np.random.default_rng(0)
    site, plot, x = np.repeat(range(16), 6), np.tile([0, 0, 1, 1, 2, 2], 16), rng.normal(size=48).repeat(2)
    effects = rng.normal(0, 0.5, (16, 3))[site, plot] + plot / 2 + rng.normal(0, 0.4, 16)[site] * x
    y = rng.poisson(np.r_[np.zeros(9), 1:8][site] * np.exp(effects))
    table = {"y": y, "site": site, "plot": plot, "x": x, "t": ["c", "t"] * 48}
    fit = ml("poisson", table, f"y ~ t + {terms}")
    # With exact integration, the likelihood equations make the means those of the data.
    np.testing.assert_allclose(fit.means("t")["mean"], y.reshape(-1, 2).mean(axis=0), rtol=0.003)
    # Six zeros rule out a mean over 0.6 whatever the other sites say, and a plot can differ a little.
    found = fit.predict({"site": [0], "plot": [1], "x": [0], "t": ["c"]}).iloc[0]
    assert found["mean_upper"] < 1 and found["upper"] <= 1


def test_a_slope_whose_sd_is_zero_leaves_the_simpler_models_predictions():
    table = sites([2, 3, 5, 8, 4, 12]).assign(year=[2000, 2001, 2002, 2003] * 6)
    fits = [ml("poisson", table, f"y ~ year + {term}") for term in ("(year || site)", "(1 | site)")]
    assert fits[0].singular and fits[0].loglik == pytest.approx(fits[1].loglik)
    first, second = (fit.predict({"year": [2002], "site": ["new"]})[ENDS] for fit in fits)
    np.testing.assert_allclose(first, second, rtol=0.15)  # The two have different random draws.


def test_a_dispersion_at_its_limit_stays_there_in_the_draws():
    fit = ml("negbinomial", {"y": [99, 100, 101, 100]}, "y ~ 1")
    assert np.ptp(fit._fitted.pooled_draws["alpha"]) == 0


def test_what_depends_on_one_coefficient_has_its_profile_interval():
    y, arm = np.array([0, 0, 1, 2, 3, 2, 1, 4, 0, 2, 5, 3, 6, 0, 4, 2]), np.repeat(["a", "b"], 8)
    fit = ml("zero_inflated_poisson", {"y": y, "arm": arm}, "y ~ arm", ci="profile", df="none")
    lower, upper = 1 / (1 + np.exp(-fit.summary().loc["zero_b[Intercept]", ["lower", "upper"]]))
    assert f"({lower:#.2g} to {upper:#.2g})" in str(fit)
    ratio = fit.contrasts("arm", interval=0.9)[["ratio_lower", "ratio_upper"]].iloc[0]
    np.testing.assert_allclose(ratio, fit.rate_ratios(interval=0.9).iloc[1, 1:], rtol=1e-4)

    def excess(mean):
        return 2 * np.diff(stats.poisson.logpmf(y[:8].sum(), [8 * mean, y[:8].sum()]))[0] - 1.959964**2

    fit = ml("poisson", {"y": y, "arm": arm}, "y ~ arm", ci="profile", df="none")
    ends = [optimize.brentq(excess, y[:8].mean(), end) for end in (0.1, 10)]
    np.testing.assert_allclose(fit.means("arm").loc[0, ["lower", "upper"]].astype(float), ends, rtol=1e-3)
    np.testing.assert_allclose(fit.predict({"arm": ["a"]})[ENDS].iloc[0], ends, rtol=1e-3)


def test_a_stalled_search_gives_no_intervals():
    source = ml("poisson", sites(SPARSE[1]), "y ~ t + (1 | site)")._estimated
    inference = replace(source.inference, estimates=replace(source.estimates, stalled=True))
    fit = EstimatedFit(replace(source, inference=inference, _tables={}))
    for table in (fit.means("t"), fit.means("site"), fit.contrasts("t"), fit.predict(), fit.effects()):
        assert table.filter(regex="lower|upper").isna().all(axis=None)


def test_means_do_not_depend_on_the_columns_names():
    table = sites([2, 3, 5, 8, 4, 12]).assign(y=lambda rows: rows.y + np.arange(24) % 3)
    plain = ml("poisson", table, "y ~ t + (1 | site)").means("t")
    odd = ml("poisson", table.rename(columns={"t": "b", "site": "a:b"}), "y ~ b + (1 | `a:b`)").means("b")
    np.testing.assert_allclose(plain.iloc[:, 1:], odd.iloc[:, 1:])


def test_frequencies_count_as_repeated_rows():
    table = sites(SPARSE[1])
    counted = table.value_counts(sort=False).reset_index(name="n")
    whole = ml("poisson", table, "y ~ t + (1 | site)")
    short = ml("poisson", counted, "y | weights(n) ~ t + (1 | site)")
    pd.testing.assert_frame_equal(short.means("site"), whole.means("site"), rtol=1e-3)


@pytest.mark.parametrize("count", [4, 8])
def test_a_new_site_has_the_t_interval_of_a_typical_one_where_sites_do_not_differ(count):
    fit, row = ml("poisson", sites([6] * count), "y ~ 1 + (1 | site)"), {"site": [99]}
    margin = stats.t.ppf(0.975, count - 1) / np.sqrt(6 * 4 * count)
    for groups in ("fitted", "typical"):
        ends = fit.predict(row, groups=groups)[ENDS].iloc[0]
        # The tolerance is for 1,000 pairs of draws. Normal draws would fall short by 38% and 17%.
        np.testing.assert_allclose(np.log(ends / 6), [-margin, margin], rtol=0.12)


@pytest.mark.parametrize(("rates", "is_median"), [(SPARSE[0], True), ([2, 3, 5, 8, 4, 12], False)])
def test_a_new_sites_mean_lies_within_its_interval(rates, is_median):
    fit = ml("poisson", sites(rates), "y ~ 1 + (1 | site)")
    intercept, sd = fit.summary()["estimate"]
    found = fit.predict({"site": [99]}, interval=0.8).iloc[0]
    assert found["mean_lower"] < found["mean"] < found["mean_upper"]
    if is_median:
        assert np.exp(intercept + sd**2 / 2) > found["mean_upper"]
        assert found["mean"] == pytest.approx(np.median(fit.predict_draws({"site": [99]})["expected"]))
    else:
        assert found["mean"] == pytest.approx(np.exp(intercept + sd**2 / 2))
