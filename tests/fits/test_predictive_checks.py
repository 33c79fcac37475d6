import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.fits.predictive_checks import predictive_checks
from tests.references import DATA


def fit(counts):
    return countlab.fit("zip", {"y": counts}, "y ~ 1", draws=100, seed=1, check=False)


def test_the_right_model_passes_and_overdispersion_fails():
    rng = np.random.default_rng(1)
    present = rng.random(500) < 0.7
    assert set(fit(present * rng.poisson(4, 500)).predictive_checks()["verdict"]) == {"pass"}
    counts = present * rng.negative_binomial(1, 0.2, 500)
    table = fit(counts).predictive_checks()
    assert table["verdict"].to_dict() == {"share of zeros": "pass", "dispersion": "fail", "maximum": "fail"}
    assert table["observed"].tolist() == pytest.approx(
        [np.mean(counts == 0), counts.var() / counts.mean(), counts.max()]
    )


@pytest.mark.parametrize("rate", [0, 3, 30_000])
def test_the_rootogram_counts_every_row_in_few_bins(rate):
    counts = np.random.default_rng(1).poisson(rate, 50)
    checks = predictive_checks(fit(counts)._fitted)
    assert len(checks.edges) <= 61
    assert checks.frequencies[0].tolist() == np.histogram(counts, [*checks.edges, np.inf])[0].tolist()
    assert set(checks.frequencies.sum(axis=1)) == {50}


def test_binary_rows_have_checks_and_a_picture_of_their_own():
    def binary(table, **options):
        return countlab.fit("binomial", table, "y ~ x + (1 | g)", estimator="ml", check=False, **options)

    table = pd.read_csv(DATA / "faults" / "binary_pairs.csv")
    right = binary(table)
    checks = right.predictive_checks()
    alike = (table.groupby("g").y.nunique() == 1).mean()
    assert checks["observed"].to_dict() == pytest.approx(
        {"share of successes": table.y.mean(), "share of g with one outcome": alike}
    )
    assert set(checks["verdict"]) == {"pass"}
    assert sorted(predictive_checks(right._fitted).shares[0]) == sorted(table.groupby("x").y.mean())
    assert {"calibration", "rootogram"} & set(right.figures()) == {"calibration"}
    assert "the model may yet be right" in binary(table, quadrature=1).report()
    one_winner = binary(table.assign(y=(table.g + table.x) % 2))
    assert one_winner.predictive_checks()["verdict"].tolist() == ["pass", "fail"]
