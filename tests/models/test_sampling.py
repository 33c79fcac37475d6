from dataclasses import replace

import numpy as np
import pytest

from countlab.errors import InputError
from countlab.models import sampling
from countlab.models.checks import resolve_priors
from countlab.models.interface import Chain, Sampler
from countlab.models.registry import BUILT_IN, get_model
from countlab.models.sampling import Mcmc, sample
from countlab.models.shared import tuning
from countlab.models.varying import proposals
from tests.designs import make_design, simulate

SHORT = Mcmc(chains=2, draws=30, warmup=130)
REGISTERED = [(name, sampler) for name in BUILT_IN for sampler in get_model(name).samplers]


def run(name, mcmc=SHORT, **settings):
    model = get_model(name)
    data, _ = simulate(model, make_design(model, [3, 9, 1, 17, 4, 6], offset=0.2))
    return sample(
        model, data, resolve_priors(model, None, len(data.design.coefs)), seed=3, mcmc=mcmc, **settings
    )


@pytest.mark.parametrize(("name", "sampler"), REGISTERED)
def test_blocks_threads_and_what_is_kept_change_no_draw(name, sampler, monkeypatch):
    plain = run(name, sampler=sampler)
    first = get_model(name).parameters[0].name
    monkeypatch.setattr(sampling, "_BLOCK_SECONDS", 0)
    other = run(name, sampler=sampler, threads=2, keep=[first], save_warmup=True)
    assert list(other.posterior) == [first]
    np.testing.assert_array_equal(other.posterior[first], plain.posterior[first])
    np.testing.assert_array_equal(other.stats["acceptance_rate"], plain.stats["acceptance_rate"])
    assert other.warmup_posterior[first].shape[:2] == (2, 130)
    assert not np.array_equal(*plain.posterior[first])


@pytest.mark.parametrize("name", BUILT_IN)
def test_thinning_keeps_every_third_draw(name):
    every, thinned = run(name), run(name, Mcmc(2, 10, 130, thin=3))
    for parameter, draws in thinned.posterior.items():
        np.testing.assert_array_equal(draws, every.posterior[parameter][:, 2::3])


def test_a_chain_starts_where_it_is_told():
    starts = [{"beta": [6.0, 0.0]}, {"beta": [-6.0, 0.0]}]
    first = run("ztp", Mcmc(2, 1, 0), sampler="textbook", init=starts).posterior["beta"][:, 0, :, 0]
    assert first[0].mean() > 4 > -4 > first[1].mean()


@pytest.mark.parametrize("name", ["ztp", "ztnb", "zip_nested", "poisson_glmm"])
def test_a_far_start_is_forgotten_in_warm_up(name):
    coefs = {"zip_nested": "alpha", "poisson_glmm": "theta"}.get(name, "beta")
    near, far = (run(name, Mcmc(), init=init).posterior[coefs] for init in (None, {coefs: [8.0, -3.0]}))
    assert (np.abs(far.mean(axis=(0, 1)) - near.mean(axis=(0, 1))) < 0.25 * near.std(axis=(0, 1))).all()


def test_progress_counts_every_sweep():
    calls = []
    run("zip", progress=lambda *call: calls.append(call))
    assert calls[-1] == (320, 320)


@pytest.mark.parametrize("settings", [{"chains": 0}, {"draws": 2.5}, {"warmup": -1}, {"thin": True}])
def test_bad_run_lengths_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Mcmc(**settings)


class CountingChain(Chain):
    """This chain doubles its sweeps at each stage of warm-up, and gives as `theta` how many it has made."""

    moves = ("on", "off")
    sweeps_per_step, made = 1, 0

    def place(self, values):
        raise NotImplementedError

    def adapt(self, draws, last):
        self.sweeps_per_step *= 2

    def advance(self, thin, draws, acceptance):
        acceptance[:] = 0.25, np.nan
        for row in range(len(acceptance)):
            self.made += thin * self.sweeps_per_step
            for kept in draws.values():
                kept[row] = self.made


def run_counting(mcmc):
    model = replace(get_model("zip"), samplers={"counting": Sampler(lambda *_: lambda rng: CountingChain())})
    return sample(model, simulate(model, make_design(model, [5]))[0], {}, seed=1, mcmc=mcmc)


def test_the_sweeps_reported_are_those_made():
    draws = run_counting(Mcmc(2, 5, 100, thin=3))
    assert draws.warmup_sweeps == (15 + 2 * 25 + 4 * 60,) * 2
    assert draws.sweeps_per_draw == (24, 24)
    assert draws.posterior["theta"][0, -1] == draws.warmup_sweeps[0] + 5 * draws.sweeps_per_draw[0]


def test_a_move_that_is_off_is_left_out_of_the_mean():
    stats = run_counting(SHORT).stats
    assert np.isnan(stats["acceptance_off"]).all()
    assert (stats["acceptance_rate"] == 0.25).all()


def test_a_tuned_chain_reports_the_sweeps_that_warm_up_chose(monkeypatch):
    monkeypatch.setattr(tuning, "sweeps_per_step", lambda now, draws: 7)
    draws = run("ztp", Mcmc(1, 5, 200, thin=2))
    assert (draws.sweeps_per_draw, draws.warmup_sweeps) == ((14,), (80 + 7 * 120,))


@pytest.mark.parametrize("name", ["ztp", "ztnb", "zip_nested"])
@pytest.mark.parametrize("on", [False, True])
def test_the_collapsed_move_has_an_acceptance_only_where_it_is_on(name, on, monkeypatch):
    monkeypatch.setattr(proposals, "worth_collapsing", lambda *_: on)
    stats = dict(run(name).stats)
    overall = stats.pop("acceptance_rate")
    assert not stats.pop("diverging").any()
    if not on:
        assert np.isnan(stats.pop("acceptance_population")).all()
    np.testing.assert_allclose(overall, np.mean(list(stats.values()), axis=0), equal_nan=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"chains": 100_000}, "mcmc.chains is 100,000"),
        ({"thin": 10**6, "draws": 1}, "mcmc.thin is 1,000,000"),
        ({"thin": 5000, "draws": 10**5}, "mcmc.thin is 5,000, so"),
    ],
)
def test_a_run_that_would_hardly_end_is_refused_by_its_key(settings, message):
    with pytest.raises(InputError, match=message):
        Mcmc(**settings).check_limits("mcmc.")
