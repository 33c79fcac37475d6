"""The same numbers whatever happened on the way, and no fit made twice."""

import pandas as pd
import pytest

from countlab.runner.ledger import pack, pending
from countlab.study.definition import resolve
from countlab.study.plugins import code
from tests.studies import GROUPED, batch_files, estimates, run_here, write_study

GRID = {"truth.theta": [2, 8], "design.observations": [30, 50]}
METHODS = {"a": {}, "b": {"sampler": "textbook"}}
FULL = {"grid": GRID, "methods": METHODS}


def made(batches):
    return {(batch.scenario, batch.method, k) for batch in batches for k in batch.replicates}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    run_here(folder, **FULL)
    return estimates(folder)


def test_batch_size_and_the_order_of_grid_and_methods_change_nothing(tmp_path, reference):
    grid = {"design.observations": [50, 30.0], "truth.theta": [8.0, 2]}
    run_here(tmp_path, grid=grid, methods=dict(reversed(METHODS.items())), batch_size=4)
    assert estimates(tmp_path) == reference


def test_a_study_grows_by_the_new_fits_alone(tmp_path, reference):
    steps = [
        {"grid": GRID | {"truth.theta": [8]}, "methods": {"b": METHODS["b"]}, "replicates": 4},
        {"grid": GRID | {"truth.theta": [8]}, "methods": {"b": METHODS["b"]}},
        {"grid": GRID, "methods": {"b": METHODS["b"]}},
        FULL,
    ]
    batches = [batch for step in steps for batch in run_here(tmp_path, **step)[1]]
    assert sum(len(batch.replicates) for batch in batches) == len(made(batches)) == 4 * 3 * 6
    assert estimates(tmp_path) == reference


def test_fewer_replicates_are_the_first_ones_and_cost_nothing(tmp_path):
    every = run_here(tmp_path)[0].estimates
    fewer, batches = run_here(tmp_path, replicates=2)
    assert batches == []
    pd.testing.assert_frame_equal(fewer.estimates, every[every["replicate"] < 2])


def test_a_changed_prior_redoes_that_methods_fits_and_no_data(tmp_path):
    before = run_here(tmp_path, methods=METHODS)[0].estimates
    after, batches = run_here(tmp_path, methods=METHODS | {"a": {"priors": {"phi_a": 30}}})
    assert made(batches) == {("base", "a", k) for k in range(6)}
    assert (after.estimates["mean"] != before["mean"]).tolist() == (before["method"] == "a").tolist()


def test_scenarios_that_differ_in_a_prior_alone_share_their_data(tmp_path):
    results, batches = run_here(tmp_path, grid={"priors.phi_a": [1, 2], "interval": [0.9, 0.95]})
    assert [batch.method for batch in batches] == [None, "zip", "zip"]
    assert len(results.estimates) == 4 * 6 * 2


@pytest.mark.parametrize(
    ("study", "level", "refits"),
    [
        ({}, 0.73, False),
        ({"traces": "none"}, 0.9, False),
        ({"traces": "none"}, 0.73, True),
        (GROUPED, 0.8, False),
        (GROUPED | {"traces": "all"}, 0.73, False),
        (GROUPED, 0.73, False),
        (GROUPED, 0.999, True),
    ],
)
def test_a_new_interval_refits_only_what_is_not_stored(tmp_path, study, level, refits):
    run_here(tmp_path / "changed", **study)
    changed, batches = run_here(tmp_path / "changed", **study, interval=level, title="New")
    fresh, _ = run_here(tmp_path / "fresh", **study, interval=level)
    run_here(tmp_path / "exact", **study | {"traces": "none"}, interval=level)
    assert bool(batches) == refits
    assert estimates(tmp_path / "changed") == estimates(tmp_path / "fresh") == estimates(tmp_path / "exact")
    pd.testing.assert_frame_equal(changed.performance, fresh.performance)


def test_interpolated_ends_are_within_the_monte_carlo_error_of_exact_ones(tmp_path):
    study = GROUPED | {"mcmc": {"chains": 2, "draws": 1000}, "interval": 0.7}
    near, exact = (
        run_here(tmp_path, **study, traces=kept)[0].summaries().query("parameter.str.startswith('beta')")
        for kept in ("population", "none")
    )
    # The 15% quantile of 2,000 independent normal draws has a standard error of 0.034 sds.
    errors = (near[["lower", "upper"]] - exact[["lower", "upper"]]).div(exact["sd"], axis=0)
    assert 0 < (errors**2).mean(axis=None, skipna=False) ** 0.5 < 0.034


def test_an_upgrade_redoes_everything_with_the_same_random_streams(tmp_path, monkeypatch):
    _, first = run_here(tmp_path)
    before = estimates(tmp_path)
    monkeypatch.setattr(code, "computing_fingerprint", lambda *modules: "another version")
    assert run_here(tmp_path)[1] == first
    assert estimates(tmp_path) == before


def test_an_edited_data_file_is_fitted_again(tmp_path):
    real = {"data": "counts.csv", "formula": "n ~ 1", "design": None, "truth": None, "replicates": None}
    means = []
    for count in (3, 30):
        (tmp_path / "counts.csv").write_text("n\n" + f"0\n{count}\n" * 50)
        means.append(run_here(tmp_path, **real)[0].estimates.set_index("parameter")["mean"]["theta"])
    assert means == pytest.approx([3, 30], rel=0.1)


@pytest.mark.parametrize("kind", ["data", "summaries", "traces"])
def test_a_truncated_file_is_reported_and_made_again(tmp_path, kind, capsys):
    run_here(tmp_path, batch_size=2)
    before, path = estimates(tmp_path), sorted(batch_files(tmp_path, kind))[1]
    path.write_bytes(path.read_bytes()[:-100])
    leftover = path.with_name(f".{path.name}.0a1b.partial")
    leftover.touch()
    (batch,) = run_here(tmp_path, batch_size=2)[1]
    assert (batch.method is None, batch.replicates) == (kind == "data", range(2, 4))
    assert f"{path} was cut short" in capsys.readouterr().err
    assert estimates(tmp_path) == before
    assert not leftover.exists()


@pytest.mark.parametrize(("replicates", "local", "count"), [(2, True, 0), (2, False, 1), (100_000, True, 1)])
def test_a_job_compiles_first_unless_one_local_job_makes_every_fit(tmp_path, replicates, local, count):
    study = resolve.read_study(write_study(tmp_path, **GROUPED, replicates=replicates))
    jobs = pack(study, list(pending(study, tmp_path, {})), cores=2, local=local)
    assert sum(job.name.startswith("compile") for job in jobs) == count


def test_a_large_study_makes_few_even_jobs_that_wait_for_their_data(tmp_path):
    study = resolve.read_study(write_study(tmp_path, **GROUPED, replicates=100_000, mcmc={}))
    jobs = {job.name: job for job in pack(study, list(pending(study, tmp_path, {})), cores=2)}
    fitting = [job for job in jobs.values() if job.fits]
    assert sum(job.fits for job in fitting) == 100_000
    assert len(jobs) < 100
    assert max(job.fits for job in fitting) < 1.1 * min(job.fits for job in fitting)
    for job in fitting:
        batches = [batch for name in (job.name, *job.after) for batch in jobs[name].batches]
        simulated = {k for batch in batches if batch.method is None for k in batch.replicates}
        assert {k for batch in job.batches for k in batch.replicates} <= simulated
