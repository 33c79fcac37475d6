"""An estimator is one file and one line of the registry, and its one covariance reaches every result."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab.estimators.registry import ESTIMATORS
from countlab.formula.frames import to_frame
from countlab.report.study import write_study_report
from tests.formula_studies import TREATED
from tests.studies import run_here

TABLE = pd.DataFrame({"y": [3, 5, 4, 9, 12, 7, 10, 2], "arm": list("aaabbbba")})
Z = stats.norm.ppf(0.975)


@pytest.fixture(autouse=True)
def register(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "toy", "tests.estimators.toy")


def by_hand(counts):
    """An arm's weighted mean of the logs, and its standard error."""
    weights = np.asarray(counts) + 0.5
    return np.average(np.log(weights), weights=weights), weights.sum() ** -0.5


def test_it_fits_gives_means_and_is_saved_and_loaded(tmp_path):
    fresh = countlab.fit("poisson", TABLE, "y ~ arm", estimator="toy", seed=1)
    fresh.save(tmp_path / "fit.nc")
    (a, se_a), (b, se_b) = (by_hand(TABLE["y"][TABLE["arm"] == arm]) for arm in "ab")
    for fit in (fresh, countlab.load(tmp_path / "fit.nc")):
        assert fit.estimator == "toy" and "by weighted logs" in str(fit)
        assert fit.summary().iloc[1][["estimate", "se"]].tolist() == pytest.approx(
            [b - a, np.hypot(se_a, se_b)]
        )
        assert fit.tests().at["arm", "statistic"] == pytest.approx((b - a) ** 2 / (se_a**2 + se_b**2))
        np.testing.assert_allclose(fit.means("arm")["upper"], np.exp([a + Z * se_a, b + Z * se_b]), rtol=1e-5)
    assert "weighted logs" in fresh.report()


def test_the_command_takes_it_and_refuses_what_it_lacks(command):
    TABLE.to_csv("counts.csv", index=False)
    arguments = "counts.csv", "--formula", "y ~ arm", "--estimator", "toy"
    code, output, _ = command(
        "fit", "poisson", *arguments, "--means", "arm", "--test", "wald", "-o", "fit.nc"
    )
    assert code == 0 and "by weighted logs" in output and "Expected counts by arm" in output
    assert command("init", "--from", "fit.nc")[0] == 0
    assert "goes with 'poisson'" in command("fit", "negbinomial", *arguments)[2]
    assert "has no test 'lrt'" in command("fit", "poisson", *arguments, "--test", "lrt")[2]


def test_a_study_runs_it_and_reports_it(tmp_path):
    results, _ = run_here(
        tmp_path,
        model="poisson",
        formula="y ~ treated",
        design={"factors": {"site": 6}, "observations": 3, "covariates": {"treated": TREATED}},
        truth={"b": [2, 0.5]},
        tests=["treated"],
        estimands={"ratio": "exp(b[treated])"},
        methods={"logs": {"estimator": "toy"}},
    )
    table = to_frame(results.data(replicate=2)[0], True)
    (a, se_a), (b, se_b) = (by_hand(table["y"][table["treated"] == arm]) for arm in (0, 1))
    rows = results.estimates.query("replicate == 2").set_index("parameter")
    assert rows.at["ratio", "upper"] == pytest.approx(np.exp(b - a + Z * np.hypot(se_a, se_b)))
    assert rows.at["test[treated]", "p_value"] == pytest.approx(
        2 * stats.norm.sf(abs(b - a) / np.hypot(se_a, se_b))
    )
    write_study_report(results.folder, tmp_path / "report")
    assert "by weighted logs" in (tmp_path / "report" / "index.html").read_text(encoding="utf-8")


def test_a_sandwich_reaches_the_summary_the_tests_and_the_means():
    fit = countlab.fit("poisson", TABLE, "y ~ arm", estimator="linear", se="CR0", df="none")
    arms = TABLE.groupby("arm")["y"]
    variances = arms.var(ddof=0) / arms.size()
    assert fit.summary()["se"].iloc[1] == pytest.approx(variances.sum() ** 0.5)
    assert fit.tests()["statistic"].item() == pytest.approx(
        np.diff(arms.mean()).item() ** 2 / variances.sum()
    )
    np.testing.assert_allclose(fit.means("arm")["upper"], arms.mean() + Z * variances**0.5, rtol=1e-5)
