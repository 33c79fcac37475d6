"""A hand-written model takes the designs of a formula model."""

import numpy as np
import pytest

import countlab
from countlab import InputError
from countlab.study.plugins.code import load_model
from tests.studies import run_here

CODE = """
import numpy as np
from countlab import Model, Parameter, Sampler

def rates(values, design):
    columns = design.columns
    return values["u"][columns["site"]] * values["b"][(columns["arm"] == "high").astype(int)]

def draw_effects(values, design, rng):
    drawn = rng.gamma(4, 1 / 4, design.sizes["site"])
    return values | {"u": np.where(np.isnan(values.get("u", np.nan)), drawn, values.get("u", 0))}

def sweep(values, data, priors, rng):
    site, sites = data.design.columns["site"], data.design.sizes["site"]
    arm = (data.design.columns["arm"] == "high").astype(int)
    u = rng.gamma(4 + np.bincount(site, data.y, sites)) / (4 + np.bincount(site, values["b"][arm], sites))
    return {"u": u, "b": rng.gamma(1 + np.bincount(arm, data.y, 2)) / (0.1 + np.bincount(arm, u[site], 2))}

MODEL = Model(
    "frail",
    (Parameter("b", (2,), "positive"), Parameter("u", ("site",), "positive", "lower")),
    lambda values, design, rng: rng.poisson(rates(values, design)),
    draw_effects=draw_effects,
    expected_counts=rates,
    samplers={"gibbs": Sampler.from_sweep(lambda data, priors, rng: {"b": np.ones(2)}, sweep, warmup=20)},
)
"""
DESIGN = {"factors": {"site": 12, "arm": ["low", "high"]}, "observations": 3}
TRUTH = {"b": [2, 6]}


@pytest.fixture
def model(tmp_path):
    (tmp_path / "frail.py").write_text(CODE)
    return load_model("frail.py:MODEL", tmp_path)


def test_a_factor_in_dims_arrives_as_positions(model):
    frame, values = countlab.simulate(model, DESIGN | {"observations": 500}, TRUTH, seed=1)
    means = frame.groupby(["site", "arm"], observed=True)["y"].mean().unstack()
    assert means.to_numpy() == pytest.approx(np.outer(values["u"], [2, 6]), abs=0.5)


def test_levels_keep_their_places_where_rows_are_missing(model, tmp_path):
    design = DESIGN | {"observations": 20, "keep": "site != 3"}
    mcmc = {"chains": 2, "draws": 100}
    study, _ = run_here(tmp_path, model="frail.py:MODEL", design=design, truth=TRUTH, mcmc=mcmc, replicates=4)
    estimates = study.estimates.set_index("parameter")
    assert {"b[0]", "b[1]"} <= set(estimates.index)
    assert (study.fits["status"] != "failed").all()
    [coverage] = study.performance.query("parameter == 'u' and measure == 'coverage'")["estimate"]
    assert coverage > 0.8


@pytest.mark.parametrize("formula", [None, "y ~ arm + (1 | site)"])
def test_a_table_is_fitted_saved_and_predicted(model, tmp_path, formula):
    frame, _ = countlab.simulate(model, DESIGN, TRUTH, seed=1)
    fit = countlab.fit(model, frame, formula, chains=2, draws=100, seed=1, check=False)
    fit.save(tmp_path / "fit.nc")
    loaded = countlab.load(tmp_path / "fit.nc", model=model)
    assert list(loaded.summary().index[:3]) == ["b[0]", "b[1]", "u[1]"]
    new = frame.iloc[[-1, -1]].assign(site=[12, 99])
    predicted = loaded.predict(new, seed=1)
    draws = fit.trace["posterior"]
    assert predicted["mean"].iloc[0] == pytest.approx(
        float((draws["u"][..., -1] * draws["b"][..., 1]).mean())
    )
    assert list(predicted["new_site"]) == [False, True]


@pytest.mark.parametrize(
    ("design", "truth", "message"),
    [
        (
            {"factors": {"sites": 3}},
            TRUTH,
            "dimension 'site', which no column supplies.*Did you mean 'sites'",
        ),
        ({"factors": {"site": 3}}, TRUTH, "reads a column 'arm'"),
        (DESIGN, TRUTH | {"u": 1}, "truth.u cannot be given"),
        (DESIGN, {"b": [1, 2, 3]}, "a list of 2 numbers"),
    ],
)
def test_a_mistake_is_named(model, design, truth, message):
    with pytest.raises(InputError, match=message):
        countlab.simulate(model, design, truth)
