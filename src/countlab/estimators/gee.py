"""The estimator `gee`: Liang and Zeger's generalised estimating equations, as geepack solves them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from countlab.data import CountData, Design, Floats, Ints
from countlab.errors import InputError
from countlab.estimators import glm
from countlab.estimators.clusters import named_clusters
from countlab.estimators.glm import Regression, inverse_root, pearson, scaled
from countlab.estimators.interface import Estimator
from countlab.estimators.options import GLMS, Analysis
from countlab.estimators.quasi import overdispersed
from countlab.estimators.solution import Estimates, Solution, WorkingRows
from countlab.kernels.jit import entry, viewing
from countlab.models.interface import Model

_MOST_STEPS = 200
_CONVERGED = 1e-12  # This is the square of a step in standard errors. The steps shrink only geometrically.
_MARGIN = 1e-6  # A working correlation stays this share inside its bounds.


def fit(model: Model, data: CountData, analysis: Analysis) -> Solution:
    """Start from the fit to independent rows, and move in its standard errors, which are never infinite."""
    assert analysis.cluster
    start = glm.fit_independent(model, data)
    basis = start.covariance_factor.T
    if start.stalled or not basis.size:
        return start
    rows = glm.regression_of(data, basis)
    rows.offset[:] += data.design.X @ start.theta
    cluster = named_clusters(data.design, analysis.cluster)
    sizes = np.bincount(cluster, rows.frequencies)
    is_exchangeable = analysis.correlation == "exchangeable" and bool(sizes.max() > 1)
    least = -1 / max(sizes.max() - 1, 1)
    shift, factor, correlation, scale, converged = _solve(rows, cluster, sizes, least, is_exchangeable)
    if scale < 1e-12 and not start.estimates.diverges.any():
        raise InputError("The formula fits the data exactly, so 'gee' has no error to estimate.")
    if correlation < least * (1 - _MARGIN) or correlation > 1 - _MARGIN:
        raise InputError(
            f"The working correlation comes out as {correlation:.3g}, and is valid only between {least:.3g} "
            f"and 1 in a cluster of {sizes.max():,.0f} rows. Use correlation='independence'."
        )
    if not converged:
        return replace(start, stalled=True)
    b = start.theta + basis @ shift

    def working_rows() -> WorkingRows:
        X, residuals = glm.working_rows(data, b)
        _decorrelate(X, residuals, rows.frequencies, cluster, sizes, correlation)
        return WorkingRows(X, residuals)

    return replace(
        start,
        theta=b,
        covariance_factor=scale**0.5 * factor @ basis.T,
        scale=scale,
        working_correlation=correlation if is_exchangeable else np.nan,
        working_rows=working_rows,
    )


@viewing
def _correlation(rows: Regression, residuals: Floats, cluster: Ints, clusters: int) -> float:
    """Return the mean product of residuals over the pairs within clusters, over their mean square.

    A row of several trials has the residual of one trial with its share, and its trials for a weight.
    """
    sums, weights = np.zeros(clusters), np.zeros(clusters)
    squares = own_products = own_weights = 0.0
    for row, residual in enumerate(residuals):
        weight, frequency = rows.trials[row] if len(rows.trials) else 1.0, rows.frequencies[row]
        sums[cluster[row]] += residual * math.sqrt(weight * frequency)
        weights[cluster[row]] += weight * frequency
        squares += residual**2
        own_products += weight * residual**2
        own_weights += weight**2 * frequency
    return (sums @ sums - own_products) / (weights @ weights - own_weights) / (squares / weights.sum())


@entry
def _decorrelate(
    X: Floats, residuals: Floats, frequencies: Floats, cluster: Ints, sizes: Floats, correlation: float
) -> None:
    """Multiply each cluster's rows by the inverse root of its correlation matrix, which has a closed form."""
    sums = np.zeros((len(sizes), X.shape[1] + 1))
    for row, own in enumerate(cluster):
        root = math.sqrt(frequencies[row])
        sums[own, -1] += root * residuals[row]
        for k in range(X.shape[1]):
            sums[own, k] += root * X[row, k]
    shares = (1 - np.sqrt((1 - correlation) / (1 + (sizes - 1) * correlation))) / sizes
    stretch = 1 / math.sqrt(1 - correlation)
    for row, own in enumerate(cluster):
        share = shares[own] * math.sqrt(frequencies[row])
        residuals[row] = (residuals[row] - share * sums[own, -1]) * stretch
        for k in range(X.shape[1]):
            X[row, k] = (X[row, k] - share * sums[own, k]) * stretch


@entry
def _solve(
    rows: Regression, cluster: Ints, sizes: Floats, least: float, is_exchangeable: bool
) -> tuple[Floats, Floats, float, float, bool]:
    """Return the coefficients, their unscaled covariance factor, the correlation, the scale and success.

    Fisher's scoring and the correlation's estimate take turns. Only the last correlation need be valid.
    """
    b, correlation = np.zeros(rows.X.shape[1]), 0.0
    for _ in range(_MOST_STEPS):
        sd, residuals = pearson(rows, rows.X @ b + rows.offset)
        X, scale = scaled(rows.X, sd), residuals @ residuals / rows.frequencies.sum()
        if is_exchangeable:
            correlation = _correlation(rows, residuals, cluster, len(sizes))
            valid = min(max(correlation, least * (1 - _MARGIN)), 1 - _MARGIN)
            _decorrelate(X, residuals, rows.frequencies, cluster, sizes, valid)
        factor, _ = inverse_root(X)
        step = factor @ (residuals @ X)
        if not step @ step > _CONVERGED * scale:
            break
        b = b + step @ factor
    return b, factor, correlation, scale, step @ step <= _CONVERGED * scale


def adapt(analysis: Analysis, model: Model, design: Design, example: Callable[[], CountData]) -> Analysis:
    if not analysis.cluster:
        raise InputError("The estimator 'gee' needs a cluster: name the column whose rows belong together.")
    return analysis


def _describe_scale(estimates: Estimates, rows: int) -> str:
    if estimates.stalled:
        return ""
    correlation = estimates.working_correlation
    also = "" if np.isnan(correlation) else f", and the working correlation is {correlation:.3f}"
    return f"The dispersion is {estimates.scale:#.4g}{also}."


ESTIMATOR = Estimator(
    name="gee",
    title="generalised estimating equations",
    fit=fit,
    adapt=adapt,
    models=GLMS,
    options=("test", "df", "se", "cluster", "correlation"),
    defaults={"df": "between_within", "se": "CR0", "correlation": "exchangeable"},
    describe_scale=_describe_scale,
    simulator=overdispersed,
)
