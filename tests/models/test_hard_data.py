import numpy as np
import pytest

from countlab.data import CountData
from countlab.diagnostics import summarise
from countlab.models.sampling import Mcmc, sample
from tests.hard_cases import CASES, PAIRS, REGRESSIONS, Case


@pytest.mark.parametrize(
    ("case", "name"),
    [
        pytest.param(case, name, marks=pytest.mark.slow if case == "2000_groups" else ())
        for case, name in PAIRS
    ],
)
def test_the_default_run_converges(case, name):
    model, data, priors = CASES[case].build(name)
    population = [parameter.name for parameter in model.parameters if parameter.level == "population"]
    for parameter, draws in sample(model, data, priors, seed=0, keep=population).posterior.items():
        summary = summarise(draws)
        assert (summary["rhat_rank"] < 1.01).all(), parameter
        assert (summary["ess_bulk"] > 400).all(), parameter


@pytest.mark.parametrize("sampler", ["tuned", "textbook"])
@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("counts", ["all the least", "all the most", "one outlier"])
def test_degenerate_counts_give_finite_draws(name, sampler, counts):
    model, data, priors = Case(groups=3, rows=(6,)).build(name)
    y = np.full_like(data.y, 10**9 if counts == "all the most" else model.min_count)
    y[0] = 10**9 if counts == "one outlier" else y[0]
    drawn = sample(model, CountData(y, data.design), priors, seed=0, sampler=sampler, mcmc=Mcmc(2, 100))
    assert all(np.isfinite(values).all() for values in drawn.posterior.values())
