"""This zero-inflated Poisson regression has subgroups in groups, after Brian M. Brost's `zero` models."""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model, Parameter, Prior
from countlab.models.shared import counts, effects
from countlab.models.varying import prior
from countlab.models.zip_nested import as_printed, textbook, tuned


def draw_prior(priors: Values, design: Design, rng: Generator) -> Values:
    return {
        "mu_beta": prior.draw_mean(priors, design, rng),
        "Sigma_beta": prior.draw_covariance(priors, rng),
        "Sigma_alpha": prior.draw_covariance(priors, rng, (len(design.groups),)),
        "p": rng.beta(priors["p_a"], priors["p_b"], len(design.subgroups)),
    }


def log_prior(draws: Values, priors: Values, design: Design) -> dict[str, Floats]:
    p = np.clip(draws["p"], 1e-300, 1 - 1e-16)
    beta = ((priors["p_a"] - 1) * np.log(p) + (priors["p_b"] - 1) * np.log1p(-p)).sum(axis=1)
    return prior.log_normal_priors(draws, priors, "Sigma_beta", "Sigma_alpha") | {"p_a": beta}


def draw_effects(values: Values, design: Design, rng: Generator) -> Values:
    values = prior.draw_group_coefs(values, design, rng, "Sigma_beta")
    parent = design.group_of_subgroup
    drawn = effects.draw_coefs(values["beta"][parent], values["Sigma_alpha"][parent], len(parent), rng)
    return effects.keep_known(values, "alpha", drawn)


def _log_rates(values: Values, design: Design) -> Floats:
    return prior.log_rates(values["alpha"], design.subgroup, design)


def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
    return counts.draw_inflated_poisson(
        counts.rates(_log_rates(values, design)), values["p"][design.subgroup], rng
    )


def log_likelihood(values: Values, data: CountData) -> Floats:
    return counts.log_inflated_poisson(
        data.y, _log_rates(values, data.design), values["p"][data.design.subgroup]
    )


def expected_counts(values: Values, design: Design) -> Floats:
    parent = design.group_of_subgroup
    beta, between = prior.fill_unknown(
        values["beta"], values["mu_beta"], values["Sigma_beta"], design.group, design
    )
    alpha, within = prior.fill_unknown(
        values["alpha"], beta[parent], values["Sigma_alpha"][parent], design.subgroup, design
    )
    log_mean = prior.log_rates(alpha, design.subgroup, design) + (between + within) / 2
    return counts.rates(log_mean) * values["p"][design.subgroup]


MODEL = Model(
    name="zip_nested",
    description="Zero-inflated Poisson regression whose coefficients vary by group and by subgroup",
    parameters=(
        prior.MEAN,
        prior.group_covariance("Sigma_beta"),
        prior.GROUP_COEFS,
        Parameter(
            "Sigma_alpha",
            ("group", "coef", "coef2"),
            "covariance",
            "shared",
            "covariance of the subgroups' coefficients within each group",
        ),
        Parameter(
            "alpha", ("subgroup", "coef"), "real", "lower", "each subgroup's coefficients", log_rate=True
        ),
        Parameter(
            "p", ("subgroup",), "probability", "shared", "share of each subgroup's rows that are Poisson"
        ),
    ),
    priors=(
        *prior.normal_priors("Sigma_beta", "Sigma_alpha"),
        Prior("p_a", 1, "first shape of the Beta prior on p", parameters=("p",)),
        Prior("p_b", 1, "second shape of the Beta prior on p", parameters=("p",)),
    ),
    levels=("group", "subgroup"),
    draw_prior=draw_prior,
    log_prior=log_prior,
    draw_effects=draw_effects,
    draw_counts=draw_counts,
    log_likelihood=log_likelihood,
    expected_counts=expected_counts,
    centres={"beta": "mu_beta", "alpha": "beta"},
    samplers={"tuned": tuned.SAMPLER, "textbook": textbook.SAMPLER, "as_printed": as_printed.SAMPLER},
    example_truth={"mu_beta": [1.0, 0.5], "Sigma_beta": [[0.25, 0], [0, 0.1]], "Sigma_alpha": 0.1, "p": 0.7},
    example_priors={"sigma_beta": 1, "S0": 0.5, "nu": 6},
)
