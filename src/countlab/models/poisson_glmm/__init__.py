"""This is Poisson regression with normal effects for groups and rows, after Gamerman (1997)."""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model, Parameter, Prior
from countlab.models.poisson_glmm import as_printed, textbook, tuned
from countlab.models.shared import counts, effects

_SDS = ("sigma1", "sigma2")


def draw_prior(priors: Values, design: Design, rng: Generator) -> Values:
    sds = {
        name: counts.draw_gamma(priors["precision_shape"], priors["precision_rate"], rng) ** -0.5
        for name in _SDS
    }
    return {"theta": effects.draw_coefs(priors["a"], priors["R"], 1, rng)[0], **sds}


def log_prior(draws: Values, priors: Values, design: Design) -> dict[str, Floats]:
    deviation = draws["theta"] - priors["a"]
    precisions = np.array([draws[name] for name in _SDS]) ** -2.0
    gammas = (priors["precision_shape"] - 1) * np.log(precisions) - priors["precision_rate"] * precisions
    normal = -(deviation * np.linalg.solve(priors["R"], deviation.T).T).sum(axis=1) / 2
    return {"R": normal, "precision_rate": gammas.sum(axis=0)}


def draw_effects(values: Values, design: Design, rng: Generator) -> Values:
    values = effects.keep_known(values, "beta", rng.normal(0, values["sigma1"], len(design.groups)))
    return effects.keep_known(values, "gamma", rng.normal(0, values["sigma2"], design.rows))


def _median_log_rates(values: Values, design: Design) -> Floats:
    return design.X @ values["theta"] + values["beta"][design.group] + design.offset


def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
    return counts.draw_poisson(counts.rates(_median_log_rates(values, design) + values["gamma"]), rng)


def log_likelihood(values: Values, data: CountData) -> Floats:
    return counts.log_poisson_lognormal(data.y, _median_log_rates(values, data.design), values["sigma2"])


def expected_counts(values: Values, design: Design) -> Floats:
    unknown = np.isnan(values["beta"])
    # These are the logs of each group's mean factor.
    means = np.where(unknown, np.square(values["sigma1"]) / 2, values["beta"])
    return counts.rates(
        _median_log_rates({**values, "beta": means}, design) + np.square(values["sigma2"]) / 2
    )


MODEL = Model(
    name="poisson_glmm",
    description="Poisson regression with a normal effect for each group and for each row",
    parameters=(
        Parameter("theta", ("coef",), description="fixed effects", log_rate=True),
        Parameter("sigma1", support="positive", description="sd of the group effects"),
        Parameter("sigma2", support="positive", description="sd of the row effects"),
        Parameter("beta", ("group",), level="lower", description="each group's effect", log_rate=True),
        Parameter("gamma", ("obs",), level="lower", description="each row's effect", log_rate=True),
    ),
    priors=(
        Prior("a", 0, "mean of the normal prior on theta", "vector", ("theta",)),
        Prior("R", 25, "covariance of the normal prior on theta", "covariance", ("theta",)),
        Prior("precision_shape", 0.5, "shape of the Gamma prior on both precisions", parameters=_SDS),
        Prior("precision_rate", 0.0164, "rate of the Gamma prior on both precisions", parameters=_SDS),
    ),
    levels=("group",),
    draw_prior=draw_prior,
    log_prior=log_prior,
    draw_effects=draw_effects,
    draw_counts=draw_counts,
    log_likelihood=log_likelihood,
    expected_counts=expected_counts,
    centres={"beta": 0, "gamma": 0},
    samplers={"tuned": tuned.SAMPLER, "textbook": textbook.SAMPLER, "as_printed": as_printed.SAMPLER},
    example_truth={"theta": [1.0, 0.5], "sigma1": 0.5, "sigma2": 0.3},
    example_priors={"R": 1, "precision_shape": 3, "precision_rate": 0.4},
)
