import numpy as np
import pytest

from countlab.errors import InputError
from countlab.models.checks import check_truth, count_coefficients, resolve_priors
from countlab.models.registry import get_model

ZTNB = get_model("ztnb")


def test_defaults_follow_the_number_of_coefficients():
    priors = resolve_priors(ZTNB, {"S0": 0.5}, 3)
    assert priors["nu"] == 4
    np.testing.assert_array_equal(priors["S0"], 0.5 * np.eye(3))
    assert count_coefficients(ZTNB, {"Sigma": 1, "mu_beta": [0, 0, 0]}) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma_bta": 1}, "priors.sigma_bta .* Did you mean 'sigma_beta'"),
        ({"a": 0}, "priors.a must be above 0"),
        ({"b": "wide"}, "priors.b must be one number"),
        ({"nu": 1}, "priors.nu must be above 1"),
        ({"S0": [[1, 2], [2, 1]]}, "priors.S0 .* positive definite"),
        ({"S0": [[1, 0.2], [0, 1]]}, "priors.S0 .* symmetric"),
        ({"S0": [1, 1]}, "priors.S0 must be a 2 x 2 array"),
    ],
)
def test_a_bad_prior_is_named(given, message):
    with pytest.raises(InputError, match=message):
        resolve_priors(ZTNB, given, 2)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"mu_beta": [1, 2], "Sigma": 1}, "truth.alpha is missing"),
        ({"mu_beta": [1, 2, 3], "Sigma": 1, "alpha": 1}, "truth.mu_beta must be a list of 2 numbers"),
        ({"mu_beta": [1, 2], "Sigma": 0, "alpha": 1}, "truth.Sigma .* positive definite"),
    ],
)
def test_a_bad_truth_is_named(truth, message):
    with pytest.raises(InputError, match=message):
        check_truth(ZTNB, truth, 2)


def test_a_misspelt_model_or_sampler_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'zip_nested'"):
        get_model("ZIP-nested")
    with pytest.raises(InputError, match="Did you mean 'textbook'"):
        ZTNB.sampler_name("texbook")
