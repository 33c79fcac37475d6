"""Firth's method maximises its penalised likelihood, also with coefficients held."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests.estimators.clustered import COUNTS, SHARES, TABLE, X, fit, in_r, moments


def test_a_saturated_table_gets_a_half_in_each_cell():
    table = pd.DataFrame({"treated": [0, 1], "s": [4, 0], "n": [10, 12]})
    odds = fit("binomial", "cbind(s, n - s) ~ treated", table, "firth").summary()["estimate"].cumsum()
    np.testing.assert_allclose(np.exp(odds), [4.5 / 6.5, 0.5 / 12.5], rtol=1e-5)
    rates = fit("poisson", "s ~ treated + offset(log(n))", table, "firth").summary()["estimate"].cumsum()
    np.testing.assert_allclose(np.exp(rates), [0.45, 0.5 / 12], rtol=1e-5)
    assert "Firth's method (estimator='firth')" in fit("poisson", "s ~ treated", table).verdict


@pytest.mark.parametrize(("model", "formula"), [("poisson", COUNTS), ("binomial", SHARES)])
def test_its_tests_and_profiles_keep_the_whole_models_penalty(model, formula):
    def loss(b):
        y, mean, variance = moments(model, np.array(b))
        rows = stats.poisson(mean) if model == "poisson" else stats.binom(TABLE["n"], mean / TABLE["n"])
        return -rows.logpmf(y).sum() - np.linalg.slogdet(X.T * variance @ X)[1] / 2

    found = fit(model, formula, estimator="firth", ci="profile", test="lrt")
    b = found.summary()["estimate"].to_numpy()
    np.testing.assert_allclose(optimize.approx_fprime(b, loss, 1e-7), 0, atol=1e-3)

    def statistic(value):
        return 2 * (optimize.minimize(lambda free: loss([free[0], value, free[1]]), b[[0, 2]]).fun - loss(b))

    assert found.tests().at["treated", "statistic"] == pytest.approx(statistic(0), abs=1e-5)
    assert statistic(found.summary().at["b[treated]", "upper"]) == pytest.approx(3.8415, rel=1e-3)


def test_a_ratio_that_is_one_coefficient_has_its_profile_interval():
    found = fit("poisson", COUNTS, TABLE.assign(y=TABLE["y"] * TABLE["treated"]), "firth", ci="profile")
    ends = np.exp(found.summary(interval=0.9).loc["b[treated]", ["lower", "upper"]])
    ratio = found.contrasts("treated", interval=0.9).loc[0, ["ratio_lower", "ratio_upper"]]
    np.testing.assert_allclose(ratio.astype(float), ends, rtol=1e-5)


def test_it_always_finds_finite_estimates_and_ends_on_small_separated_data():
    rng = np.random.default_rng(0)
    for model in ["binomial", "poisson"] * 20:
        rows = rng.integers(5, 25)
        table = pd.DataFrame({"x": 2000 + rng.standard_t(3, rows), "z": np.arange(rows) % 2})
        table["y"] = (table["x"] - 2000 + rng.normal(0, 0.3, rows) > rng.uniform(0, 3)) * table["z"]
        found = fit(model, "y ~ x + z", table, "firth", ci="profile", test="lrt")
        assert found.converged and np.isfinite(found.summary()).all(axis=None), table
        assert found.tests()["p_value"].notna().all()


@pytest.mark.r(brglm2="0.9")
def test_brglm2_agrees(tmp_path):
    cases = [("poisson", COUNTS), ("binomial", SHARES), ("binomial", "I(ill * treated) ~ treated + x")]
    tables = (
        f"coef(summary(glm({formula}, {model}, d, method = 'brglmFit')))[, 1:2]" for model, formula in cases
    )
    ours = pd.concat([fit(*case, estimator="firth").summary()[["estimate", "se"]] for case in cases])
    np.testing.assert_allclose(ours, in_r(tmp_path, ["brglm2"], f"rbind({', '.join(tables)})"), atol=1e-4)
