"""Poisson and binomial regression without group terms, on which several estimators build."""

import math
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats
from countlab.estimators.laplace.optimiser import FLAT
from countlab.estimators.problem import standardising
from countlab.estimators.solution import Solution, WorkingRows
from countlab.kernels.jit import entry, viewing
from countlab.models.interface import Model
from countlab.models.mixed.family import family_of

CONVERGED = 1e-16
"""A search ends once its next step, in standard errors, has a square under this."""
_MOST_STEPS = 30


class Regression(NamedTuple):
    """This holds a data set for compiled code. Poisson counts have no `trials`."""

    X: Floats
    offset: Floats
    y: Floats
    trials: Floats
    frequencies: Floats


def regression_of(data: CountData, basis: Floats | None = None) -> Regression:
    """Return a data set's rows. With a `basis`, the coefficients b are that matrix times the new ones."""
    design = data.design
    X = design.X if basis is None else design.X @ basis
    trials = () if design.trials is None else design.trials
    frequencies = np.ones(design.rows) if design.frequencies is None else design.frequencies
    return Regression(
        *(np.array(each, float, order="C") for each in (X, design.offset, data.y, trials, frequencies))
    )


@viewing
def pearson(rows: Regression, predictor: Floats) -> tuple[Floats, Floats]:
    """Return each row's sd and Pearson residual, both times the root of its frequency."""
    sd, residuals = np.empty(len(predictor)), np.empty(len(predictor))
    for row in range(len(predictor)):
        mean = variance = math.exp(min(predictor[row], 300.0))
        if len(rows.trials):
            rest = 1 / (1 + mean)
            mean *= rest * rows.trials[row]
            variance = mean * rest
        sd[row] = math.sqrt(rows.frequencies[row] * max(variance, 1e-300))
        residuals[row] = rows.frequencies[row] * (rows.y[row] - mean) / sd[row]
    return sd, residuals


@viewing
def scaled(X: Floats, factors: Floats) -> Floats:
    """Return the matrix with each row times its factor."""
    found = np.empty(X.shape)
    for row in range(len(X)):
        for k in range(X.shape[1]):
            found[row, k] = X[row, k] * factors[row]
    return found


@viewing
def inverse_root(X: Floats) -> tuple[Floats, Floats]:
    """Return F such that F'F is the inverse of X'X, and the eigenvalues of X'X, least first.

    F is not finite unless that inverse exists.
    """
    information = X.T @ X
    if not math.isfinite(information.sum()):
        return information, np.zeros(len(information))
    values, vectors = np.linalg.eigh(information)
    return scaled(np.ascontiguousarray(vectors.T), 1 / np.sqrt(values)), values


@viewing
def first_guess(rows: Regression) -> Floats:
    """Return the coefficients after one step of Newton's method from each row's own count."""
    predictor = np.empty(len(rows.y))
    for row, count in enumerate(rows.y):
        predictor[row] = math.log((count + 0.5) / (rows.trials[row] - count + 0.5 if len(rows.trials) else 1))
    sd, residuals = pearson(rows, predictor)
    X = scaled(rows.X, sd)
    factor, _ = inverse_root(X)
    return factor @ ((residuals + sd * (predictor - rows.offset)) @ X) @ factor


@entry
def newton(rows: Regression) -> tuple[Floats, Floats, bool]:
    """Return the maximum's coefficients and covariance factor, and whether it is a clear one."""
    b = first_guess(rows)
    for _ in range(_MOST_STEPS):
        sd, residuals = pearson(rows, rows.X @ b + rows.offset)
        X = scaled(rows.X, sd)
        factor, curvatures = inverse_root(X)
        if not curvatures[0] > FLAT:
            break
        step = factor @ (residuals @ X)
        if step @ step < CONVERGED:
            return b, factor, True
        b = b + step @ factor
    return b, factor, False


@entry
def _working_rows(rows: Regression, b: Floats) -> tuple[Floats, Floats]:
    sd, residuals = pearson(rows, rows.X @ b + rows.offset)
    return scaled(rows.X, sd), residuals


def working_rows(data: CountData, b: Floats) -> WorkingRows:
    return WorkingRows(*_working_rows(regression_of(data), np.array(b)))


def fit_independent(model: Model, data: CountData) -> Solution:
    """Return the maximum of the likelihood, in `b`. Any doubtful one is left to the general search."""
    to_b, family = standardising(data.design.X, data.design.frequencies), family_of(model)
    assert family
    theta, factor, is_clear = newton(regression_of(data, to_b))
    b, flat_directions, stalled = to_b @ theta, None, False
    if not is_clear:
        from countlab.estimators.likelihood import maximum_likelihood

        general = maximum_likelihood(model, data)
        b, factor, stalled = general.estimates.values["b"], general.covariance_factor, general.stalled
        flat_directions = general.estimates.diverging_directions
    return Solution(
        theta=b,
        covariance_factor=factor @ to_b.T,
        flat_directions=flat_directions,
        parameter_count=len(b),
        stalled=stalled,
        working_rows=lambda: working_rows(data, b),
    )
