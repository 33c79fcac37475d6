"""These test examples/, and need NumPyro, PyMC and statsmodels, which `make test-slow` installs."""

from pathlib import Path

import numpy as np
import pytest

from countlab.formula.frames import to_frame
from countlab.io.yaml_file import read_yaml
from countlab.models.registry import get_model
from countlab.study.plugins.worker import Worker
from countlab.study.sources.design import plan_design
from tests.designs import simulate
from tests.studies import run_here

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parent.parent / "examples"
MODEL = get_model("ztp")


def run(function, observations, **options):
    plan = plan_design(MODEL, {"groups": 11, "observations": observations})
    data, truth = simulate(MODEL, plan.draw(np.random.default_rng(0)))
    with Worker(function, EXAMPLES, options) as worker:
        outcome = worker.run(to_frame(data), np.random.SeedSequence(0))
    assert outcome.error is None, outcome.traceback
    return data, truth, outcome


def test_maximum_likelihood_recovers_each_group():
    _, truth, outcome = run("ztp_statsmodels.py:fit", 300)
    estimate, se = outcome.points["beta"][:2]
    assert 0.5 < np.std((estimate - truth["beta"]) / se) < 1.5
    assert outcome.points["mu_beta"][0] == pytest.approx(truth["beta"].mean(axis=0), abs=0.05)


def run_example(folder, name, **changes):
    keys = read_yaml(EXAMPLES / f"{name}.yaml")
    return run_here(folder, **keys | {"model": str(EXAMPLES / keys["model"])} | changes)[0]


@pytest.mark.xdist_group("ppl")
@pytest.mark.parametrize("name", ["n_mixture", "occupancy"])
def test_a_model_that_is_one_function_passes_calibration(tmp_path, name):
    verdicts = run_example(tmp_path, f"{name}_calibration", replicates=30).calibration
    assert "log_likelihood" in set(verdicts["parameter"])
    assert "fail" not in set(verdicts["verdict"])
