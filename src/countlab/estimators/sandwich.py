"""Cluster-robust covariances, B (sum of s s') B, for any solution that gives its clusters' scores.

All the work is in units of the model's own errors, which are the rows of its covariance factor. There B is
the identity, and a cluster's score is how far that cluster moves the estimates.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from countlab.data import DISPERSION, Design, Floats, Ints
from countlab.errors import InputError
from countlab.estimators.clusters import check_enough, cluster_columns, count_clusters, name_of_clusters
from countlab.estimators.options import Analysis
from countlab.estimators.solution import Estimates, Solution
from countlab.formula.columns import ModelFrame
from countlab.kernels.jit import entry

_POWERS = {"CR0": 0.0, "CR1": 0.0, "CR2": 0.5, "CR3": 1.0}
_WHOLE_LEVERAGE = 1 - 1e-8
_NO_VARIANCE = 1e-10  # This is a share of the model's own variance.


def with_sandwich(
    solution: Solution, analysis: Analysis, design: Design, clusters: Ints | None
) -> tuple[Solution, Estimates]:
    """Return the solution and its estimates, with the sandwich in place of the model's covariance."""
    check_enough(design, analysis, clusters)
    factor, estimates = solution.covariance_factor, solution.estimates
    if solution.stalled or not len(factor):
        return solution, estimates
    if solution.working_rows:
        X, residuals = solution.working_rows()
        shifts = _shifts_of_rows(X @ factor.T, residuals, analysis, design, clusters)
    else:
        assert solution.cluster_scores
        for part in design.parts.values():  # Whether a leverage is 1 depends on the columns alone.
            X = np.linalg.qr(part.X).Q * np.sqrt(part.counted(np.ones(part.rows)))[:, None]
            _shifts_of_rows(X, np.zeros(part.rows), analysis, design, clusters)
        shifts = solution.cluster_scores(clusters) @ factor.T
    if not np.isfinite(shifts.sum()):
        raise InputError("The clusters' scores cannot be worked out. Use the model's own errors.")
    variances, axes = np.linalg.eigh(shifts.T @ shifts)
    if analysis.se == "CR1":
        count = count_clusters(design, clusters)
        variances *= count / (count - 1)
    spread = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T
    if variances[0] < _NO_VARIANCE:
        _check_spread(spread, factor, design)
    return replace(solution, covariance_factor=spread @ factor), _rescaled(estimates, spread)


def _rescaled(estimates: Estimates, spread: Floats) -> Estimates:
    """A dispersion's error is on another scale than its column of the factor, but grows in proportion."""
    factor = spread @ estimates.covariance_factor
    before, after = (np.square(each).sum(axis=0) for each in (estimates.covariance_factor, factor))
    growth = np.sqrt(np.divide(after, before, out=np.ones(len(before)), where=before > 0))
    return replace(estimates, covariance_factor=factor, standard_errors=estimates.standard_errors * growth)


def _check_spread(spread: Floats, factor: Floats, design: Design) -> None:
    """Refuse scores that are all 0 along some coefficients. Those of an sd of 0 do no harm."""
    coefs = sum(len(part.coefs) for prefix, part in design.parts.items() if prefix != DISPERSION)
    along_coefs = spread @ orth(np.linalg.pinv(factor)[:coefs].T, 1e-9)
    if along_coefs.size and np.linalg.svd(along_coefs, compute_uv=False)[-1] ** 2 < _NO_VARIANCE:
        raise InputError(
            "The sandwich has no variance for some combination of the coefficients, since the clusters that "
            "bear on it agree exactly, or only one does. Simplify the formula, or use the model's own errors."
        )


def _shifts_of_rows(
    X: Floats, residuals: Floats, analysis: Analysis, design: Design, clusters: Ints | None
) -> Floats:
    """Return how far each cluster moves the coefficients of some working rows, or refuse a leverage of 1."""
    copies = np.ones(design.rows)
    if clusters is None:
        clusters, copies = np.arange(design.rows), design.counted(copies)
    order, ends = np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))
    shifts, leverages = _shifts(X[order], residuals[order], ends, copies, _POWERS[analysis.se])
    if not leverages.max() < _WHOLE_LEVERAGE:
        who = _describe_cluster(design, analysis, clusters == leverages.argmax())
        raise InputError(
            f"{who} has a leverage of 1: it alone decides a coefficient, as when only one cluster is "
            "treated, so a sandwich cannot tell that coefficient's error. Merge levels or simplify the "
            "formula, or use the model's own errors."
        )
    return shifts


def _describe_cluster(design: Design, analysis: Analysis, rows: Ints) -> str:
    name, frame, first = name_of_clusters(design, analysis), ModelFrame(design.columns), int(rows.argmax())
    if name is None:
        return f"Row {first + 1:,} of those fitted"
    columns = map(frame.categories, cluster_columns(name))
    return f"Cluster '{':'.join(levels[codes[first]] for codes, levels in columns)}' of {name}"


@entry
def _shifts(X: Floats, residuals: Floats, ends: Ints, copies: Floats, power: float) -> tuple[Floats, Floats]:
    """Return each cluster's B (I - J B)^-power s, and a bound on its leverage that is exact near 1.

    Each cluster's rows stop at its entry of `ends`. One of a single row may stand for several `copies`, and
    its shift is then times the root of their number.
    """
    values, vectors = np.linalg.eigh(X.T @ X)
    root = vectors / np.sqrt(values)
    whitened = X @ root
    scores, leverages = np.zeros((len(ends), len(root))), np.zeros(len(ends))
    start = 0
    for cluster, end in enumerate(ends):
        for row in range(start, end):
            for k, each in enumerate(whitened[row]):
                scores[cluster, k] += each * residuals[row]
                leverages[cluster] += each**2 / copies[cluster]
        correction = 1 / np.sqrt(copies[cluster])
        if end - start == 1:
            correction /= (1 - leverages[cluster]) ** power
        elif np.isfinite(leverages[cluster]) and (power or leverages[cluster] >= _WHOLE_LEVERAGE):
            values, vectors = np.linalg.eigh(whitened[start:end].T @ whitened[start:end])
            along = scores[cluster] @ vectors / (1 - values) ** power
            leverages[cluster] = values[-1]
            for k, each in enumerate(vectors @ along):
                scores[cluster, k] = each
        for k in range(len(root)):
            scores[cluster, k] *= correction
        start = end
    return scores @ root.T, leverages
