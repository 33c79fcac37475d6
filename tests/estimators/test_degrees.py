"""Between-within degrees of freedom follow what the columns span."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from tests.references import DATA

FAULTS = DATA / "faults"


def denominators(table, formula):
    return countlab.fit("poisson", table, formula, estimator="ml").tests()["df_denominator"].tolist()


def test_six_groups_get_a_t_test_unasked():
    fit = countlab.fit("poisson", FAULTS / "six_groups.csv", "y ~ t + (1 | g)", estimator="ml")
    row = fit.summary().loc["b[t]"]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["estimate"] / row["se"]), 4))
    assert row["p_value"] == pytest.approx(fit.tests()["p_value"].item())
    assert fit.tests(df="none")["p_value"].item() == pytest.approx(0.018, abs=0.001)


@pytest.mark.parametrize("fixed", ["trt * t", "trt * center(t)", "trt * I(2 * t + 2000)"])
@pytest.mark.parametrize("varying", ["(t | site)", "(center(t) | site)", "(1 | site) + (0 + t | site)"])
def test_an_interaction_with_a_varying_slope_rests_on_the_sites(fixed, varying):
    assert denominators(FAULTS / "slopes.csv", f"y ~ {fixed} + {varying}") == [4, 4, 4]


def test_each_term_rests_on_the_grouping_within_which_it_is_constant():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"plot": np.repeat(range(18), 4), "x": rng.normal(size=72), "y": rng.poisson(5, 72)})
    table = table.assign(site=table["plot"] // 3, burnt=table["plot"] // 3 % 2, fenced=table["plot"] % 3 == 0)
    formula = "y ~ burnt + fenced + x + (1 | site) + (1 | plot)"
    assert denominators(table, formula) == [6 - 2, 18 - 3, 72 - 4]


def test_two_groups_in_two_arms_give_no_test_of_the_arms():
    table = pd.DataFrame(
        {"g": np.repeat([0, 1], 8), "x": range(16), "y": [3, 5, 2, 4] * 2 + [9, 12, 8, 11] * 2}
    )
    fit = countlab.fit("poisson", table.assign(t=table["g"]), "y ~ t + x + (1 | g)", estimator="ml")
    assert fit.summary().loc["b[t]", ["lower", "upper", "p_value"]].isna().all()
    assert fit.tests()["p_value"].isna().tolist() == [True, False]
    assert "There is no interval or test for" in str(fit)
