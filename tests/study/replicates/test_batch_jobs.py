import numpy as np
import pytest

from countlab import CountlabWarning, InputError
from countlab.data import MAX_COUNT
from tests.studies import GROUPED, run_here

FUNCTIONS = """
import os, time, warnings

def flaky(data, rng, hard=None):
    fault = data["y"].sum() % 6
    if fault == 0:
        raise ValueError("no good")
    if fault == 1:
        return {"theta": {"estimate": float("nan"), "se": 1.0}}
    if fault == 2:
        warnings.warn("careful")
    return {"rate": {"estimate": data["y"].mean(), "se": 0.5}}

def violent(data, rng):
    if data["y"].sum() == TOTALS[0]:
        os.kill(os.getpid(), 9)
    if data["y"].sum() == TOTALS[1]:
        time.sleep(600)
    return {"theta": rng.normal(3, 1, (2, 400))}

def small_only(data, rng, most=0):
    assert len(data) <= most, "too many rows"
    return {"theta": {"estimate": 1.0, "se": 1.0}}
"""


def totals(results):
    return np.array(
        [results.data(replicate=k)[0].y.sum() for k in range(results.settings["base"].replicates)]
    )


def test_each_fault_of_a_function_is_counted_and_the_other_fits_are_whole(tmp_path):
    sums = totals(run_here(tmp_path, replicates=24)[0])
    chosen = [int(total) for total in sums if (sums == total).sum() == 1][:2]
    (tmp_path / "mine.py").write_text(f"{FUNCTIONS}\nTOTALS = {chosen}\n")
    methods = {
        "zip": {},
        "flaky": {"function": "mine.py:flaky", "parameters": {"rate": "theta"}},
        "violent": {"function": "mine.py:violent", "time_limit": 3},
    }
    results, _ = run_here(tmp_path, replicates=24, methods=methods, interval=[0.9, 0.73])

    failed = results.fits.assign(failed=lambda fits: fits["status"] == "failed")
    failed = failed.pivot(index="replicate", columns="method", values="failed")
    assert failed["flaky"].tolist() == (sums % 6 < 2).tolist()
    assert failed["violent"].tolist() == np.isin(sums, chosen).tolist()
    assert not failed["zip"].any()
    fits = results.fits.query("method == 'flaky'")
    assert fits["reason"].str.contains("no good", na=False).tolist() == (sums % 6 == 0).tolist()
    assert fits["warnings"].str.contains("careful", na=False).tolist() == (sums % 6 == 2).tolist()

    rows = results.estimates.query("method == 'flaky'")
    assert (rows["parameter"] == "theta").all() and (rows["truth"] == 3).all()
    np.testing.assert_allclose(rows["mean"], np.where(sums % 6 < 2, np.nan, sums / 40))
    np.testing.assert_allclose((rows["upper"] - rows["mean"]).dropna(), 0.5 * 1.6448536, rtol=1e-6)
    counts = results.performance.query("measure == 'bias' and parameter == 'theta'").set_index("method")["n"]
    assert counts.to_dict() == (~failed).sum().to_dict()
    assert set(results.performance_common["n"]) == {(~failed.any(axis=1)).sum()}
    assert set(results.coverage_curve["level"]) == {0.9, 0.73}
    assert np.isnan(results.traces(method="violent")["posterior/theta"]).all(("chain", "draw")).sum() == 2


def test_editing_a_function_redoes_its_fits_and_no_others(tmp_path):
    methods = {"zip": {}, "mine": {"function": "mine.py:small_only", "options": {"most": 99}}}
    for estimate in ("1.0", "2.0"):
        (tmp_path / "mine.py").write_text(FUNCTIONS.replace('"estimate": 1.0', f'"estimate": {estimate}'))
        results, batches = run_here(tmp_path, methods=methods)
    assert [batch.method for batch in batches] == ["mine"]
    assert set(results.estimates.query("method == 'mine'")["mean"]) == {2.0}


def test_a_function_that_always_fails_stops_the_run_but_one_hard_scenario_does_not(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    methods = {"mine": {"function": "mine.py:small_only", "options": {"most": 30}}}
    with pytest.raises(InputError, match=r"(?s)Method 'mine' failed on each.*Traceback.*too many rows"):
        run_here(tmp_path, methods=methods, replicates=1000)
    results, _ = run_here(tmp_path, methods=methods, grid={"design.observations": [40, 20]})
    assert results.provenance["fits"] == {"ok": 6, "unconverged": 0, "failed": 6}
    assert len(results.estimates.query("parameter == 'theta' and truth == 3")) == 12


def test_data_that_a_model_rules_out_fails_that_fit_and_keeps_its_rows(tmp_path):
    truth = {"theta": [2, 0.3], "sigma1": 0.5, "sigma2": 0.3}
    changes = {
        "model": "poisson_glmm",
        "truth": truth,
        "methods": {"wrong": {"model": "ztp"}},
        "replicates": 12,
    }
    results, _ = run_here(tmp_path, **GROUPED | changes)
    has_zero = [results.data(replicate=k)[0].y.min() == 0 for k in range(12)]
    assert 0 < sum(has_zero) < 12
    assert (results.fits["status"] == "failed").tolist() == has_zero
    assert results.estimates.groupby("replicate").size().tolist() == [6] * 12
    assert results.estimates["truth"].isna().all()
    assert results.performance.empty


def test_calibration_passes_a_right_prior_fails_a_wrong_one_and_shares_its_alarm(tmp_path):
    methods = {"right": {}, "wrong": {"priors": {"theta_shape": 60, "theta_rate": 10}}}
    changes = {"truth": "prior", "priors": {"theta_shape": 3, "theta_rate": 1}, "traces": "none"}
    results, _ = run_here(
        tmp_path, **changes, replicates=100, methods=methods, calibration={"false_alarm": 0.002}
    )
    verdicts = results.calibration.set_index(["method", "parameter"])["verdict"]
    assert verdicts["right"].to_dict() == {"log_likelihood": "pass", "phi": "pass", "theta": "pass"}
    assert verdicts["wrong", "theta"] == "fail"
    assert results.calibration["threshold"].sum() == pytest.approx(0.002, rel=0.01)
    assert results.estimates.query("parameter == 'theta'")["truth"].nunique() == 100


def test_a_method_without_ranks_fails_calibration_and_takes_none_of_its_alarm(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    methods = {"zip": {}, "points": {"function": "mine.py:small_only", "options": {"most": 99}}}
    priors = {"theta_shape": 3, "theta_rate": 1}
    results = run_here(tmp_path, truth="prior", priors=priors, methods=methods)[0]
    (row,) = results.calibration.query("method == 'points'").itertuples()
    assert (row.parameter, row.verdict, row.shape, row.n) == ("theta", "fail", "no ranks", 0)
    assert results.calibration["threshold"].sum() == pytest.approx(0.01)


def test_counts_that_overflow_are_dropped_and_counted(tmp_path):
    priors = {"theta_shape": 1, "theta_rate": 1 / MAX_COUNT}
    with pytest.warns(CountlabWarning, match="theta_"):
        results, _ = run_here(tmp_path, truth="prior", priors=priors, replicates=20)
    dropped = [results.data(replicate=k)[0].y.max() > MAX_COUNT for k in range(20)]
    assert 0 < sum(dropped) < 20
    assert (results.fits["status"] == "failed").tolist() == dropped
    assert set(results.calibration["n"]) == {20 - sum(dropped)}


def test_an_unconverged_fit_keeps_its_estimates_and_says_why(tmp_path):
    results, _ = run_here(tmp_path, mcmc={"chains": 2, "draws": 20})
    assert set(results.estimates["status"]) == {"unconverged"}
    assert results.estimates["reason"].str.startswith("Poor mixing of theta, phi: R-hat up to").all()
    assert results.estimates["mean"].notna().all()
