"""Studies of formula models, whose methods are matched with the truth by label."""

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.io.netcdf import write_netcdf
from countlab.study.definition.resolve import read_study
from countlab.study.replicates.replay import replay
from tests.formula_studies import TREATED, TRIAL, trial
from tests.studies import GROUPED, estimates, run_here

OFFSET = "offset(log(days))"
FUNCTIONS = """
import numpy as np, xarray as xr

def points(data, rng):
    assert list(data) == ["y", "site", "plot", "year", "treated", "days"]
    return {"b[year:treated]": {"estimate": 1, "se": 1}, "b[plot]": {"estimate": 2, "se": 1}}

def labelled(data, rng):
    coefs = ["year", "Intercept", "treated", "days"]
    draws = rng.normal([1, 2, 3, 4], 0.01, (2, 50, 4))
    return xr.Dataset({"b": (("chain", "draw", "coef"), draws)}, {"coef": coefs})
"""


def truths(results, method):
    rows = results.estimates.query("method == @method and replicate == 0")
    return rows.set_index("parameter")["truth"].replace(np.nan, None).to_dict()


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    (folder / "mine.py").write_text(FUNCTIONS)
    methods = {
        "right": {},
        "other": {"formula": f"y ~ year * treated + plot + {OFFSET} + (year | site)", "model": "nbinom1"},
        "zeros": {"model": "zero_inflated_poisson"},
        "older": {
            "model": "poisson_glmm",
            "formula": f"y ~ treated * year + {OFFSET} + (1 | site)",
            "parameters": {"theta": "b", "sigma1": "sigma[1|site]"},
        },
        "points": {"function": "mine.py:points"},
        "labelled": {"function": "mine.py:labelled"},
    }
    estimands = {"ratio": "exp(b[treated:year])", "plots": "sigma[1|site:plot]^2", "count": "mean_count()"}
    return run_here(folder, **trial(methods=methods, estimands=estimands))[0]


def test_what_the_generating_formula_lacks_is_0_or_has_no_counterpart(compared):
    assert (compared.fits["status"] != "failed").all()
    shared = {
        "b[Intercept]": -3,
        "b[treated]": 0,
        "b[year]": 0.05,
        "b[treated:year]": -0.1,
        "sigma[1|site]": 0.4,
    }
    found = truths(compared, "other")
    assert (found.pop("ratio"), found.pop("count") > 0) == (pytest.approx(np.exp(-0.1)), True)
    assert found == shared | {"b[plot]": 0, "sigma[year|site]": 0, "rho[1~year|site]": None, "phi": None}
    assert truths(compared, "zeros")["zero_b[Intercept]"] is None
    assert truths(compared, "older").items() >= (shared | {"sigma2": None}).items()


def test_each_estimate_keeps_its_own_label(compared):
    draws = compared.traces(method="other", replicate=0)["posterior"]
    np.testing.assert_allclose(draws["ratio"], np.exp(draws["b"].sel(coef="treated:year")))
    means = compared.estimates.groupby(["parameter", "method"])["mean"].mean()
    np.testing.assert_allclose(means["count"], means["count"]["right"], rtol=0.2)
    assert means["b[year]"]["labelled"] == pytest.approx(1, abs=0.01)
    assert (means["b[treated:year]"]["points"], truths(compared, "points")["b[plot]"]) == (1, 0)


def test_effects_are_pooled_by_term_and_an_sd_of_0_has_no_coverage(compared):
    covered = compared.performance.query("measure == 'coverage'").groupby("method")["parameter"].agg(set)
    assert {"u[1|site]", "u[1|site:plot]"} <= covered["right"]
    assert covered["other"] & {"u[1|site]", "u[year|site]", "sigma[year|site]"} == {"u[1|site]"}


def test_a_replay_is_the_stored_fit_and_can_predict(tmp_path):
    study = trial(methods={"m": {"formula": "y ~ scale(days) + (1 | site)"}}, design={"offset": "normal"})
    results, _ = run_here(tmp_path, **study)
    tree, _ = replay(read_study(tmp_path / "study.yaml"), None, None, 2)
    np.testing.assert_array_equal(tree["posterior/b"], results.traces(replicate=2)["posterior/b"])
    np.testing.assert_array_equal(
        tree["constant_data/offset"], results.data(replicate=2)[0].design.columns["offset"]
    )
    write_netcdf(tree, tmp_path / "replay.nc")
    fit, columns = countlab.load(tmp_path / "replay.nc"), results.data(replicate=2)[0].design.columns
    np.testing.assert_allclose(
        fit.predict(pd.DataFrame(columns), seed=1)["mean"], fit.predict(seed=1)["mean"]
    )


def test_a_hurdle_is_no_counterpart_of_zero_inflation(tmp_path):
    methods = {"hurdle": {"model": "hurdle_negbinomial"}, "wider": {"zero": "~ year"}}
    study = trial(model="zero_inflated_negbinomial", truth={"zero_b": [-1]}, methods=methods, replicates=1)
    results, _ = run_here(tmp_path, **study)
    assert (truths(results, "hurdle")["zero_b[Intercept]"], truths(results, "hurdle")["alpha"]) == (None, 5)
    assert truths(results, "wider").items() >= {"zero_b[Intercept]": -1, "zero_b[year]": 0}.items()


def test_a_formula_model_can_fit_an_older_one_s_data(tmp_path):
    method = {
        "model": "truncated_poisson",
        "formula": "y ~ x1 + (x1 | group)",
        "parameters": {"b": "mu_beta"},
    }
    found = truths(run_here(tmp_path, **GROUPED, replicates=1, methods={"m": method})[0], "m")
    assert (found["mu_beta[x1]"], found["sigma[x1|group]"]) == (0.5, None)


def test_a_single_arm_fails_with_the_reason_whatever_the_batches(tmp_path):
    covariates = TRIAL["design"]["covariates"] | {"treated": TREATED | {"balanced": False}}
    design = {"factors": {"site": 2, "plot": 2, "year": 3}, "covariates": covariates}
    study = trial(design=design, replicates=8, estimands={"ratio": "exp(b[year])"})
    results, _ = run_here(tmp_path / "a", **study)
    one_arm = [np.ptp(results.data(replicate=k)[0].design.columns["treated"]) == 0 for k in range(8)]
    assert 0 < sum(one_arm) < 8
    assert (results.fits["status"] == "failed").tolist() == one_arm
    assert results.fits["reason"][one_arm].str.startswith("In this data set, 'treated' is constant").all()
    assert (results.fits["sweeps_per_draw"] >= 1).tolist() == [not each for each in one_arm]
    run_here(tmp_path / "b", **study | {"estimands": None}, batch_size=1)
    run_here(tmp_path / "b", **study, batch_size=3)
    assert estimates(tmp_path / "a") == estimates(tmp_path / "b")


def test_a_method_s_parameters_override_what_its_columns_span(tmp_path):
    renames = {"b[center(year)]": "b[year]", "b[Intercept]": None}
    study = trial(methods={"m": {"formula": "y ~ center(year)", "parameters": renames}})
    assert truths(run_here(tmp_path, **study)[0], "m") == {"b[year]": 0.05, "b[Intercept]": None, "alpha": 5}


def test_real_data_is_fitted_with_each_method_s_formulas(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"n": rng.poisson(1, 60), "x": rng.normal(size=60), "w": ["a", "b"] * 30})
    table.assign(site=np.arange(60) // 10).to_csv(tmp_path / "real.csv", index=False)
    study = {"model": "hurdle_poisson", "data": "real.csv", "formula": "n ~ x", "zero": "~ x"}
    methods = {"first": {}, "second": {"formula": "n ~ w + (1 | site)"}}
    results, _ = run_here(tmp_path, **study, design=None, truth=None, replicates=None, methods=methods)
    zero = {"b[Intercept]", "zero_b[Intercept]", "zero_b[x]"}
    assert set(truths(results, "first")) == zero | {"b[x]"}
    assert set(truths(results, "second")) == zero | {"b[w[T.b]]", "sigma[1|site]"}
