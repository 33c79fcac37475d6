import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import countlab
from countlab.cli import main
from countlab.study.definition.resolve import read_study
from countlab.study.replicates.replay import replay
from tests.conftest import ROOT
from tests.studies import GROUPED, batch_files, run_here

FIXTURE = ROOT / "tests" / "data" / "format1" / "study"
CHANGES = {
    "traces": "all",
    "batch_size": 4,
    "estimands": {"ratio": "exp(mu_beta[x1])"},
    "grid": {"seed": [1, 2]},
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("study"), **GROUPED | CHANGES)[0]


def test_the_tables_have_the_promised_columns_and_order(results):
    assert " ".join(results.estimates.columns) == (
        "scenario seed method replicate parameter truth mean median sd lower upper "
        "rhat_chunked rhat_rank n_eff ess_bulk ess_tail status reason p_value"
    )
    assert " ".join(results.performance.columns) == "scenario seed method parameter measure estimate mcse n"
    keys = ["scenario", "method", "replicate", "parameter"]
    pd.testing.assert_frame_equal(results.estimates, results.estimates.sort_values(keys))
    assert results.calibration.empty and results.targets.empty
    assert results.provenance["cpu_seconds"] >= results.fits["cpu_seconds"].sum() > 0


def test_estimates_are_those_of_the_stored_draws(results):
    posterior = results.traces("seed=2")["posterior"]
    slope = posterior["mu_beta"].sel(coef="x1").values.reshape(6, -1)
    for parameter, draws, truth in (("mu_beta[x1]", slope, 0.5), ("ratio", np.exp(slope), np.exp(0.5))):
        rows = results.estimates.query(f"scenario == 'seed=2' and parameter == {parameter!r}")
        np.testing.assert_allclose(rows["truth"], truth)
        heavy = rows["sd"].isna()  # a tail with no mean, which three groups can give the ratio
        assert heavy.sum() <= (parameter == "ratio")
        np.testing.assert_allclose(rows["mean"], np.where(heavy, np.median(draws, 1), draws.mean(axis=1)))
        np.testing.assert_allclose(rows[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=1))


def test_lower_levels_are_pooled_with_the_replicate_as_the_unit(results):
    means = results.traces("seed=1")["posterior/beta"].sel(coef="x1").mean(("chain", "draw")).values
    errors = (means - [results.data("seed=1", k)[1]["beta"][:, 1] for k in range(6)]).mean(axis=1)
    row = results.performance.query("scenario == 'seed=1' and parameter == 'beta[x1]' and measure == 'bias'")
    np.testing.assert_allclose(
        row[["estimate", "mcse", "n"]].iloc[0], [errors.mean(), errors.std(ddof=1) / 6**0.5, 6]
    )
    assert results.summaries("seed=1", replicate=5).set_index("parameter")["mean"][
        "beta[2, x1]"
    ] == pytest.approx(means[5, 1])


def test_power_is_left_out_where_a_parameter_cannot_be_zero(results):
    tested = set(results.performance.query("measure == 'power'")["parameter"])
    assert {"mu_beta[x1]", "Sigma[Intercept, x1]"} <= tested
    assert "Sigma[x1, x1]" not in tested


def test_every_batch_file_opens_in_xarray_and_says_what_made_it(results):
    for path in batch_files(results.folder.parents[1]):
        with xr.open_datatree(path) as tree:
            assert {"format_version", "countlab_version", "model", "priors", "sampler", "seed"} <= set(
                tree.attrs
            )
            assert tree["replicate"].values.tolist() in ([0, 1, 2, 3], [4, 5])


def test_replay_and_simulate_rebuild_what_the_study_stored(results, tmp_path, capsys):
    folder = results.folder.parents[1]
    arguments = ["replay", folder / "study.yaml", "--directory", folder, "-o", tmp_path / "trace.nc"]
    with pytest.raises(SystemExit, match="0"):
        main(
            [str(word) for word in [*arguments, "--scenario", "seed=2", "--method", "ztp", "--replicate", 5]]
        )
    trace, stored = countlab.load(tmp_path / "trace.nc").trace, results.traces("seed=2", "ztp", 5)
    for name in ("beta", "mu_beta", "Sigma"):
        np.testing.assert_array_equal(trace["posterior"][name], stored["posterior"][name])
    np.testing.assert_array_equal(trace["observed_data/y"], results.data("seed=2", 5)[0].y)
    frame, _ = countlab.simulate("ztp", design=GROUPED["design"], truth=GROUPED["truth"], seed=2)
    np.testing.assert_array_equal(frame["y"], results.data("seed=2", 0)[0].y)

    with pytest.raises(SystemExit, match="2"):
        main([str(word) for word in [*arguments, "--scenario", "seed=2", "--replicate", 6]])
    assert "There is no replicate 6" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main([str(word) for word in [*arguments, "--scenario", "seed=2", "-o", folder / "study.yaml"]])
    assert "is already this command's input" in capsys.readouterr().err


def test_dimensions_first_appear_in_each_variables_own_order_as_arviz_1_needs(tmp_path):
    design = {"groups": 2, "subgroups": 2, "observations": 5}
    truth = {"mu_beta": [1, 0.5], "Sigma_beta": 0.2, "Sigma_alpha": 0.1, "p": 0.7}
    nested = run_here(tmp_path, model="zip_nested", design=design, truth=truth, traces="all", replicates=1)[0]
    replayed = replay(read_study(tmp_path / "study.yaml"), None, None, 0)[0]
    (path,) = batch_files(tmp_path, "traces")
    with xr.open_datatree(path) as file:
        for group in (
            file["posterior"],
            nested.traces()["posterior"],
            replayed["posterior"],
            replayed["truth"],
        ):
            met = list(dict.fromkeys(dim for each in group.data_vars.values() for dim in each.dims))
            assert max(met.index("group"), met.index("subgroup")) < met.index("coef") < met.index("coef2")


def test_a_study_stored_in_format_1_opens():
    stored = countlab.load_study(FIXTURE)
    assert stored.scenarios.to_dict("list") == {"scenario": ["groups=3"], "design.groups": [3]}
    assert stored.study.mcmc.draws == 20
    assert stored.models["ztp"].parameters[0].name == "mu_beta"
    rows = stored.estimates.query("parameter == 'mu_beta[x1]'")
    draws = stored.traces()["posterior/mu_beta"].sel(coef="x1")
    np.testing.assert_allclose(rows["mean"], draws.mean(("chain", "draw")))
    np.testing.assert_array_equal(
        rows["mean"], stored.summaries().query("parameter == 'mu_beta[x1]'")["mean"]
    )
    assert stored.data(replicate=2)[0].y.shape == (24,)
    assert set(stored.performance["n"]) == {3} == {len(stored.fits)}


def test_a_newer_format_and_a_wrong_folder_get_a_message(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "results" / "study")
    with pytest.raises(countlab.InputError, match=r"not a study's folder.*results/study"):
        countlab.load_study(tmp_path)
    settings = json.loads((folder / "settings.json").read_text()) | {"format_version": 99, "novelty": 1}
    (folder / "settings.json").write_text(json.dumps(settings))
    with pytest.raises(countlab.InputError, match="newer countlab"):
        countlab.load_study(folder)


def test_a_table_that_is_due_and_absent_is_an_error(tmp_path):
    folder = run_here(tmp_path, methods={"a": {}, "b": {}})[0].folder
    for lost in ("comparisons.csv", "provenance.json"):  # the first release kept no list of its tables
        (folder / lost).unlink()
        assert countlab.load_study(folder).calibration.empty
        with pytest.raises(countlab.InputError, match=r"comparisons.csv is missing. Run the study again"):
            _ = countlab.load_study(folder).comparisons


def test_a_study_may_choose_the_median_for_all(tmp_path):
    rows = run_here(tmp_path, estimate="median")[0].estimates
    assert (rows["mean"] == rows["median"]).all() and rows["sd"].notna().all()
