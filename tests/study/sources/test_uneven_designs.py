"""Columns that read each other, random sizes, and rows that go unseen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab.study.definition.resolve import read_study
from countlab.study.definition.starter import NAMED
from tests.formula_studies import TREATED
from tests.studies import estimates, run_here


def simulate(formula="y ~ 1", b=(1,), seed=1, **design):
    return countlab.simulate("poisson", design, {"b": list(b)}, formula=formula, seed=seed)[0]


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({"distribution": "exponential", "mean": 3}, stats.expon(scale=3)),
        ({"distribution": "gamma", "mean": 6, "sd": 3}, stats.gamma(4, scale=1.5)),
        ({"distribution": "lognormal", "mean": 2, "sd": 2}, stats.lognorm(np.log(2) ** 0.5, scale=2**0.5)),
        ({"distribution": "beta", "mean": 0.25, "sd": 0.25}, stats.beta(0.5, 1.5)),
        ({"distribution": "poisson", "mean": 4}, stats.poisson(4)),
        ({"distribution": "negbinomial", "mean": 6, "alpha": 2}, stats.nbinom(2, 0.25)),
        ({"distribution": "t", "df": 3, "mean": 1, "scale": "1 + 1"}, stats.t(3, 1, 2)),
    ],
)
def test_each_distribution_is_scipys(given, exact):
    x, points = simulate(observations=20_000, covariates={"x": given})["x"], exact.ppf([0.05, 0.3, 0.6, 0.95])
    np.testing.assert_allclose([(x <= point).mean() for point in points], exact.cdf(points), atol=0.012)


def test_a_stepped_wedge_in_any_order():
    start = {"distribution": "categorical", "levels": [2, 3, 4, 5], "per": "ward", "balanced": True}
    covariates = {"treated": {"value": "period >= start"}, "start": start}
    table = simulate("y ~ treated", (1, 0), factors={"ward": 12, "period": 5}, covariates=covariates)
    assert table.groupby("period")["treated"].sum().tolist() == [0, 3, 6, 9, 12]


def test_sizes_are_drawn_and_arms_are_balanced_within_their_halves():
    covariates = {
        "size": {"distribution": "uniform", "low": 1, "high": 60, "per": "site"},
        "large": {"value": "size > median(size)"},
        "treated": TREATED | {"within": "large"},
    }
    for seed in range(10):
        table = simulate(factors={"site": 10}, covariates=covariates, observations="size", seed=seed)
        sites = table.groupby("site").first()
        assert table.groupby("site").size().tolist() == sites["size"].round().tolist()
        assert sorted(sites.groupby("large")["treated"].sum()) == [2, 3]


def test_rows_can_go_unseen_for_their_arm_or_their_count():
    seen = {"distribution": "bernoulli", "p": "ifelse(arm == 'drug', 0.5, 0.9)"}
    table = simulate(
        factors={"arm": ["none", "drug"]}, observations=5000, covariates={"seen": seen}, keep="seen & y > 0"
    )
    assert table["y"].min() == 1
    np.testing.assert_allclose(
        table["arm"].value_counts() / 5000, np.array([0.9, 0.5]) * -np.expm1(-np.e), atol=0.02
    )


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"covariates": {"a": {"value": "sight"}}}, "design.covariates.a.value reads 'sight'.*'site'"),
        ({"covariates": {"a": {"value": "b"}, "b": {"mean": "a"}}}, "design.covariates.*in a circle"),
        ({"covariates": {"a": {"distribution": "bernoulli", "p": "site / 2"}}}, "a.p must be a probability"),
        (
            {"covariates": {"a": "normal"}, "observations": "5 + a"},
            "design.observations reads 'a', which varies",
        ),
        ({"keep": "site > 9"}, "design.keep leaves no row"),
        ({"observations": "1e12 * site"}, "design.observations.*limit"),
        ({"keep": "__import__('os')"}, "design.keep: There is no function"),
    ],
)
def test_a_mistake_is_named_by_its_key(design, message):
    with pytest.raises(countlab.InputError, match=message):
        simulate(factors={"site": 4}, **design)


UNEVEN = {
    "model": "poisson",
    "formula": "y ~ treated + (1 | site)",
    "replicates": 30,
    "design": {
        "factors": {"site": 4},
        "covariates": {"treated": TREATED, "people": {"distribution": "poisson", "mean": 1.2, "per": "site"}},
        "observations": "people",
        "keep": "y > 2",
    },
    "truth": {"b": [1, 0], "sigma": [0.3]},
    "methods": {"ml": {"estimator": "ml"}, "bayes": {}},
}


def test_unequal_data_sets_are_stored_resumed_and_replayed_exactly(tmp_path, command):
    whole = run_here(tmp_path / "whole", **UNEVEN)[0]
    run_here(tmp_path / "parts", **UNEVEN | {"replicates": 11}, batch_size=4)
    run_here(tmp_path / "parts", **UNEVEN, batch_size=7)
    assert estimates(tmp_path / "parts") == estimates(tmp_path / "whole")
    sizes = [len(whole.data(replicate=k)[0].y) for k in range(30)]
    assert min(sizes) == 0 and len(set(sizes)) > 3
    fits = whole.fits.query("method == 'bayes'").set_index("replicate")
    assert fits.at[sizes.index(0), "reason"].startswith("design.")
    k = fits.index[fits["status"] != "failed"][-1]
    assert (
        command("replay", "whole/study.yaml", "--method", "bayes", "--replicate", k, "-o", "fit.nc")[0] == 0
    )
    stored = whole.estimates.query("method == 'bayes' and replicate == @k").set_index("parameter")["mean"]
    pd.testing.assert_series_equal(countlab.load("fit.nc").summary("b")["mean"], stored.filter(like="b["))


@pytest.mark.parametrize("name", NAMED)
def test_each_starter_is_valid(name, command):
    assert command("init", name)[0] == 0
    assert all("null" in search for search in read_study("study.yaml").searches.values())
