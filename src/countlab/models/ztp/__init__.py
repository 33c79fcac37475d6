"""This zero-truncated Poisson regression has group coefficients, after Brian M. Brost's `zero` models."""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model
from countlab.models.shared import counts
from countlab.models.varying import prior
from countlab.models.ztp import textbook, tuned


def draw_prior(priors: Values, design: Design, rng: Generator) -> Values:
    return {
        "mu_beta": prior.draw_mean(priors, design, rng),
        "Sigma": prior.draw_covariance(priors, rng),
    }


def log_prior(draws: Values, priors: Values, design: Design) -> dict[str, Floats]:
    return prior.log_normal_priors(draws, priors, "Sigma")


def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
    return counts.draw_truncated_poisson(counts.rates(prior.group_log_rates(values, design)), rng)


def log_likelihood(values: Values, data: CountData) -> Floats:
    return counts.log_truncated_poisson(data.y, prior.group_log_rates(values, data.design))


def expected_counts(values: Values, design: Design) -> Floats:
    return prior.truncated_means(values, design, np.negative)


MODEL = Model(
    name="ztp",
    description="Zero-truncated Poisson regression whose coefficients vary by group",
    parameters=(prior.MEAN, prior.group_covariance("Sigma"), prior.GROUP_COEFS),
    priors=prior.normal_priors("Sigma"),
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
    example_truth={"mu_beta": [1.0, 0.5], "Sigma": [[0.25, 0], [0, 0.1]]},
    example_priors={"sigma_beta": 1, "S0": 0.5, "nu": 6},
)
