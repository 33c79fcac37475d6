"""This zero-truncated negative binomial regression has group coefficients, after Brian M. Brost."""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model, Prior
from countlab.models.shared import counts
from countlab.models.structure import DeclaredParameter
from countlab.models.varying import prior
from countlab.models.ztnb import textbook, tuned


def draw_prior(priors: Values, design: Design, rng: Generator) -> Values:
    return {
        "mu_beta": prior.draw_mean(priors, design, rng),
        "Sigma": prior.draw_covariance(priors, rng),
        "alpha": counts.draw_gamma(priors["a"], priors["b"], rng),
    }


def log_prior(draws: Values, priors: Values, design: Design) -> dict[str, Floats]:
    gamma = (priors["a"] - 1) * np.log(draws["alpha"]) - priors["b"] * draws["alpha"]
    return prior.log_normal_priors(draws, priors, "Sigma") | {"b": gamma}


def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
    return counts.draw_truncated_negative_binomial(
        counts.rates(prior.group_log_rates(values, design)), values["alpha"], rng
    )


def log_likelihood(values: Values, data: CountData) -> Floats:
    return counts.log_truncated_negative_binomial(
        data.y, prior.group_log_rates(values, data.design), values["alpha"]
    )


def expected_counts(values: Values, design: Design) -> Floats:
    size = values["alpha"]
    return prior.truncated_means(values, design, lambda rate: -size * np.log1p(rate / size))


MODEL = Model(
    name="ztnb",
    description="Zero-truncated negative binomial regression whose coefficients vary by group",
    parameters=(
        prior.MEAN,
        prior.group_covariance("Sigma"),
        DeclaredParameter(
            "alpha",
            (),
            "positive",
            description="size: the smaller, the more overdispersion",
            role="dispersion",
        ),
        prior.GROUP_COEFS,
    ),
    priors=(
        *prior.normal_priors("Sigma"),
        Prior("a", 1, "shape of the Gamma prior on alpha", parameters=("alpha",)),
        Prior("b", 0.1, "rate of the Gamma prior on alpha", parameters=("alpha",)),
    ),
    levels=("group",),
    min_count=1,
    draw_prior=draw_prior,
    log_prior=log_prior,
    draw_effects=prior.draw_group_coefs,
    draw_counts=draw_counts,
    log_likelihood=log_likelihood,
    expected_counts=expected_counts,
    centres={"beta": "mu_beta"},
    samplers={"tuned": tuned.SAMPLER, "textbook": textbook.SAMPLER},
    example_truth={"mu_beta": [1.0, 0.5], "Sigma": [[0.25, 0], [0, 0.1]], "alpha": 2.0},
    example_priors={"sigma_beta": 1, "S0": 0.5, "nu": 6, "a": 2, "b": 0.7},
)
