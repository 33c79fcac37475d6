"""Centre the covariates of a design matrix that lie far from 0, such as a year, in all of its columns.

Priors are stated on the centred columns, so that they describe the data's own range, and not the year 0.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from countlab.data import Categories, Floats, Ints

FAR = 2
"""A covariate is far from 0 if its values share a sign, and their mean is over this many spans from 0."""
_ROUNDING = 1e-12  # A share of a column's length that is smaller than this is rounding error.
_EXPLAINED = 1e-9  # Other columns explain a vector if they leave less than this share of its length.
_OWN_SHARE = 1e-3


class Centred(NamedTuple):
    """This is a matrix `X` with its far covariates centred at `origins`, and its columns' spans and means.

    `X @ weights` is the original matrix, so `weights` turns the original coefficients into those of `X`.
    """

    X: Floats
    weights: Floats
    origins: dict[str, float]
    spans: Floats
    means: Floats

    @property
    def moved(self) -> Floats:
        """Return which coefficients have another meaning than in the original matrix."""
        return (self.weights != np.eye(len(self.weights))).any(axis=1)


def sds(X: Floats, frequencies: Ints | None = None) -> Floats:
    """Return each column's standard deviation, over rows that occur with these frequencies."""
    return np.sqrt(np.average(np.square(X - np.average(X, 0, frequencies)), 0, frequencies))


def spans(X: Floats, frequencies: Ints | None = None) -> Floats:
    """Return each column's span.

    That is 1 if it is constant, its range if it has two values, and otherwise twice its sd.
    """
    low, high = X.min(axis=0), X.max(axis=0)
    two_valued = ((low == X) | (high == X)).all(axis=0)
    return np.where(low == high, 1.0, np.where(two_valued, high - low, 2 * sds(X, frequencies)))


def distance_from_zero(values: Floats, frequencies: Ints | None = None) -> float:
    """Return how many spans the values' mean lies from 0, or 0 if they are constant or reach 0."""
    low, high = values.min(), values.max()
    if low == high or low <= 0 <= high:
        return 0.0
    return float(abs(np.average(values, 0, frequencies)) / spans(values, frequencies))


def uncentred(X: Floats, frequencies: Ints | None = None) -> Centred:
    """Return a matrix as it stands."""
    return Centred(X, np.eye(X.shape[1]), {}, spans(X, frequencies), np.average(X, 0, frequencies))


def centre(
    X: Floats,
    labels: Sequence[str],
    columns: Mapping[str, Floats | Categories],
    frequencies: Ints | None = None,
) -> Centred:
    """Centre each far covariate in every column of X where that leaves the model the same.

    The covariates are the data's numeric `columns` and those of X, which have the given `labels`.
    """
    if X.shape[1] < 2:
        return uncentred(X, frequencies)
    covariates = {name: each for name, each in columns.items() if not isinstance(each, Categories)}
    covariates |= zip(labels, X.T, strict=True)
    distances = {name: distance_from_zero(values, frequencies) for name, values in covariates.items()}
    far = [name for name in covariates if distances[name] > FAR]
    centred, origins = X, {}
    # A covariate lies further from 0 than its powers and products do, so it comes before them.
    for name in sorted(far, key=lambda name: -distances[name]):
        values = covariates[name]
        if (powers := _powers(centred, values)).any():
            origins[name] = float(np.average(values, 0, frequencies))
            centred = centred * ((values - origins[name]) / values)[:, None] ** powers
    if not origins:
        return uncentred(X, frequencies)
    shifts = _regress(X - centred, centred)
    shifts[np.abs(shifts) * _lengths(centred)[:, None] < _ROUNDING * _lengths(X)] = 0
    return uncentred(centred, frequencies)._replace(weights=np.eye(len(shifts)) + shifts, origins=origins)


def _powers(X: Floats, covariate: Floats) -> Floats:
    """Return how often each column can be divided by the covariate, and still be made of the other columns.

    `year:trt` divides once if the model has `trt`, and `I(year^2)` twice if it has `year` and an intercept.
    """
    powers = np.zeros(X.shape[1])
    divides = np.ones(X.shape[1], dtype=bool)
    quotient = X
    for _ in range(X.shape[1]):
        quotient = quotient / (covariate / covariate.mean())[:, None]
        coefficients = _regress(quotient, X)
        divides &= _lengths(quotient - X @ coefficients) < _EXPLAINED * _lengths(quotient)
        # A far covariate is nearly constant, so any quotient is close to the column that it came from.
        divides &= np.abs(coefficients.diagonal()) < _OWN_SHARE
        if not divides.any():
            break
        powers += divides
    return powers


def _regress(targets: Floats, X: Floats) -> Floats:
    """Return the least-squares coefficients of each target on the columns of X, whatever their units."""
    lengths = _lengths(X)
    return np.linalg.lstsq(X / lengths, targets, rcond=1e-14)[0] / lengths[:, None]


def _lengths(X: Floats) -> Floats:
    """Return each column's length, which is never quite 0."""
    return np.maximum(np.linalg.norm(X, axis=0), 1e-100)
