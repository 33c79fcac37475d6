"""The methods in examples/. They need NumPyro and statsmodels, which `make test-slow` installs."""

from pathlib import Path

import numpy as np
import pytest

from countlab.diagnostics import summarise
from countlab.formula.frames import to_frame
from countlab.models.checks import resolve_priors
from countlab.models.registry import get_model
from countlab.models.sampling import sample
from countlab.study.plugins.worker import Worker
from countlab.study.sources.design import plan_design
from tests.designs import simulate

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


def test_numpyro_finds_our_posterior():
    data, _, outcome = run("ztp_numpyro.py:fit", 20, S0=0.15, draws=1000)
    posterior = sample(MODEL, data, resolve_priors(MODEL, {"S0": 0.15}, 2), seed=1).posterior
    assert outcome.draws.keys() == {"mu_beta", "Sigma", "beta"}
    for name, draws in outcome.draws.items():
        ours, theirs = summarise(posterior[name]), summarise(draws)
        error = ours["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
        assert (abs(ours["mean"] - theirs["mean"]) < 4 * error).all(), name


def test_maximum_likelihood_recovers_each_group():
    _, truth, outcome = run("ztp_statsmodels.py:fit", 300)
    estimate, se = outcome.points["beta"][:2]
    assert 0.5 < np.std((estimate - truth["beta"]) / se) < 1.5
    assert outcome.points["mu_beta"][0] == pytest.approx(truth["beta"].mean(axis=0), abs=0.05)
