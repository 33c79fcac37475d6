"""These functions find what the columns of a design span."""

from typing import NamedTuple

import numpy as np

from countlab.data import Floats, GroupTerm, Ints

TOLERANCE = 1e-9
"""A part of a column that is this small beside the whole is a rounding error."""


class Regression(NamedTuple):
    """Some columns are written as `basis @ weights + residuals`."""

    weights: Floats
    residuals: Floats
    is_spanned: Floats
    """This marks the columns that leave no residual."""
    is_unique: bool
    """This is false if the basis is collinear, so that other weights would do as well."""


def regress(columns: Floats, basis: Floats) -> Regression:
    """Write each column as nearly as possible in a basis. A copy of one of its columns gets exact weights."""
    weights = np.zeros((basis.shape[1], columns.shape[1]))
    residuals = np.zeros(columns.shape)
    position = {column.tobytes(): k for k, column in enumerate(np.ascontiguousarray(basis.T))}
    others = []
    for j, column in enumerate(np.ascontiguousarray(columns.T)):
        if (k := position.get(column.tobytes())) is not None:
            weights[k, j] = 1
        elif column.any():
            others.append(j)
    is_spanned = np.ones(columns.shape[1], dtype=bool)
    if not others:
        return Regression(weights, residuals, is_spanned, True)
    sizes, scales = norms(columns[:, others]), norms(basis)
    scaled, _, rank, _ = np.linalg.lstsq(basis / scales, columns[:, others])
    residuals[:, others] = columns[:, others] - (basis / scales) @ scaled
    is_spanned[others] = np.linalg.norm(residuals[:, others], axis=0) <= TOLERANCE * sizes
    scaled[np.abs(scaled) <= TOLERANCE * sizes] = 0
    weights[:, others] = scaled / scales[:, None]
    return Regression(weights, residuals, is_spanned, bool(rank == basis.shape[1]))


def norms(columns: Floats) -> Floats:
    """Return each column's length, or 1 for a column of zeros, so that it can be divided by."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1)


def level_columns_within(X: Floats, index: Ints, z: Floats) -> Floats:
    """Of the columns that are `z` in one level of `index` and 0 elsewhere, return those that `X` spans."""
    orthonormal, _ = np.linalg.qr(X)
    squares = np.bincount(index, z**2)
    projected = sum(np.bincount(index, column * z) ** 2 for column in orthonormal.T)
    levels = np.flatnonzero((squares > 0) & (projected >= (1 - TOLERANCE) * squares))
    return z[:, None] * (index[:, None] == levels)


def is_spanned_by_levels(column: Floats, index: Ints, z: Floats) -> bool:
    """Return whether a column is a multiple of `z` within each level of `index`."""
    squares = np.bincount(index, z**2)
    slopes = np.bincount(index, z * column) / np.where(squares > 0, squares, 1)
    return bool(np.linalg.norm(column - slopes[index] * z) <= TOLERANCE * np.linalg.norm(column))


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Return whether each level of `inner` lies within one level of `outer`."""
    parent = np.zeros(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def have_same_groups(first: GroupTerm, second: GroupTerm) -> bool:
    """Return whether two terms group the rows alike, with the same series and gaps in time if serial."""
    if not _is_same_partition(first.index, second.index):
        return False
    if first.serial is None or second.serial is None:
        return first.serial is second.serial
    shifts = first.serial.times[first.index] - second.serial.times[second.index]
    series = first.serial.series[first.index], second.serial.series[second.index]
    return _is_same_partition(*series) and is_nested(series[0], shifts)


def _is_same_partition(first: Ints, second: Ints) -> bool:
    return is_nested(first, second) and is_nested(second, first)
