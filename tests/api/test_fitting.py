import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import countlab
from countlab.api import fitting, progress
from countlab.cli import main
from countlab.models.registry import get_model

DATA = Path(__file__).parent.parent / "data"
COUNTS = pd.DataFrame({"n": [0, 0, 0, 3, 4, 2, 0, 5, 1, 3]})


def fit_zip(model="zip", **options):
    return countlab.fit(model, COUNTS, "n ~ 1", **{"seed": 1, **options})


def zip_with(sampler):
    return dataclasses.replace(get_model("zip"), samplers={"mine": sampler})


def stepping(sweep):
    return countlab.Sampler.from_sweep(
        lambda *_: {"theta": 1.0, "phi": 0.5}, lambda *args: sweep(args[-1]), warmup=0
    )


def test_a_saved_trace_agrees_with_the_reference(shared, tmp_path):
    case = DATA / "reference" / "ztp_typical.json"
    formula = json.loads(case.read_text())["formula"]
    fit = countlab.fit(
        "ztp", DATA / "ztp_typical.csv", formula, group="group", draws=5000, seed=1, check=False
    )
    fit.save(tmp_path / "trace.nc")
    command = [sys.executable, shared / "check_posterior.py", tmp_path / "trace.nc", case]
    assert subprocess.run(command, capture_output=True, text=True).stdout.startswith("agrees")


def test_draws_depend_on_the_seed_and_not_on_threads():
    first = fit_zip(seed=None, threads=1).trace
    xr.testing.assert_identical(first, fit_zip(seed=first.attrs["seed"], threads=3).trace)
    assert not first.posterior.equals(fit_zip(seed=first.attrs["seed"] + 1).trace.posterior)


def test_warmup_and_starts_reach_the_sampler():
    still = zip_with(countlab.Sampler.from_sweep(lambda *_: {"theta": 1.0, "phi": 0.5}, lambda now, *_: now))
    trace = fit_zip(
        still, chains=2, draws=3, warmup=7, init={"theta": 9}, save_warmup=True, check=False
    ).trace
    np.testing.assert_array_equal(trace["warmup_posterior/theta"], np.full((2, 7), 9))
    assert trace["sample_stats/acceptance_rate"].shape == (2, 3)


def test_a_stuck_parameter_is_named_unless_checks_are_off(recwarn):
    stuck = zip_with(stepping(lambda rng: {"theta": rng.gamma(2), "phi": 0.5}))
    fit_zip(stuck, check=False)
    assert fit_zip().converged
    assert not recwarn
    with pytest.warns(countlab.ConvergenceWarning, match=r"not converged for phi \(constant"):
        assert not fit_zip(stuck).converged


@pytest.mark.parametrize("check", [True, False])
def test_draws_that_are_not_finite_are_never_silent(check):
    with pytest.warns(countlab.ConvergenceWarning, match="draws of theta are not finite"):
        fit_zip(zip_with(stepping(lambda rng: {"theta": np.nan, "phi": rng.random()})), check=check)


def test_an_inexact_sampler_warns():
    inexact = dataclasses.replace(get_model("zip").samplers["tuned"], exact=False)
    with pytest.warns(countlab.CountlabWarning, match="wrong posterior"):
        fit_zip(zip_with(inexact))


def test_large_row_effects_are_left_out_with_a_notice(monkeypatch):
    def fit():
        table = DATA / "glmm_tutorial.csv"
        return countlab.fit("poisson_glmm", table, "y ~ x + (1 | group)", draws=50, seed=1, check=False)

    whole = fit().trace.posterior.to_dataset()
    monkeypatch.setattr(fitting, "MAX_ROW_VALUES", 1000)
    with pytest.warns(countlab.CountlabWarning, match="gamma are left out"):
        slim = fit()
    xr.testing.assert_equal(slim.trace.posterior.to_dataset(), whole.drop_vars(["gamma", "obs"]))
    assert np.isfinite(slim.add_log_likelihood().trace["log_likelihood/y"]).all()
    assert np.isfinite(slim.predict()["mean"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "zipp"}, "Did you mean 'zip'"),
        ({"sampler": "tunde"}, "Did you mean 'tuned'"),
        ({"priors": {"phi_aa": 1}}, "Did you mean 'phi_a'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**12}, "the limit is"),
        ({"warmup": 10**12}, "the limit is"),
        ({"chains": 10**6, "draws": 1}, "the limit is"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"group": "n"}, "has no groups"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(countlab.InputError, match=message):
        fit_zip(**options)


def test_only_a_long_fit_shows_progress(monkeypatch, capsys):
    for quiet, wanted, shown in ((1e9, True, False), (0, False, False), (0, True, True)):
        monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
        fit_zip(progress=wanted)
        assert ("100%" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("argument", "message"),
    [("dispformula", "dispersion="), ("ziformula", "zero=")],
)
def test_other_packages_arguments_are_refused_by_name(argument, message, capsys):
    with pytest.raises(countlab.InputError, match=f"'{argument}'.*{message}"):
        fit_zip(**{argument: "~ x"})
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "poisson", "absent.csv", "--formula", "y ~ x", f"--{argument}", "~ x"])
    assert message in capsys.readouterr().err
    with pytest.raises(TypeError, match="'chain'"):
        fit_zip(chain=2)


def assert_same(first, second):
    errors = (each["sd"].to_numpy() / np.sqrt(each["ess_bulk"].to_numpy()) for each in (first, second))
    np.testing.assert_array_less(
        np.abs(first["mean"].to_numpy() - second["mean"].to_numpy()), 4 * np.hypot(*errors)
    )
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.1)


def test_a_formula_models_slope_does_not_depend_on_the_origin_of_its_years():
    raw, centred = (
        countlab.fit(
            "poisson", DATA / "faults" / "trend.csv", f"count ~ {year} + (1 | site)", seed=seed
        ).summary("b")[1:]
        for seed, year in enumerate(["year", "center(year)"])
    )
    assert_same(raw, centred)
    assert raw["mean"].item() == pytest.approx(-0.043, abs=0.003)


def test_a_formula_models_slopes_do_not_depend_on_the_unit_of_its_exposure():
    trial, formula = pd.read_csv(DATA / "trial.csv"), "y ~ treated + age + offset(log(days)) + (1 | clinic)"
    days, hours = (
        countlab.fit("negbinomial", trial.assign(days=unit * trial.days), formula, seed=1).summary("b")
        for unit in (1, 24)
    )
    hours.loc["b[Intercept]", "mean"] += np.log(24)
    assert_same(days, hours)


def test_quasipoisson_is_led_to_the_estimator():
    with pytest.raises(countlab.InputError, match="estimator='quasi'"):
        countlab.fit("quasipoisson", {"y": [1]}, "y ~ 1", seed=1)


def test_without_a_seed_the_checks_of_a_maximum_likelihood_fit_repeat():
    first, second = (
        countlab.fit("poisson", DATA / "faults" / "borderline.csv", "y ~ x", estimator="ml") for _ in range(2)
    )
    pd.testing.assert_frame_equal(first.residual_checks(), second.residual_checks())
