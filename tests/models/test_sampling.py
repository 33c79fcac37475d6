import numpy as np
import pytest

from countlab.errors import InputError
from countlab.models import sampling
from countlab.models.checks import resolve_priors
from countlab.models.registry import BUILT_IN, get_model
from countlab.models.sampling import Mcmc, sample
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
