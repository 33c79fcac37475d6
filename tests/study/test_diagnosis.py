"""convergence.csv and identification.csv, against the draws and closed forms, and the findings on them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab.errors import InputError
from countlab.report.sections import diagnoses, recovery
from countlab.report.view import StudyView
from countlab.study.replicates.correlating import of_draws
from tests.studies import GROUPED, run_here

SUM = '''
import numpy as np
from countlab import Model, Parameter, Sampler

def draw_prior(priors, design, rng):
    return {"day": rng.gamma(4), "night": rng.gamma(4), "idle": rng.normal()}

def posterior(y, rng, size=None):
    """The counts see only day + night, of which day's share is independent under this prior."""
    total, share = rng.gamma(8 + y.sum(), size=size) / (1 + len(y)), rng.beta(4, 4, size)
    return {"day": total * share, "night": total * (1 - share), "idle": rng.normal(size=size)}

def fit(data, rng):
    return posterior(data["y"], rng, (2, 500))

MODEL = Model(
    "sum",
    (Parameter("day", support="positive"), Parameter("night", support="positive"), Parameter("idle")),
    lambda values, design, rng: rng.poisson(values["day"] + values["night"], design.rows),
    draw_prior=draw_prior,
    samplers={"exact": Sampler.from_sweep(
        lambda data, priors, rng: posterior(data.y, rng),
        lambda values, data, priors, rng: posterior(data.y, rng),
        warmup=0,
    )},
)
'''
CORRELATED = {
    "model": "poisson",
    "formula": "y ~ year + arm + (1 | site)",
    "design": {
        "factors": {"site": 12},
        "observations": 9,
        "covariates": {
            "year": {"distribution": "normal", "mean": 50},
            "arm": {"distribution": "categorical", "levels": ["a", "b", "c"]},
        },
    },
    "truth": {"b": [-4, 0.1, 0.2, 0.3], "sigma": 0.3},
    "replicates": 20,
    "tests": ["arm"],
    "mcmc": {"chains": 2, "draws": 500},
    "methods": {"bayes": {}, "ml": {"estimator": "ml"}},
}


def headlines(results):
    return [finding.headline for finding in diagnoses.findings(StudyView(results))]


def planted(folder, **changes):
    (folder / "sum.py").write_text(SUM)
    keys = {"model": "sum.py:MODEL", "truth": {"day": 4, "night": 4, "idle": 0}, "replicates": 20}
    return run_here(
        folder, **keys | {"design": {"observations": 400}, "mcmc": {"chains": 2, "draws": 500}} | changes
    )[0]


def test_a_pair_that_enters_by_its_sum_is_named_and_so_is_a_parameter_that_does_not_enter(tmp_path):
    results = planted(tmp_path, methods={"model": {}, "function": {"function": "sum.py:fit"}})
    table = results.identification.set_index(["method", "parameter"])
    widths = 8 * np.ptp(stats.beta.interval(0.95, 4, 4)), np.ptp(stats.gamma.interval(0.95, 4))
    assert table["contraction"]["model", "day"] == pytest.approx(1 - (widths[0] / widths[1]) ** 2, abs=0.05)
    assert table["contraction"]["model", "idle"] == pytest.approx(0, abs=0.1)
    assert table["contraction"]["function"].isna().all()
    assert list(table["partner"][:, "day"]) == ["night"] * 2
    assert table["partner_correlation"][:, "day"].to_numpy() == pytest.approx(-0.9944, abs=0.001)
    assert headlines(results) == [
        f"With “{method}”, the data {text}"
        for method in ("model", "function")
        for text in (
            "cannot tell day from night: they trade off against each other.",
            "say little of idle: it stays at its prior.",
        )
    ]


def test_a_prior_that_fails_to_draw_is_reported_with_its_error(tmp_path):
    (tmp_path / "broken.py").write_text(SUM.replace('"day": rng.gamma(4)', '"day": rng.gamma(-4)'))
    results = planted(tmp_path, model="broken.py:MODEL", replicates=3)
    assert results.identification["contraction"].isna().all()
    (finding,) = (each for each in diagnoses.findings(StudyView(results)) if "contraction" in each.headline)
    assert "ValueError: shape < 0" in finding.text


def test_n_counts_the_fits_behind_the_correlation(tmp_path):
    keys = {"model": "poisson", "formula": "y ~ 1 + (1 | site)", "truth": {"b": [1], "sigma": 0.15}}
    design = {"factors": {"site": 6}, "observations": 4}
    results, _ = run_here(tmp_path, **keys, design=design, methods={"ml": {"estimator": "ml"}}, replicates=12)
    regular = (~results.fits["singular"].astype(bool)).sum()
    assert 0 < regular < 12
    assert list(results.identification["n"]) == [regular] * 2


def test_a_prior_that_suits_the_truth_earns_no_tick(tmp_path):
    results = planted(tmp_path, replicates=100, mcmc={"chains": 2, "draws": 200})
    assert not [each for each in recovery.findings(StudyView(results)) if each.tone == "good"]


def test_the_pair_is_named_where_the_truth_comes_from_the_prior(tmp_path):
    assert "cannot tell day from night" in headlines(planted(tmp_path, truth="prior"))[0]


def test_a_parameter_that_the_data_move_far_from_its_prior_does_not_stay_there(tmp_path):
    results = planted(tmp_path, truth={"day": 30, "night": 30, "idle": 0}, design={"observations": 1})
    assert (results.identification["contraction"] < 0.2).all()
    assert "The data say little of idle: it stays at its prior." in headlines(results)


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("correlated"), **CORRELATED)[0]


def test_correlated_and_well_known_parameters_get_no_such_finding(correlated):
    rows = correlated.identification.set_index(["parameter", "method"]).loc["b[year]"]
    assert list(rows["partner"]) == ["b[Intercept]"] * 2
    draws = correlated.traces(method="bayes").posterior["b"].to_numpy().reshape(20, -1, 4)
    within = np.mean([np.corrcoef(each.T)[0, 1] for each in draws])
    assert within < -0.99
    assert rows["partner_correlation"]["bayes"] == pytest.approx(within, abs=1e-6)
    assert rows["partner_correlation"]["ml"] == pytest.approx(within, abs=0.005)
    assert StudyView(correlated).undetermined.empty


def test_widths_and_power_are_compared_as_they_are_measured(correlated):
    measured = correlated.performance.set_index(["method", "parameter", "measure"])["estimate"]
    compared = correlated.comparisons.set_index(["parameter", "measure"])["estimate"]
    for label, name in (("b[year]", "width"), ("b[year]", "power"), ("test[arm]", "power")):
        difference = measured["ml", label, name] - measured["bayes", label, name]
        assert compared[label, f"{name}_difference"] == pytest.approx(difference)
    assert list(compared["test[arm]"].index) == ["power_difference"]


def test_convergence_has_the_worst_of_all_units_in_the_chunks_asked_for(tmp_path):
    keys = GROUPED | {"design": {"groups": 600, "observations": 2}, "replicates": 3, "batch_size": 2}
    results, _ = run_here(tmp_path, **keys, mcmc={"chains": 2, "draws": 40, "chunks": 4}, traces="all")
    chunked = countlab.gelman_rubin(results.traces().posterior["beta"].sel(coef="x1"), chunks=4)
    rows = results.summaries()
    rows = rows[rows["parameter"].str.match(r"beta\[.*, x1\]")]
    per_second = rows["ess_bulk"].to_numpy().reshape(3, -1) / results.fits[["cpu_seconds"]].to_numpy()
    every = np.array([chunked.rhat, -chunked.n_eff, rows["rhat_rank"].to_numpy().reshape(3, -1)])
    assert (every[..., :200].max(axis=(1, 2)) < every.max(axis=(1, 2))).any()
    expected = {
        "rhat_chunked_median": np.median(chunked.rhat[:, :200]),
        "rhat_chunked_max": chunked.rhat.max(),
        "rhat_rank_max": rows["rhat_rank"].max(),
        "n_eff_min": chunked.n_eff.min(),
        "ess_per_second": np.median(per_second[:, :200]),
        "unconverged": 1,
        "n": 3,
    }
    assert results.convergence.set_index("parameter").loc[
        "beta[x1]", list(expected)
    ].to_dict() == pytest.approx(expected)
    assert any("chains mix worst for" in each and "bulk ESS falls to" in each for each in headlines(results))


def test_a_grid_of_lengths_says_how_long_the_chains_must_be(tmp_path):
    results, _ = run_here(tmp_path, grid={"mcmc.draws": [20, 1000, 2000]})
    assert headlines(results) == ["2 chains of 1,000 draws are enough, and 2 chains of 20 draws are not."]
    results, _ = run_here(tmp_path, grid={"mcmc.draws": [10, 20]})
    assert headlines(results) == ["Even 2 chains of 20 draws are not enough."]


def test_new_estimands_and_other_batches_leave_the_correlations_as_they_are(tmp_path):
    first, _ = run_here(tmp_path / "a")
    before = first.identification
    for folder, changes in (("a", {"estimands": {"both": "theta * phi"}}), ("b", {"batch_size": 4})):
        pd.testing.assert_frame_equal(
            run_here(tmp_path / folder, **changes)[0].identification, before, check_exact=True
        )
    assert list(before["partner"]) == ["theta", "phi"]


def test_a_scalar_that_restates_another_is_not_its_partner():
    x, noise = np.random.default_rng(1).standard_normal((2, 4000))
    found = of_draws(np.array([x, np.exp(-x), 1e-4 * noise - x]))
    assert np.isnan(found[0]) and found[1] == pytest.approx(-1)


@pytest.mark.parametrize("mcmc", [{"draws": 20, "chunks": 11}, {"chains": 1, "chunks": 1}, {"chunks": 0}])
def test_chunks_that_give_no_statistic_are_refused(tmp_path, mcmc):
    with pytest.raises(InputError, match=r"mcmc\.chunks"):
        run_here(tmp_path, mcmc=mcmc)


def test_widths_are_compared_at_a_true_sd_of_0_though_coverage_is_not(tmp_path):
    results, _ = run_here(
        tmp_path,
        model="poisson",
        formula="y ~ 1 + (1 | site)",
        design={"factors": {"site": 6}, "observations": 4},
        truth={"b": [1], "sigma": 0},
        methods={"wide": {"estimator": "ml"}, "narrow": {"estimator": "ml", "df": "none"}},
    )
    rows = results.estimates.query("parameter == 'sigma[1|site]'")
    widths = (rows["upper"] - rows["lower"]).groupby(rows["method"]).mean()
    found = results.comparisons.query("parameter == 'sigma[1|site]'").set_index("measure")["estimate"]
    assert found["width_ratio"] == pytest.approx(widths["narrow"] / widths["wide"])
    assert "coverage_difference" not in found
