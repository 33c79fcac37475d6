import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from tests.studies import run_here

TREATED = {"distribution": "bernoulli", "per": "cluster", "balanced": True}
RNG = np.random.default_rng(1)
TABLE = pd.DataFrame({"site": np.repeat(range(10), 12), "kind": list("abc") * 40, "x": RNG.normal(size=120)})
TABLE["treated"] = TABLE["site"] % 2
TABLE["y"] = RNG.negative_binomial(3, 3 / (3 + np.exp(1 + RNG.normal(0, 0.5, 10)[TABLE["site"]])))


def ml(formula, **options):
    return countlab.fit("negbinomial", TABLE, formula, estimator="ml", **options)


def test_a_term_is_tested_after_all_that_do_not_contain_it():
    found = ml("y ~ kind * x + (1 | site)").tests("lrt")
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


def test_a_z_test_on_few_groups_is_pointed_out():
    assert "df='between_within'" in str(ml("y ~ treated + (1 | site)"))
    assert "few groups" not in str(ml("y ~ treated + (1 | site)", df="between_within")) + str(
        ml("y ~ x + (1 | site)")
    )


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
            "bootstrap": {"estimator": "ml", "test": "bootstrap", "resamples": 50},
            "lrt": {"estimator": "ml", "test": "lrt"},
        },
    }
    p_values = run_here(tmp_path, **study, replicates=1500)[0].estimates.dropna(subset="p_value")
    p_values = p_values.query("parameter == 'test[treated]'").groupby("method")["p_value"]
    # With 50 resamples, a test that is exact has p <= 3 / 51 just that often.
    rates = p_values.agg(lambda each: (each < 3.01 / 51).mean()) - 3 / 51
    assert abs(rates["bootstrap"]) < 0.02 < rates["lrt"]
