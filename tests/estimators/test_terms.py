import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab.estimators.inference import infer
from countlab.estimators.options import Analysis
from countlab.estimators.solution import Refitted, Solution
from countlab.estimators.terms import TermColumns
from tests.awkward import awkward
from tests.references import DATA
from tests.studies import run_here

FAULTS = DATA / "faults"
TREATED = {"distribution": "bernoulli", "per": "cluster", "balanced": True}
RNG = np.random.default_rng(1)
TABLE = pd.DataFrame({"site": np.repeat(range(10), 12), "kind": list("abc") * 40, "x": RNG.normal(size=120)})
TABLE["treated"] = TABLE["site"] % 2
TABLE["y"] = RNG.negative_binomial(3, 3 / (3 + np.exp(1 + RNG.normal(0, 0.5, 10)[TABLE["site"]])))


def ml(formula, **options):
    return countlab.fit("negbinomial", TABLE, formula, estimator="ml", **options)


def test_a_term_is_tested_after_all_that_do_not_contain_it():
    found = ml("y ~ kind * x + (1 | site)").tests("lrt", df="none")
    full, additive, only_x = (
        ml(f"y ~ {terms} + (1 | site)").loglik for terms in ("kind * x", "kind + x", "x")
    )
    assert found["df"].to_dict() == {"kind": 2, "x": 1, "kind:x": 2}
    assert found.loc["kind", "statistic"] == pytest.approx(2 * (additive - only_x), abs=1e-5)
    assert found.loc["kind:x", "p_value"] == pytest.approx(stats.chi2.sf(2 * (full - additive), 2), abs=1e-5)


@pytest.mark.parametrize(
    ("groups", "rule", "expected"),
    [
        ("(1 | site)", "residual", [115, 115, 115]),
        ("(1 | site)", "between_within", [8, 115, 115]),
        ("(1 + x | site)", "between_within", [8, 115, 9]),
        ("(1 | site)", 7.5, [7.5, 7.5, 7.5]),
    ],
)
def test_the_denominators_degrees_of_freedom(groups, rule, expected):
    fit = ml(f"y ~ treated + kind + x + {groups}", df=rule)
    table, row = fit.tests(), fit.summary().loc["b[treated]"]
    assert table["df_denominator"].tolist() == expected
    np.testing.assert_allclose(
        table["p_value"], stats.f.sf(table["statistic"] / table["df"], table["df"], expected)
    )
    assert row["upper"] == pytest.approx(row["estimate"] + stats.t.ppf(0.975, expected[0]) * row["se"])


def test_the_bootstrap_is_seeded_and_near_the_chi_square_where_data_are_ample():
    fit = ml("y ~ x + (1 | site)", seed=3)
    p_value, by_chi_square = (fit.tests(test)["p_value"].item() for test in ("bootstrap", "lrt"))
    assert p_value == fit.tests("bootstrap")["p_value"].item()
    assert round(p_value * 1000, 6) % 1 == 0
    assert p_value == pytest.approx(by_chi_square, abs=0.06)


def test_least_squares_gives_scipys_analysis_of_variance():
    found = countlab.fit("poisson", TABLE, "log(y + 1) ~ kind", estimator="linear").tests().iloc[0]
    exact = stats.f_oneway(*(np.log1p(rows["y"]) for _, rows in TABLE.groupby("kind")))
    assert (found["statistic"] / 2, found["p_value"]) == pytest.approx(exact)


def test_shares_with_their_sizes_get_weighted_least_squares():
    fit = countlab.fit(
        "binomial", FAULTS / "share_weights.csv", "share ~ arm", weights="n", estimator="linear"
    )
    table = pd.read_csv(FAULTS / "share_weights.csv")
    means = table.groupby("arm").apply(lambda arm: np.average(arm["share"], weights=arm["n"]))
    residuals = table["share"] - means[table["arm"]].to_numpy()
    squares = table["n"] @ residuals**2
    se = np.sqrt(squares / 4 * (1 / table.groupby("arm")["n"].sum()).sum())
    assert fit.tests()["p_value"].item() == pytest.approx(2 * stats.t.sf(abs(np.ptp(means)) / se, 4))
    assert fit.tests()["p_value"].item() == pytest.approx(0.46, abs=0.005)
    assert fit.loglik == pytest.approx(
        stats.norm.logpdf(residuals, 0, np.sqrt(squares / 6 / table["n"])).sum()
    )


def test_a_term_that_others_span_has_no_test():
    table = pd.read_csv(FAULTS / "nested.csv")
    first, last = min(table["pop"]), max(table["pop"])
    for each in (table, table.replace({"pop": {first: last, last: first}})):
        fit = countlab.fit("poisson", each, "y ~ species + pop", estimator="ml")
        for test in ("lrt", "wald"):
            row = fit.tests(test).loc["species"]
            assert row["df"] == 0 and np.isnan(row["p_value"])


def test_a_smaller_fit_that_does_not_converge_gives_no_p_value():
    def refit(held, near=None):
        return Refitted(-10.0 * len(held), converged=not held)

    solution = Solution(theta=np.ones(2), covariance_factor=np.eye(2), parameter_count=2, refit=refit)
    design = ml("y ~ x")._estimated.data.design
    for test in ("lrt", "bootstrap"):
        inference = infer(solution, Analysis("ml", test=test), design, {})
        with pytest.warns(countlab.ConvergenceWarning, match="no p-value for x"):
            assert np.isnan(inference.tests({"x": TermColumns([1], [])}, None)["x"].p_value)


@pytest.mark.parametrize("number", [779, 1163])
def test_an_awkward_smaller_fit_gives_no_false_p_value(number):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = countlab.fit(**awkward(number)[1], estimator="ml", df="none", quadrature=1)
        p_value = fit.tests("lrt")["p_value"].item()
    assert np.isnan(p_value) and any("no p-value" in str(each.message) for each in caught)


def test_quasi_scales_the_errors_by_pearsons_statistic():
    row = countlab.fit("poisson", TABLE, "y ~ 1", estimator="quasi").summary().iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx(
        (np.log(TABLE.y.mean()), TABLE.y.sem() / TABLE.y.mean())
    )


def test_a_posteriors_wald_test_is_near_that_of_maximum_likelihood():
    posterior = countlab.fit("negbinomial", TABLE, "y ~ kind + x", seed=1).tests()
    np.testing.assert_allclose(posterior["p_value"], ml("y ~ kind + x").tests()["p_value"], atol=0.06)


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        ("poisson", "y ~ x", {"test": "lrt"}, "'posterior' has no test 'lrt'"),
        ("poisson", "y ~ x", {"estimator": "quasi", "test": "bootstrap"}, "no test 'bootstrap'"),
        ("poisson", "y ~ x + (1 | site)", {"estimator": "linear"}, r"no group terms.*\(1 \| site\)"),
        ("negbinomial", "y ~ x", {"estimator": "quasi"}, "goes with 'poisson' or 'binomial'"),
        ("poisson", "y ~ x", {"estimator": "ml", "priors": {"b_sd": 1}}, "priors does not apply"),
        ("poisson", "y ~ x", {"estimator": "mle"}, "Did you mean 'ml'"),
        ("poisson", "y ~ x", {"estimator": "ml", "df": -1}, "df must be"),
        ("zip", "y ~ 1", {"estimator": "ml"}, "needs a formula model"),
    ],
)
def test_a_mistake_is_named(model, formula, options, message):
    with pytest.raises(countlab.InputError, match=message):
        countlab.fit(model, TABLE, formula, **options)


@pytest.mark.slow
def test_with_eight_clusters_the_bootstrap_keeps_its_level_and_the_chi_square_does_not(tmp_path):
    study = {
        "model": "negbinomial",
        "formula": "y ~ treated + (1 | cluster)",
        "design": {"factors": {"cluster": 8}, "observations": 25, "covariates": {"treated": TREATED}},
        "truth": {"b": [0.6931, 0], "sigma": [0.25], "alpha": 1.2},
        "tests": ["treated"],
        "methods": {
            "bootstrap": {"estimator": "ml", "test": "bootstrap", "resamples": 50, "ci": "wald"},
            "lrt": {"estimator": "ml", "test": "lrt", "df": "none", "ci": "wald"},
        },
    }
    p_values = run_here(tmp_path, **study, replicates=1500)[0].estimates.dropna(subset="p_value")
    p_values = p_values.query("parameter == 'test[treated]'").groupby("method")["p_value"]
    # With 50 resamples, a test that is exact has p <= 3 / 51 just that often.
    rates = p_values.agg(lambda each: (each < 3.01 / 51).mean()) - 3 / 51
    assert abs(rates["bootstrap"]) < 0.02 < rates["lrt"]
