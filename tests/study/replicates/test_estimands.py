import statistics
from dataclasses import replace

import numpy as np
import pytest

from countlab.errors import InputError
from countlab.fits.population import Population
from countlab.models.registry import get_model
from countlab.study.replicates.estimands import check_estimands, derive
from tests.designs import make_design, simulate
from tests.studies import run_here

MODEL = get_model("ztp")
DESIGN = make_design(MODEL, [2000] * 3)
DATA, TRUTH = simulate(MODEL, DESIGN, Sigma=[[0.25, 0.05], [0.05, 0.04]])
EXPECTED = {
    "exp(mu_beta[x1])": np.exp(0.5),
    "corr(Sigma[Intercept,x1])": 0.5,
    "sqrt(Sigma[x1, x1])": 0.2,
    "-mu_beta[x1]^2 * 4 + 1e-1": -0.9,
    "max(beta - mu_beta)": (TRUTH["beta"] - [1, 0.5]).max(),
    "mean(beta[Intercept])": TRUTH["beta"][:, 0].mean(),
    "sd(beta[x1]) / mu_beta[x1]": 2 * statistics.stdev(TRUTH["beta"][:, 1]),
    "logit(expit(mean(mu_beta * mu_beta[x1])))": 0.375,
}


@pytest.mark.parametrize(("text", "value"), EXPECTED.items())
def test_truths_and_draws_give_the_same_values(text, value):
    check_estimands({"q": text}, Population(MODEL, DESIGN, None))
    assert derive({"q": text}, TRUTH, DESIGN, MODEL)["q"] == pytest.approx(value)
    draws = {name: np.broadcast_to(array, (2, 3, *array.shape)) for name, array in TRUTH.items()}
    np.testing.assert_allclose(
        derive({"q": text}, draws, DESIGN, MODEL, 2)["q"], np.full((2, 3), value), strict=True
    )


def test_the_mean_count_is_that_of_the_data():
    found = derive({"m": "mean_count()"}, TRUTH, DESIGN, MODEL)["m"]
    assert found == pytest.approx(DATA.y.mean(), abs=4 * np.sqrt(found / DESIGN.rows))


def test_a_label_need_not_be_python():
    design = replace(DESIGN, coefs=("Intercept", "C(a b)[T.x^2]"))
    assert derive({"q": "2 * mu_beta[C(a b)[T.x^2]]"}, TRUTH, design, MODEL) == {"q": 1}


def test_what_a_method_does_not_estimate_is_left_out():
    estimands = {"a": "mu_beta[x1]", "b": "mu_beta[Intercept]", "c": "Sigma[x1, x1]", "d": "mean_count()"}
    assert derive(estimands, {"mu_beta": np.array([np.nan, 2])}, DESIGN, MODEL) == {"a": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('notes.txt')", "no function 'open'"),
        ("mu_beta.sum()", "no function"),
        ("(lambda: 1)()", "Cannot read"),
        ("'text'", "where a number is needed"),
        ("exp(mu_bta[x1])", "Did you mean 'mu_beta'"),
        ("mu_beta[x2]", r"Did you mean 'mu_beta\[x1\]'"),
        ("mu_beta", "not one number"),
        ("mu_beta[x1", "never closed"),
        ("exp(1, 2)", "one argument"),
        ("corr(mu_beta[x1])", "entry of a covariance"),
        ("corr(Sigma)", "entry of a covariance"),
        ("sum(beta + Sigma)", "different shapes"),
        ("sd(mu_beta[x1])", "spread of several entries"),
        ("beta[x1]", "not one number"),
        ("mean(beta[x2])", r"Did you mean 'beta\[x1\]'"),
        ("1 +", "Cannot read"),
        ("1+" * 300 + "1", "limit of 500"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(InputError, match=f"estimands.q: .*{message}"):
        check_estimands({"q": text}, Population(MODEL, DESIGN, None))


def test_the_longest_nesting_and_huge_powers_are_harmless():
    check_estimands({"a": "-" * 150 + "1", "b": "9^9^9^9", "c": "9" * 499}, Population(MODEL, DESIGN, None))


def test_an_estimand_may_have_the_name_of_a_parameter_that_only_a_method_has(tmp_path):
    names = ["alpha", "rho", "sigma"]
    wide = {"estimator": "ml", "model": "negbinomial", "formula": "y ~ center(x) + (1 | g)"}
    results, _ = run_here(
        tmp_path,
        model="poisson",
        formula="y ~ x",
        design={"factors": {"g": 8}, "observations": 5, "covariates": {"x": "normal"}},
        truth={"b": [1, 0.3]},
        replicates=2,
        mcmc=None,
        estimands=dict.fromkeys([*names, "ratio"], "exp(b[x])"),
        methods={"wide": wide},
    )
    estimates = results.estimates.pivot(index="replicate", columns="parameter", values="mean")
    assert "alpha (own)" in estimates
    for name in names:
        assert list(estimates[name]) == list(estimates["ratio"])
