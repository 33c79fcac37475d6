"""A batch of summaries stores each fit's correlations between its population-level scalars."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from netCDF4 import Dataset

from countlab.data import Floats, Ints
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, add_variable, reading

MOST_CORRELATED = 200  # The pairs of more scalars would outweigh all else that is stored of a fit.
_GRID = 2.0**24  # Sums of multiples of 1 / _GRID are exact, and so do not depend on the batches' sizes.


@cache
def pairs(count: int) -> tuple[Ints, Ints]:
    """Return the first and the second scalar of each pair, in the order in which pairs are stored."""
    first, second = np.triu_indices(count, 1)
    return first, second


class Correlations(NamedTuple):
    """`values` is (replicate, pair), for the `pairs` of the scalars that have these `labels`."""

    labels: Sequence[str]
    values: Floats

    def of(self, labels: Sequence[str]) -> Floats:
        """Return the values for the pairs of other labels, with NaN where there are none."""
        count = len(self.labels)
        position = np.full((count + 1, count + 1), -1)
        first, second = pairs(count)
        position[first, second] = position[second, first] = range(len(first))
        known = {label: k for k, label in enumerate(self.labels)}
        places = np.array([known.get(label, count) for label in labels], dtype=int)
        first, second = pairs(len(labels))
        wanted = position[places[first], places[second]]
        return np.where(wanted < 0, np.float32(np.nan), self.values[:, wanted])

    def write(self, file: Dataset) -> None:
        add_coordinate(file, "correlated", self.labels)
        file.createDimension("pair", self.values.shape[1])
        add_variable(file, "correlation", ("replicate", "pair"), self.values)


def read_correlations(folder: Path, replicates: range, labels: Sequence[str]) -> Iterator[Floats]:
    """Yield the correlations of these scalars' pairs, one batch's (replicate, pair) array at a time."""
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            if "correlation" in file.variables:
                values = Correlations(file["correlated"][:].tolist(), file["correlation"][rows]).of(labels)
            else:
                values = np.broadcast_to(
                    np.float32(np.nan), (rows.stop - rows.start, len(pairs(len(labels))[0]))
                )
        yield values


def mean_correlations(folder: Path, replicates: range, labels: Sequence[str]) -> tuple[Floats, Ints]:
    """Return the matrices of each pair's mean correlation, with NaN on the diagonal, and of its fits."""
    matrix = np.full((len(labels), len(labels)), np.nan)
    fits = np.zeros(matrix.shape, dtype=np.int64)
    if not 1 < len(labels) <= MOST_CORRELATED:
        return matrix, fits
    first, second = pairs(len(labels))
    total, count = np.zeros((2, len(first)))
    for values in read_correlations(folder, replicates, labels):
        total += np.nansum(np.rint(values * _GRID), axis=0, dtype=float) / _GRID
        count += (~np.isnan(values)).sum(axis=0)
    with np.errstate(invalid="ignore"):
        matrix[first, second] = matrix[second, first] = np.clip(total / count, -1, 1)
    fits[first, second] = fits[second, first] = count
    return matrix, fits
