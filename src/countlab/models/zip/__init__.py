"""This zero-inflated Poisson model follows Patrick Graham.

His write-up is "Gibbs Sample for Zero-inflated Poisson model" (2021).
"""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model, Parameter, Prior
from countlab.models.shared import counts
from countlab.models.zip import textbook, tuned


def draw_prior(priors: Values, design: Design, rng: Generator) -> Values:
    return {
        "theta": counts.draw_gamma(priors["theta_shape"], priors["theta_rate"], rng),
        "phi": rng.beta(priors["phi_a"], priors["phi_b"]),
    }


def log_prior(draws: Values, priors: Values, design: Design) -> dict[str, Floats]:
    theta, phi = np.maximum(draws["theta"], 1e-300), np.clip(draws["phi"], 1e-300, 1 - 1e-16)
    return {
        "theta_rate": (priors["theta_shape"] - 1) * np.log(theta) - priors["theta_rate"] * theta,
        "phi_a": (priors["phi_a"] - 1) * np.log(phi) + (priors["phi_b"] - 1) * np.log1p(-phi),
    }


def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
    return counts.draw_inflated_poisson(np.full(design.rows, values["theta"]), values["phi"], rng)


def log_likelihood(values: Values, data: CountData) -> Floats:
    return counts.log_inflated_poisson(data.y, np.log(values["theta"]), values["phi"])


def expected_counts(values: Values, design: Design) -> Floats:
    return np.full(design.rows, values["theta"] * values["phi"])


MODEL = Model(
    name="zip",
    description="Zero-inflated Poisson, with no covariates or groups",
    parameters=(
        Parameter("theta", support="positive", description="mean of the Poisson part"),
        Parameter("phi", support="probability", description="share of rows that are Poisson"),
    ),
    priors=(
        Prior("theta_shape", 0.01, "shape of the Gamma prior on theta", parameters=("theta",)),
        Prior("theta_rate", 0.01, "rate of the Gamma prior on theta", parameters=("theta",)),
        Prior("phi_a", 1, "first shape of the Beta prior on phi", parameters=("phi",)),
        Prior("phi_b", 1, "second shape of the Beta prior on phi", parameters=("phi",)),
    ),
    draw_prior=draw_prior,
    log_prior=log_prior,
    draw_counts=draw_counts,
    log_likelihood=log_likelihood,
    expected_counts=expected_counts,
    samplers={"tuned": tuned.SAMPLER, "textbook": textbook.SAMPLER},
    example_truth={"theta": 3.0, "phi": 0.6},
    example_priors={"theta_shape": 3, "theta_rate": 1},
)
