"""A mistake in a user's model gets one message that names it."""

import numpy as np
import pytest

from countlab import InputError, Model, Parameter, Prior
from countlab.data import Design
from countlab.models.prior_draws import population_draws

DESIGN = Design(np.ones((5, 2)), np.zeros(5), ("Intercept", "x"))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Parameter("x", dims=("banana",), support="banana"), "'x' cannot have the support 'banana'"),
        (lambda: Parameter("x", level="lowr"), "level 'lowr'. Did you mean 'lower'"),
        (lambda: Parameter("x", dims="coef"), "a tuple of dims"),
        (lambda: Parameter("x", dims=(0,)), "no name and no length"),
        (lambda: Prior("scale", 1, kind="banana"), "'scale' cannot have the kind 'banana'"),
    ],
)
def test_an_unknown_choice_is_refused(declare, message):
    with pytest.raises(InputError, match=message):
        declare()


@pytest.mark.parametrize(
    "drawn", [{"b": np.zeros(3)}, {"b": np.zeros((2, 2))}, {"b": "wide"}, {}, [0, 0], None]
)
def test_a_draw_from_the_prior_must_have_each_parameters_shape(drawn):
    model = Model("mine", (Parameter("b", ("coef",)),), None, draw_prior=lambda priors, design, rng: drawn)
    message = r"draw_prior of model 'mine' .* 'b' holds numbers of the shape \(2,\)"
    with pytest.raises(InputError, match=message):
        model.simulate(drawn, DESIGN, np.random.default_rng(0))
    with pytest.raises(InputError, match=message):
        population_draws(model, {}, DESIGN, 2, seed=0)
