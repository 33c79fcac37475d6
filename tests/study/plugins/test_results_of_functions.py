"""What a Python function returns or reads, followed through to a study's tables."""

import shutil

import numpy as np
import pytest

import countlab
from countlab.formula.frames import to_frame
from countlab.io.yaml_file import read_yaml
from tests.conftest import ROOT
from tests.studies import run_here

FAULTS = ROOT / "tests/data/faults"
SAMPLERS = """

def diverging(data, rng):
    flags = np.arange(900).reshape(3, 300) % 3 == 0
    return {"posterior": {"b[x]": rng.normal(0.5, 0.1, (3, 300))}, "sample_stats": {"diverging": flags}}


def numbered(data, rng):
    return {f"b[{k}]": rng.normal(0.5, 0.1, (3, 300)) for k in (1, 2)}
"""


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("layouts"), read_yaml(FAULTS / "returns.yaml")
    shutil.copy(FAULTS / "returns.py", folder)
    with (folder / "returns.py").open("a") as file:
        file.write(SAMPLERS)
    study["methods"] |= {name: {"function": f"returns.py:{name}"} for name in ("diverging", "numbered")}
    return run_here(folder, **study | {"mcmc": None, "replicates": 3})[0]


def test_labelled_estimates_are_read_by_label(layouts):
    rows = layouts.estimates.query("method == 'reordered'")
    assert set(rows["parameter"]) == {"b[Intercept]", "b[x]", "b[z]"}
    np.testing.assert_array_equal(rows["mean"], rows["truth"])


def test_a_stuck_chain_in_an_index_is_caught_and_counters_are_no_parameters(layouts):
    status = layouts.fits.groupby("method")["status"].agg(set)
    assert status["stuck_in_an_index"] == {"unconverged"} and status["dotted_columns"] == {"ok"}
    assert set(layouts.estimates.query("method == 'dotted_columns'")["parameter"]) == {"b[x]"}


def test_divergent_draws_are_unconverged_with_their_count(layouts):
    fits = layouts.fits.query("method == 'diverging'")
    assert set(fits["status"]) == {"unconverged"} and fits["reason"].str.contains("300 of its 900").all()


def test_stans_numbered_coefficients_get_no_truth(layouts):
    rows = layouts.estimates.query("method == 'numbered'").dropna(subset="mean")
    assert len(rows) == 6 and rows["truth"].isna().all()


OWN_FIT = """
import countlab

def fit(data, rng, **analysis):
    return countlab.fit("poisson", data, "y ~ x", estimator="ml", check=False, **analysis)
"""
ANALYSES = {
    "wald": {"test": "wald"},
    "bootstrap": {"test": "bootstrap", "resamples": 39},
    "profile": {"test": "lrt", "ci": "profile"},
    "student": {"df": 3},
}


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_a_returned_fit_keeps_its_own_tests_and_intervals(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_FIT)
    results = run_here(
        tmp_path,
        model="poisson",
        formula="y ~ x",
        replicates=1,
        design={"observations": 15, "covariates": {"x": "normal"}},
        truth={"b": [0.5, 0.2]},
        mcmc=None,
        interval=0.93,
        tests=["x"],
        methods={name: {"function": "mine.py:fit", "options": each} for name, each in ANALYSES.items()},
    )[0]
    rows, data = (
        results.estimates.set_index(["method", "parameter"]),
        to_frame(results.data(replicate=0)[0], True),
    )
    for name, analysis in ANALYSES.items():
        fit = countlab.fit("poisson", data, "y ~ x", estimator="ml", **analysis)
        assert rows["p_value"][name, "test[x]"] == pytest.approx(fit.tests()["p_value"]["x"])
        own = fit.summary(interval=0.93).loc["b[x]", ["lower", "upper"]].astype(float)
        np.testing.assert_allclose(rows.loc[(name, "b[x]"), ["lower", "upper"]].astype(float), own)
    assert rows["p_value"][:, "test[x]"].nunique() == len(ANALYSES)


READS = {
    "mine.py": """
from pathlib import Path

def fit(data, rng):
    with open(Path(__file__).with_name("log.txt"), "a+") as log:
        log.write("called")
    return {"theta": float(Path(__file__).with_name("k.txt").read_text())}
""",
    "mine.R": 'source(file.path(".", "k.txt"))$value -> k\nfit <- function(data) c(theta = k)',
}


@pytest.mark.parametrize("file", ["mine.py", pytest.param("mine.R", marks=pytest.mark.r)])
def test_an_edit_to_a_file_that_a_function_read_redoes_its_fits_alone(file, tmp_path):
    (tmp_path / file).write_text(READS[file])
    (tmp_path / "other.py").write_text("def fit(data, rng): return {'phi': 0.5}")
    methods = {"mine": {"function": f"{file}:fit"}, "other": {"function": "other.py:fit"}}

    def run(k):
        (tmp_path / "k.txt").write_text(f"{k}\n")
        results, made = run_here(tmp_path, methods=methods, replicates=2)
        found = results.estimates.query("method == 'mine' and parameter == 'theta'")["mean"]
        assert found.tolist() == [k, k]
        return [batch.method for batch in made]

    assert set(run(1)) == {None, "mine", "other"}
    assert run(1) == []
    assert run(2) == ["mine"]
