"""A study treats a covariate that lies far from 0, and the length of its runs, as `fit` does."""

import re

import numpy as np
import pytest

from countlab.errors import InputError
from countlab.study.definition.resolve import resolve_document
from countlab.study.sources.source import open_source
from tests.references import DATA

YEARS = {"factors": {"site": 6, "year": list(range(2011, 2021)), "trt": [0, 1]}, "observations": 1}
CALIBRATION = {
    "model": "poisson",
    "formula": "y ~ year * trt + (year | site)",
    "design": YEARS,
    "truth": "prior",
    "priors": {"intercept_sd": 0.7, "b_sd": 0.5, "sigma_mean": 0.3},
    "replicates": 20,
}
ELEVATIONS = {
    "model": "ztp",
    "formula": "y ~ elev + (1 + elev | g)",
    "data": str(DATA / "faults" / "ztp_raw.csv"),
}


def test_true_values_from_the_prior_describe_the_designs_own_years(tmp_path):
    (scenario,) = resolve_document("years", CALIBRATION, tmp_path).scenarios.values()
    source = open_source(scenario, tmp_path)
    b = np.array([source.draw(replicate)[1]["b"] for replicate in range(400)])
    coefs = dict(zip(source.layout.coefs, b.T, strict=True))
    # The arms differ by one prior sd in the middle year, however much they would in the year 0.
    assert np.std(coefs["trt"] + 2015.5 * coefs["year:trt"]) == pytest.approx(0.5, rel=0.15)
    span = 2 * np.std(np.outer(np.arange(10) - 4.5, [0, 1]))
    assert np.std(coefs["year:trt"]) == pytest.approx(0.5 / span, rel=0.15)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (CALIBRATION | {"formula": "y ~ trt + (year || site)"}, "Write 'y ~ trt + (center(year) || site)'"),
        (ELEVATIONS, "Write 'y ~ scale(elev) + (1 + scale(elev) | g)'"),
        (CALIBRATION | {"mcmc": {"thin": 1_000_000}}, "mcmc.thin is 1,000,000"),
        (CALIBRATION | {"mcmc": {"chains": 100_000}}, "mcmc.chains is 100,000"),
    ],
)
def test_what_fit_refuses_is_refused_before_the_run(document, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        resolve_document("refused", document, tmp_path)


def test_any_prior_lifts_the_refusal_of_a_write_ups_model(tmp_path):
    manifest = resolve_document("elevations", ELEVATIONS | {"priors": {"S0": 1e-6}}, tmp_path)
    assert len(manifest.scenarios) == 1
