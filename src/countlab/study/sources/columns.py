"""The columns of each simulated data set: those of its cells, and those that are drawn."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Categories, Floats, Ints, take_rows
from countlab.errors import InputError, suggest
from countlab.fits.limits import check_rows
from countlab.formula.columns import Column, Columns, ModelFrame
from countlab.formula.group_terms import combine
from countlab.io.labels import fold
from countlab.study.keys.covariates import ROWS, Covariate
from countlab.study.keys.design import DesignSettings


class Balance(NamedTuple):
    """Some shares are met if `units`, which grows with each of `keys`, is a multiple of `multiple`."""

    units: int
    multiple: int
    keys: Sequence[str]


class ColumnPlan:
    """`cells` has a row for each combination of the factors, which messages call a `cell`."""

    def __init__(self, cells: Columns, settings: DesignSettings, cell: str):
        index = repeated(
            ModelFrame(cells).count if cells else 1, settings.observations or 1, "observations", cell
        )
        self.fixed, self.rows, self.settings = take_rows(cells, index), len(index), settings
        self.units = {each.unit: self._units(name, each) for name, each in settings.drawn.items()}
        covariates = settings.covariates or {}
        offset = {name: each for name, each in settings.drawn.items() if name not in covariates}
        self.blocks = [(covariates, _correlation_root(covariates, settings.correlation)), (offset, np.eye(1))]

    def draw(self, rng: Generator) -> Columns:
        """The covariates are linked by a Gaussian copula."""
        columns = dict(self.fixed)
        for block, root in (each for each in self.blocks if each[0]):
            units = [self.units[each.unit] for each in block.values()]
            normals = np.column_stack([rng.standard_normal(unit.max() + 1)[unit] for unit in units])
            normals = normals @ root.T if np.tril(root, -1).any() else normals
            for (name, each), normal, unit in zip(block.items(), normals.T, units, strict=True):
                values = _balanced(each, normal, unit, rng) if each.balanced else from_normal(each, normal)
                named = each.distribution == "categorical"
                columns[name] = Categories(values.astype(np.int64), each.categories) if named else values
        return columns

    def balances(self, sizes: Mapping[str, Sequence[str]]) -> list[Balance]:
        """`sizes` gives the keys that each factor's levels grow with."""
        sizes = {**sizes, ROWS[0]: [*(key for keys in sizes.values() for key in keys), "design.observations"]}
        return [
            Balance(int(self.units[each.unit].max()) + 1, each.fewest_units, keys)
            for each in self.settings.drawn.values()
            if each.balanced and (keys := [key for name in each.unit for key in sizes.get(name, ())])
        ]

    def _units(self, name: str, covariate: Covariate) -> Ints:
        if covariate.unit == ROWS:
            return np.arange(self.rows)
        for factor in (each for each in covariate.unit if fold(each) not in map(fold, self.fixed)):
            key, remedy = self.settings.key_of(name), suggest(factor, [*self.fixed, *ROWS])
            raise InputError(f"{key}.per cannot be '{factor}', which is not a factor. {remedy}")
        return combine(ModelFrame(self.fixed), covariate.unit, "\0")[0]


def repeated(parents: int, sizes: int | list[int], key: str, parent: str) -> Ints:
    """The parent of each unit, given one size for all parents or a size for each."""
    if isinstance(sizes, list) and len(sizes) != parents:
        raise InputError(
            f"design.{key} must be one number or a list of {parents}, one for each {parent}, "
            f"not of {len(sizes)}."
        )
    check_rows(sum(sizes) if isinstance(sizes, list) else sizes * parents)
    return np.repeat(np.arange(parents), sizes)


def as_column(levels: Any) -> Column:
    """A factor's levels, once each."""
    if isinstance(levels, int):
        return np.arange(1.0, levels + 1)
    named = isinstance(levels[0], str)
    return Categories(np.arange(len(levels)), levels) if named else np.array(levels, float)


def _correlation_root(covariates: Mapping[str, Covariate], correlation: Any) -> Floats:
    """The Cholesky factor of the covariates' correlation matrix. One number stands for every pair."""
    size = len(covariates)
    same_unit = np.array([[a.unit == b.unit for a in covariates.values()] for b in covariates.values()])
    if not isinstance(correlation, list):
        matrix = np.where(np.eye(size), 1, correlation * same_unit.reshape(size, size))
    elif [len(row) for row in correlation] != [size] * size:
        raise InputError(f"design.correlation must be one number or a {size} x {size} matrix.")
    else:
        matrix = np.array(correlation, dtype=float).reshape(size, size)
    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any():
        raise InputError("design.correlation must be symmetric, with ones on its diagonal.")
    if size and matrix[~same_unit].any():
        raise InputError("design.correlation can link only covariates that have the same `per`.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("design.correlation must be positive definite.") from None


def from_normal(covariate: Covariate, normal: Floats) -> Floats:
    """The values, or the categories' positions, that standard normal draws stand for."""
    if covariate.distribution == "normal":
        return covariate.mean + covariate.sd * normal
    from scipy.special import ndtr  # slow to import, and most designs do without

    uniform = ndtr(normal)
    if covariate.distribution == "uniform":
        return covariate.low + (covariate.high - covariate.low) * uniform
    return np.searchsorted(np.cumsum(covariate.chances)[:-1], uniform).astype(float)


def _balanced(covariate: Covariate, normal: Floats, unit: Ints, rng: Generator) -> Floats:
    """Each value gets its share, rounded by largest remainders, and the units take them in order of score."""
    scores = np.empty(unit.max() + 1)
    scores[unit] = normal
    counts, remainders = np.divmod(np.round(len(scores) * np.array(covariate.chances), 9), 1)
    first_served = np.lexsort((rng.random(len(counts)), -np.round(remainders, 9)))
    counts[first_served[: len(scores) - int(counts.sum())]] += 1
    scores[np.argsort(scores)] = np.repeat(np.arange(len(counts)), counts.astype(int))
    return scores[unit]
