"""This module gives the priors of Brost's normal tiers, and simulates from them."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Ints, Values
from countlab.models.interface import Parameter, Prior
from countlab.models.shared.counts import rates
from countlab.models.shared.effects import draw_coefs, keep_known

MEAN = Parameter("mu_beta", ("coef",), description="population mean of the coefficients", log_rate=True)
GROUP_COEFS = Parameter(
    "beta", ("group", "coef"), level="lower", description="each group's coefficients", log_rate=True
)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


def group_covariance(name: str) -> Parameter:
    return Parameter(
        name, ("coef", "coef2"), "covariance", description="covariance of the groups' coefficients"
    )


def normal_priors(*covariances: str) -> tuple[Prior, ...]:
    return (
        Prior("sigma_beta", 5, "sd of the normal prior on mu_beta", parameters=("mu_beta",)),
        Prior("S0", 1, "scale matrix of the inverse-Wishart prior", "covariance", covariances),
        Prior("nu", None, "degrees of freedom of the inverse-Wishart prior", "wishart_dof", covariances),
    )


def draw_mean(priors: Values, design: Design, rng: Generator) -> Floats:
    return rng.normal(0, priors["sigma_beta"], len(design.coefs))


def draw_covariance(priors: Values, rng: Generator, shape: tuple[int, ...] = ()) -> Floats:
    """Draw inverse-Wishart covariances, by Bartlett's decomposition."""
    size = len(priors["S0"])
    bartlett = np.tril(rng.standard_normal((*shape, size, size)), -1)
    chi_squares = rng.chisquare(priors["nu"] - np.arange(size), (*shape, size))
    bartlett[..., range(size), range(size)] = np.sqrt(np.maximum(chi_squares, 1e-200))
    factor = np.linalg.inv(bartlett) @ np.linalg.cholesky(priors["S0"]).T
    return factor.swapaxes(-1, -2) @ factor


def log_normal_priors(draws: Values, priors: Values, *covariances: str) -> dict[str, Floats]:
    """Return the log priors of the mean and the covariances, which have their inverses' Wishart density."""
    wishart = np.zeros(len(draws["mu_beta"]))
    power = (priors["nu"] - len(priors["S0"]) - 1) / 2
    for name in covariances:
        each = np.einsum("ij,...ji->...", priors["S0"], np.linalg.inv(draws[name])) / 2
        each += power * np.linalg.slogdet(draws[name])[1]
        wishart -= each.reshape(len(wishart), -1).sum(axis=1)
    return {"sigma_beta": -np.square(draws["mu_beta"] / priors["sigma_beta"]).sum(axis=1) / 2, "S0": wishart}


def draw_group_coefs(values: Values, design: Design, rng: Generator, covariance: str = "Sigma") -> Values:
    return keep_known(
        values, "beta", draw_coefs(values["mu_beta"], values[covariance], len(design.groups), rng)
    )


def log_rates(coefs: Floats, unit: Ints | None, design: Design) -> Floats:
    return np.einsum("rc,rc->r", design.X, coefs[unit]) + design.offset


def group_log_rates(values: Values, design: Design) -> Floats:
    return log_rates(values["beta"], design.group, design)


def fill_unknown(
    coefs: Floats, centre: Floats, covariance: Floats, unit: Ints | None, design: Design
) -> tuple[Floats, Floats]:
    """Return the coefficients with `centre` in place of NaN, and the variance that this hides in each row.

    The centre and covariance are either common or one a unit.
    """
    unknown, variance = np.isnan(coefs), np.zeros(design.rows)
    if (rows := unknown[unit, 0]).any():
        X = design.X[rows]
        of_rows = covariance if covariance.ndim == 2 else covariance[unit][rows]
        variance[rows] = np.einsum("...i,...ij,...j->...", X, of_rows, X)
    return np.where(unknown, centre, coefs), variance


def truncated_means(values: Values, design: Design, log_zero: Callable[[Floats], Floats]) -> Floats:
    """Return each row's mean count after truncation. `log_zero` gives log P(y = 0) at each rate."""

    def mean_count(log_rate: Floats) -> Floats:
        rate = rates(log_rate)
        return rate / -np.expm1(log_zero(rate))

    beta, variance = fill_unknown(values["beta"], values["mu_beta"], values["Sigma"], design.group, design)
    centre = log_rates(beta, design.group, design)
    means = mean_count(centre)
    if (wide := variance > 0).any():
        means[wide] = (
            _WEIGHTS @ mean_count(centre[wide] + np.sqrt(variance[wide]) * _NODES[:, None]) / _WEIGHTS.sum()
        )
    return means
