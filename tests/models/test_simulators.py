import numpy as np
import pytest
from scipy import stats

from countlab.data import CountData
from countlab.models.checks import resolve_priors
from countlab.models.registry import BUILT_IN, get_model
from countlab.models.varying.prior import draw_covariance
from tests.designs import make_design, simulate


@pytest.fixture(params=BUILT_IN)
def model(request):
    return get_model(request.param)


def test_a_prior_draw_gives_every_parameter_its_shape(model):
    design, rng = make_design(model, [1, 4, 2, 7], coefs=3), np.random.default_rng(0)
    data, values = model.simulate(model.draw_prior(resolve_priors(model, None, 3), design, rng), design, rng)
    assert {name: np.shape(value) for name, value in values.items()} == {
        parameter.name: parameter.shape(design) for parameter in model.parameters
    }
    assert data.y.min() >= model.min_count


def test_simulator_likelihood_and_mean_describe_one_distribution(model):
    design, rng = make_design(model, [1, 1, 1, 1], offset=0.5), np.random.default_rng(0)
    _, values = simulate(model, design)
    values.pop("gamma", None)
    support = np.arange(model.min_count, 400)
    mass = np.exp([model.log_likelihood(values, CountData(np.full(4, y), design)) for y in support])
    assert mass.sum(axis=0) == pytest.approx(1)
    assert support @ mass == pytest.approx(model.expected_counts(values, design))

    drawn = np.array(
        [model.draw_counts(model.draw_effects(values, design, rng), design, rng) for _ in range(2000)]
    )
    errors = (drawn.mean(axis=0) - support @ mass) / stats.sem(drawn)
    assert np.abs(errors).max() < 4


def test_only_unknown_effects_are_drawn():
    model = get_model("zip_nested")
    design = make_design(model, [2] * 6)
    _, values = simulate(model, design)
    values["alpha"][5] = np.nan
    filled = model.draw_effects(values, design, np.random.default_rng(1))
    assert np.array_equal(filled["beta"], values["beta"])
    assert np.array_equal(filled["alpha"][:5], values["alpha"][:5])
    assert np.isfinite(filled["alpha"][5]).all()


def test_covariance_draws_follow_scipy():
    scale = np.array([[2, 0.7], [0.7, 0.5]])
    ours = draw_covariance({"S0": scale, "nu": 3.5}, np.random.default_rng(0), (20_000,))
    for dof, agrees in ((3.5, True), (4.5, False)):
        theirs = stats.invwishart(dof, scale).rvs(20_000, random_state=1)
        assert (stats.ks_2samp(ours.reshape(-1, 4), theirs.reshape(-1, 4)).pvalue.min() > 1e-3) == agrees
