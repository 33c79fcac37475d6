"""`solve` by maximum likelihood, against published formulas for a size."""

import numpy as np
import pytest
from scipy import integrate, stats

from countlab.report import words
from countlab.report.solve.answers import answers
from countlab.report.solve.costs import cheapest
from countlab.report.study import write_study_report
from tests.studies import run_here

Z = stats.norm.ppf([0.975, 0.8])
RATES, ALPHA = np.array([1.2, 0.84]), 1.25
HALF = {"distribution": "bernoulli", "per": "unit", "balanced": True}


def study(between, years=1, replicates=8000, **changes):
    covariates = {
        "treated": HALF,
        "leaves": {"distribution": "exponential", "mean": 1.5},
        "years": {"value": str(years)},
    }
    return {
        "model": "negbinomial",
        "formula": "y ~ treated + offset(log(years))",
        "replicates": replicates,
        "design": {"factors": {"unit": 10}, "covariates": covariates},
        "truth": {"b": np.log([RATES[0], RATES[1] / RATES[0]]).tolist(), "alpha": ALPHA},
        "methods": {"ml": {"estimator": "ml"}},
        "solve": {"vary": "design.factors.unit", "between": between, "parameter": "b[treated]", "power": 0.8},
    } | changes


def check(folder, keys, expected, within):
    found = run_here(folder, **keys)[0].solutions["value"].item()
    print(f"countlab {found}, the formula {expected:.1f}")
    assert found == pytest.approx(expected, rel=within)


@pytest.mark.slow
def test_two_arms_with_fixed_follow_up_need_zhu_and_lakkiss_size(tmp_path):
    variance = (1 / RATES + 1 / ALPHA).sum()  # their second approach, with the true rates
    check(tmp_path, study([100, 1500]), 2 * Z.sum() ** 2 * variance / np.log(0.7) ** 2, 0.05)


@pytest.mark.slow
def test_exponential_drop_out_needs_the_size_of_the_expected_information(tmp_path):
    def information(rate):
        def at(time):
            return rate * time / (1 + rate * time / ALPHA)

        return integrate.quad(lambda t: at(t) * stats.expon.pdf(t, scale=1.5), 0, 1)[0] + at(1) * np.exp(
            -1 / 1.5
        )

    expected = 2 * Z.sum() ** 2 * sum(1 / information(rate) for rate in RATES) / np.log(0.7) ** 2
    check(tmp_path, study([100, 1500], "pmin(leaves, 1)", 4000), expected, 0.1)


@pytest.mark.slow
def test_cluster_rates_with_a_t_test_need_hayes_and_bennetts_size(tmp_path):
    years, k = 20, 0.25  # for each cluster, and the coefficient of variation of the true rates
    sd = np.sqrt(np.log1p(k**2))
    keys = study(
        [8, 100], years, 4000, model="poisson", formula="y ~ treated + offset(log(years)) + (1 | unit)"
    )
    keys["truth"] = {"b": [float(np.log(RATES[0]) - sd**2 / 2), float(np.log(0.7))], "sigma": [float(sd)]}
    keys["methods"] = {"ml": {"estimator": "ml", "df": "between_within"}}
    each_arm = 1 + Z.sum() ** 2 * (RATES.sum() / years + k**2 * (RATES**2).sum()) / np.diff(RATES)[0] ** 2
    check(tmp_path, keys, 2 * each_arm, 0.1)


def test_a_size_that_is_bought_with_false_positives_is_withheld_and_another_is_costed(tmp_path):
    keys = study([4, 200], replicates=400, tests=["treated"], labels={"design.factors.unit": "patients"})
    keys["methods"] |= {"naive": {"estimator": "ml", "model": "poisson"}}
    keys["grid"] = {"design.covariates.years.value": ["2", "12"]}
    keys["truth"] |= {"b": [0.2, -0.7]}
    keys["solve"] |= {"parameter": "test[treated]", "cost": "50 + 3 * unit + rows"}
    results = run_here(tmp_path, **keys)[0]
    table = results.solutions
    assert table["value"].isna().tolist() == (table["method"] == "naive").tolist()
    np.testing.assert_array_equal(table["cost"], 50 + 4 * table["value"])
    rates = table.groupby("method")["false_positives"]
    assert rates.max()["ml"] < 0.15 < rates.min()["naive"]
    with words.using(results.study.labels):
        sound, bold, *_ = answers(results)
        assert "of true nulls" in bold.headline and "of true nulls" not in sound.headline
        assert "“methods.naive: {estimator: ml}”" in bold.text
        assert "12" in cheapest(results)[0].headline
    write_study_report(results.folder, tmp_path / "report")
    page = (tmp_path / "report" / "index.html").read_text(encoding="utf-8")
    assert "in each arm" in page and "rate ratio of 0.50" in page and "design.factors" not in page
