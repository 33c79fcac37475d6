"""On another processor a chain goes its own way. Another seed for the same data sets stands for that."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from netCDF4 import Dataset

from countlab.archive.agreement import Agreement
from countlab.archive.contents import Difference
from countlab.study.definition.resolve import read_study
from countlab.study.replicates.batch_jobs import fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from tests.formula_studies import TRIAL
from tests.studies import GROUPED, write_study


def two_runs(folder, **changes):
    study = read_study(write_study(folder, mcmc={"chains": 4, "draws": 1000}, traces="none", **changes))
    scenario = study.scenario(None)
    method, replicates = scenario.method(None), range(scenario.replicates)
    for name, fitted in (("stored", scenario), ("made", replace(scenario, stream="other"))):
        simulate_batch(study, folder / name, scenario, replicates)
        with Fitter(fitted, method, folder) as fitter:
            fit_batch(study, folder / name, [fitter], replicates, lambda record: None)
    return scenario, method, folder / "stored" / method.summaries, folder / "made" / method.summaries


def judge(scenario, method, stored, made):
    agreement = Agreement()
    agreement.add(scenario, method, stored, made, list(range(scenario.replicates)))
    agreement.check_directions()
    return agreement.counts


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return two_runs(tmp_path_factory.mktemp("runs"), replicates=60)


def edited(folder, tmp_path, change):
    shutil.copytree(folder, tmp_path / "edited")
    with Dataset(next((tmp_path / "edited").iterdir()), "a") as file:
        change(file)
    return tmp_path / "edited"


def test_other_chains_are_within_monte_carlo_error(runs):
    assert judge(*runs) == {"monte_carlo": 60}


def shift_one(file):
    file["mean"][3, 0] += 0.5 * file["sd"][3, 0]


def lean_towards_the_truth(file):
    error = file["sd"][:] / np.sqrt(file["ess_bulk"][:])
    file["mean"][:] += 2 * error * np.sign(file["truth"][:] - file["mean"][:])


def widen_a_little(file):
    file["upper"][:] += 0.06 * file["sd"][:]


def move_a_truth(file):
    file["truth"][3, 0] += 1e-3


def move_a_null_value(file):
    file["against"][0] = 0.123


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (shift_one, "In replicate 3 .* stored mean"),
        (lean_towards_the_truth, "error in the mean .* is the higher in"),
        (widen_a_little, "width .* is the higher in"),
        (move_a_truth, "stored truth"),
        (move_a_null_value, "another null value"),
    ],
)
def test_monte_carlo_error_is_no_cover_for_a_change(runs, tmp_path, change, reason):
    scenario, method, stored, made = runs
    with pytest.raises(Difference, match=reason):
        judge(scenario, method, edited(stored, tmp_path, change), made)


def test_the_same_chain_is_allowed_rounding_alone(runs, tmp_path):
    def shift_slightly(file):
        file["mean"][3, 0] += 0.01 * file["sd"][3, 0]

    scenario, method, stored, _ = runs
    assert judge(scenario, method, stored, stored) == {"exact": 60}
    with pytest.raises(Difference, match="In replicate 3 "):
        judge(scenario, method, edited(stored, tmp_path, shift_slightly), stored)


def test_a_changed_correlation_is_found(runs, tmp_path):
    scenario, method, stored, _ = runs

    def weaken(file):
        file["correlation"][3, 0] += 0.01

    with pytest.raises(Difference, match=r"replicate 3 .* correlation of \w+ with \w+"):
        judge(scenario, method, edited(stored, tmp_path, weaken), stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [GROUPED, {key: each for key, each in TRIAL.items() if key != "mcmc"}, {"truth": "prior"}],
    ids=["lower levels", "long tails", "calibration"],
)
def test_honest_chains_raise_no_alarm(tmp_path, changes):
    assert judge(*two_runs(tmp_path, **changes | {"replicates": 100}))["monte_carlo"] > 80
