"""A model whose dispersion is at its limit has the simpler model's errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from tests.references import DATA

FAULTS = DATA / "faults"


def errors(model, table, formula, **options):
    return countlab.fit(model, table, formula, estimator="ml", ci="wald", **options).summary("b")["se"]


def test_a_negative_binomial_at_its_limit_has_the_poissons_errors():
    table, formula = FAULTS / "at_the_limit.csv", "y ~ trt + x + (1 | g)"
    found = errors("negbinomial", table, formula, quadrature=1)
    np.testing.assert_allclose(found, errors("poisson", table, formula, quadrature=1), rtol=1e-3)
    assert found["b[Intercept]"] == pytest.approx(0.488, abs=0.001)


@pytest.mark.parametrize("order", range(5))
def test_a_beta_binomial_at_its_limit_has_the_binomials_errors_in_any_order(order):
    table = pd.read_csv(FAULTS / "row_order.csv").sample(frac=1, random_state=order)
    found = errors("betabinomial", table, "cbind(y, n - y) ~ x + f + (1 + x | g)")
    assert found["b[x]"] == pytest.approx(0.179, abs=0.001)


def test_an_arm_at_the_limit_is_named_and_tested_by_the_likelihood_ratio():
    given = "negbinomial", FAULTS / "dispersion_formula.csv", "y ~ arm"
    fit, common = (
        countlab.fit(*given, dispersion="~ arm", estimator="ml"),
        countlab.fit(*given, estimator="ml"),
    )
    assert fit.singular and "in level 'a' of arm is at its limit" in fit.verdict
    p_value = fit.summary("dispersion_b")["p_value"].iloc[1]
    assert p_value == pytest.approx(stats.chi2.sf(2 * (fit.loglik - common.loglik), 1), abs=1e-3)
    assert p_value == pytest.approx(0.64, abs=0.005)


def test_the_baseline_of_a_dispersion_formula_changes_no_error():
    table = pd.read_csv(FAULTS / "baseline.csv")
    levels = sorted(set(table["f"]))
    for order in (np.roll(levels, k) for k in range(len(levels))):
        recoded = table.assign(f=pd.Categorical(table["f"], order))
        assert errors("negbinomial", recoded, "y ~ x + f", dispersion="~ f")["b[x]"] == pytest.approx(
            0.52, abs=0.005
        )
