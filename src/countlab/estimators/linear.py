"""The estimator `linear`: least squares on the formula's left side."""

import numpy as np

from countlab.data import CountData
from countlab.errors import InputError
from countlab.estimators.interface import Estimator
from countlab.estimators.options import Analysis
from countlab.estimators.solution import Held, Refitted, Solution, WorkingRows
from countlab.models.interface import Model
from countlab.models.linear import LINEAR, linear_model


def fit(model: Model, data: CountData, analysis: Analysis) -> Solution:
    design = data.design
    X, y, log_weights = design.X, data.y - design.offset, 0.0
    if design.weights is not None:
        X, y = X * np.sqrt(design.weights[:, None]), y * np.sqrt(design.weights)
        log_weights = np.log(design.weights).sum()
    if design.frequencies is not None:
        X, y = X * np.sqrt(design.frequencies[:, None]), y * np.sqrt(design.frequencies)
    rows, coefs = design.observations, X.shape[1]
    Q, R = np.linalg.qr(X)
    projected = Q.T @ y
    residuals = y - Q @ projected
    squares = np.square(residuals).sum()
    if rows <= coefs or squares <= 1e-24 * (y @ y):
        raise InputError("The formula fits the data exactly, so least squares has no error to estimate.")
    variance, inverse = squares / (rows - coefs), np.linalg.inv(R)

    def refit(held: Held, near: Refitted | None = None) -> Refitted:
        """Its objective is half the sum of squares that the model explains."""
        target = projected - R[:, list(held)] @ list(held.values())
        basis = np.linalg.qr(np.delete(R, list(held), axis=1)).Q
        explained = np.square(basis.T @ target).sum() + (projected @ projected - target @ target)
        return Refitted(float(explained) / 2)

    return Solution(
        theta=inverse @ projected,
        covariance_factor=inverse.T * variance**0.5,
        loglik=(log_weights - rows * (np.log(2 * np.pi * squares / rows) + 1)) / 2,
        parameter_count=coefs + 1,
        scale=variance,
        working_rows=lambda: WorkingRows(Q.T * variance**0.5, residuals),
        refit=refit,
    )


ESTIMATOR = Estimator(
    name="linear",
    title="least squares",
    fit=fit,
    own_model=LINEAR,
    options=("test", "df", "resamples", "se", "cluster"),
    has_aic=True,
    defaults={"df": "residual"},
    tests=("wald", "lrt"),
    ratio_test="F test",
    describe_scale=lambda estimates, rows: f"The residual sd is {estimates.scale**0.5:#.4g}.",
    simulator=lambda model, variance: linear_model(variance**0.5),
)
