"""Cluster-robust covariances, B (sum of s s') B, for any solution that gives its clusters' scores.

All the work is in units of the model's own errors, which are the rows of its covariance factor. There B is
the identity, and a cluster's score is how far that cluster moves the estimates.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dsyev  # NumPy's checks would cost more than the work.

from countlab.data import DISPERSION, Design, Floats, Ints
from countlab.errors import InputError
from countlab.estimators.clusters import (
    check_enough,
    cluster_columns,
    count_clusters,
    name_of_clusters,
    without_sandwich,
)
from countlab.estimators.options import Analysis
from countlab.estimators.solution import Estimates, Solution, WorkingRows
from countlab.formula.columns import ModelFrame
from countlab.kernels.jit import entry
from countlab.kernels.lanes import raw

_POWERS = {"CR0": 0.0, "CR1": 0.0, "CR2": 0.5, "CR3": 1.0}
_WHOLE_LEVERAGE = 1 - 1e-8
_NO_VARIANCE = 1e-10  # This is a share of the model's own variance.


def with_sandwich(
    solution: Solution, analysis: Analysis, design: Design, clusters: Ints | None
) -> tuple[Solution, Estimates]:
    """Return the solution and its estimates, with the sandwich in place of the model's covariance."""
    count = count_clusters(design, clusters)
    check_enough(design, analysis, count)
    factor = solution.covariance_factor
    if solution.stalled or not len(factor):
        return solution, solution.estimates
    if solution.working_rows:
        covariance = _of_working_rows(solution.working_rows(), analysis, design, clusters)
    else:
        assert solution.cluster_scores
        for part in design.parts.values():  # Whether a leverage is 1 depends on the columns alone.
            X = np.linalg.qr(part.X).Q.T * np.sqrt(part.counted(np.ones(part.rows)))
            _of_working_rows(WorkingRows(X, np.zeros(part.rows)), analysis, design, clusters)
        shifts = solution.cluster_scores(clusters) @ factor.T
        covariance = shifts.T @ shifts
    if not np.isfinite(covariance.sum()):
        raise InputError(
            f"The clusters' scores cannot be worked out. Use {without_sandwich(design, analysis)}."
        )
    variances, axes, _ = dsyev(covariance * (count / (count - 1) if analysis.se == "CR1" else 1))
    spread = (axes * np.sqrt(np.maximum(variances, 0))).T
    if variances[0] < _NO_VARIANCE:
        _check_spread(spread, factor, design, analysis)
    robust = replace(solution, covariance_factor=spread @ factor)
    return robust, robust.estimates if solution.working_rows else _rescaled(solution.estimates, spread)


def _rescaled(estimates: Estimates, spread: Floats) -> Estimates:
    """A dispersion's error is on another scale than its column of the factor, but grows in proportion."""
    factor = spread @ estimates.covariance_factor
    before, after = (np.square(each).sum(axis=0) for each in (estimates.covariance_factor, factor))
    growth = np.sqrt(np.divide(after, before, out=np.ones(len(before)), where=before > 0))
    return replace(estimates, covariance_factor=factor, standard_errors=estimates.standard_errors * growth)


def _check_spread(spread: Floats, factor: Floats, design: Design, analysis: Analysis) -> None:
    """Refuse scores that are all 0 along some coefficients. Those of an sd of 0 do no harm."""
    coefs = sum(len(part.coefs) for prefix, part in design.parts.items() if prefix != DISPERSION)
    along_coefs = spread @ orth(np.linalg.pinv(factor)[:coefs].T, 1e-9)
    if along_coefs.size and np.linalg.svd(along_coefs, compute_uv=False)[-1] ** 2 < _NO_VARIANCE:
        raise InputError(
            "The sandwich has no variance for some combination of the coefficients, since the clusters that "
            "bear on it agree exactly, or only one does. Simplify the formula, or use "
            f"{without_sandwich(design, analysis)}."
        )


def _of_working_rows(rows: WorkingRows, analysis: Analysis, design: Design, clusters: Ints | None) -> Floats:
    """Return the sandwich of some working rows, or refuse a leverage of 1."""
    copies = np.empty(0)
    if clusters is None:
        clusters, copies = np.arange(design.rows), design.counted(np.ones(design.rows))
    X, residuals = map(np.ascontiguousarray, rows)
    covariance, leverages = _sandwich(X, residuals, clusters, copies, _POWERS[analysis.se])
    if not leverages.max() < _WHOLE_LEVERAGE:
        who = _describe_cluster(design, analysis, clusters == leverages.argmax())
        raise InputError(
            f"{who} has a leverage of 1: it alone decides a coefficient, as when only one cluster is "
            "treated, so a sandwich cannot tell that coefficient's error. Merge levels or simplify the "
            f"formula, or use {without_sandwich(design, analysis)}."
        )
    return covariance


def _describe_cluster(design: Design, analysis: Analysis, rows: Ints) -> str:
    name, frame, first = name_of_clusters(design, analysis), ModelFrame(design.columns), int(rows.argmax())
    if name is None:
        return f"Row {first + 1:,} of those fitted"
    columns = map(frame.categories, cluster_columns(name))
    return f"Cluster '{':'.join(levels[codes[first]] for codes, levels in columns)}' of {name}"


@entry
def _sandwich(
    X: Floats, residuals: Floats, clusters: Ints, copies: Floats, power: float
) -> tuple[Floats, Floats]:
    """Return the sandwich of the scores (I - J B)^-power s, and each cluster's leverage.

    That is an upper bound, but exact near 1. If there are `copies`, each row stands for that many clusters.
    """
    values, vectors = np.linalg.eigh(X @ X.T)
    root = vectors / np.sqrt(values)
    whitened = X.T @ root  # Now B is exactly the identity.
    count, size = clusters.max() + 1, len(root)
    scores, leverages = np.zeros((count, size)), np.zeros(count)
    last_row, row_before = np.full(count, -1), np.empty(len(clusters), np.int64)
    for row, cluster in enumerate(clusters):
        row_before[row], last_row[cluster] = last_row[cluster], row
        leverage = 0.0
        for k in range(size):
            each = raw(whitened)[row * size + k]
            raw(scores)[cluster * size + k] += each * raw(residuals)[row]
            leverage += each**2
        raw(leverages)[cluster] += leverage
    for cluster, row in enumerate(last_row):
        score = scores[cluster]
        if row_before[row] < 0:
            times = copies[row] if len(copies) else 1.0
            leverages[cluster] /= times
            score /= (1 - leverages[cluster]) ** power * math.sqrt(times)
        elif math.isfinite(leverages[cluster]) and (power or leverages[cluster] >= _WHOLE_LEVERAGE):
            information = np.zeros((size, size))
            while row >= 0:
                own = raw(whitened[row])
                for j in range(size):
                    for k in range(size):
                        raw(information)[j * size + k] += own[j] * own[k]
                row = row_before[row]
            values, vectors = np.linalg.eigh(information)
            leverages[cluster] = values[-1]
            for k, each in enumerate(vectors @ (score @ vectors / (1 - values) ** power)):
                score[k] = each
    shifts = scores @ root.T
    return shifts.T @ shifts, leverages
