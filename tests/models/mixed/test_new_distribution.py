from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import countlab
from countlab.models.mixed.model import formula_models
from tests.models.mixed.geometric import GEOMETRIC, MODELS


def test_its_posterior_is_that_of_a_grid():
    y = np.random.default_rng(1).geometric(1 / 4, 40) - 1
    found = countlab.fit(MODELS["geometric"], {"y": y}, "y ~ 1", seed=1, draws=2000).summary().iloc[0]
    grid = np.linspace(-1, 3, 2001)
    log_density = stats.nbinom.logpmf(y[:, None], 1, 1 / (1 + np.exp(grid))).sum(axis=0) - grid**2 / 50
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert found["mean"] == pytest.approx(mean, abs=0.05 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.05)  # a Poisson's would be half of it


def test_it_is_simulated_and_recovered_with_group_terms_and_a_zero_part():
    model, formula = MODELS["hurdle_geometric"], "y ~ x + (1 | site)"
    design = {"factors": {"site": 30}, "observations": 40, "covariates": {"x": {"distribution": "normal"}}}
    truth = {"b": [1.0, 0.5], "sigma": [0.4], "zero_b": [-1.0]}
    data, _ = countlab.simulate(model, design, truth, formula=formula, seed=2)
    summary = countlab.fit(model, data, formula, seed=2).summary(list(truth))
    wanted = [value for values in truth.values() for value in values]
    assert (abs(summary["mean"] - wanted) < 3.5 * summary["sd"]).all()


def test_an_unknown_one_is_an_error():
    with pytest.raises(countlab.InputError, match="no model 'hurdle_geometric'"):
        countlab.fit("hurdle_geometric", {"y": [0, 1, 2]}, "y ~ 1")
    plain = formula_models(replace(GEOMETRIC, evaluate=lambda *_: (0.0, 0.0)))["geometric"]
    with pytest.raises(TypeError, match="must be compiled"):
        countlab.fit(plain, {"y": [0, 1, 2]}, "y ~ 1")
