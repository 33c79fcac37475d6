"""Expected counts with one column set to each of several values, and their ratios and differences."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Categories, Floats, Ints
from countlab.errors import CountlabWarning, InputError, suggest
from countlab.fits.carrying import Carrier
from countlab.fits.covariates import column_of, has_columns
from countlab.fits.fitted import Fitted
from countlab.fits.labels import mentions
from countlab.fits.limits import check_stored
from countlab.formula.columns import Column, Columns, ModelFrame, take_rows, with_value
from countlab.formula.recipe import Recipe
from countlab.io.labels import as_text, fold

FEW_VALUES = 10
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_ROWS_AT_ONCE = 50_000
_ROW_BUDGET, _LEAST_DRAWS = 4 * 10**8, 200


@dataclass(frozen=True, eq=False)
class Means:
    """`draws` is (draw, value): the mean over the data's rows of the expected count."""

    column: str
    values: list[Any]
    draws: Floats

    def table(self, interval: float = 0.95) -> pd.DataFrame:
        return self._frame(
            [self.values], ["mean", "lower", "upper"], [*_median_and_ends(self.draws, interval)]
        )

    def contrasts(self, interval: float = 0.95, references: int | None = None) -> pd.DataFrame:
        """Each value against every earlier one, or against only the first few."""
        count = len(self.values)
        if count < 2:
            raise InputError(f"A contrast needs two values of '{self.column}'. Give more in at=.")
        references = references or count - 1
        check_stored(len(self.draws) * count * references // 2, "The contrasts", "Name a few values in at=.")
        found = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for k in range(references):
                reference, others = self.draws[:, [k]], self.draws[:, k + 1 :]
                found.append(
                    np.vstack(
                        [
                            _median_and_ends(each, interval)
                            for each in (others / reference, others - reference)
                        ]
                    )
                )
        earlier, later = ([self.values[k] for k in side] for side in np.triu_indices(references, 1, count))
        names = [kind + end for kind in ("ratio", "difference") for end in ("", "_lower", "_upper")]
        return self._frame([later, earlier], ["reference", *names], [*np.hstack(found)])

    def _frame(self, labels: list[list[Any]], names: list[str], numbers: list[Floats]) -> pd.DataFrame:
        first = f"{self.column}_" if self.column in names else self.column
        return pd.DataFrame(dict(zip([first, *names], [*labels, *numbers], strict=True)))


def _median_and_ends(draws: Floats, interval: float) -> Floats:
    return np.quantile(draws, [0.5, (1 - interval) / 2, (1 + interval) / 2], axis=0)


def find_column(recipe: Recipe, column: str) -> str:
    """The column as the formulas spell it."""
    names = list(dict.fromkeys([*recipe.covariates, *recipe.groupings]))
    found = [name for name in names if name == column] or [
        name for name in names if fold(name) == fold(column)
    ]
    if not found:
        raise InputError(f"The formula has no column '{column}' to give means for. {suggest(column, names)}")
    return found[0]


def expected_means(fitted: Fitted, column: str, at: Any = None, budget: int = _ROW_BUDGET) -> Means:
    """Takes every draw, unless that would be more than `budget` rows in all."""
    fitted = fitted.with_effects
    model, recipe = fitted.model, fitted.coding
    if not has_columns(fitted):
        raise InputError(
            "This trace has the design matrix but not the table's columns, as in format 1, so a column "
            "cannot be set to other values. Fit the model again, or give predict() the rows that you want."
        )
    if model.expected_counts is None:
        raise InputError(
            f"Means need the expected_counts of model '{model.name}'. Give the Model that function, and give "
            "that Model to countlab.load(path, model=...) too."
        )
    name = find_column(recipe, column)
    values = _values(name, column_of(fitted, name), at)
    _warn_of_empty_cells(fitted, name)

    rows, weights = _distinct_rows(with_value(fitted.data.design.columns, name, values[0]))
    most, step = (
        max(_LEAST_DRAWS, budget // (len(weights) * len(values))),
        max(1, _ROWS_AT_ONCE // len(weights)),
    )
    rng, found = np.random.default_rng(fitted.seed), []
    for first in range(0, len(values), step):
        settings = [
            with_value(fitted.data.design.columns, name, value) for value in values[first : first + step]
        ]
        carrier = Carrier(fitted, recipe.code(_stacked([take_rows(each, rows) for each in settings])))
        found.append(
            [
                carrier.expected(draw, rng).reshape(len(settings), -1) @ weights
                for draw in fitted.each_draw(most)
            ]
        )
    return Means(name, values, np.hstack(found))


def _values(name: str, column: Column, at: Any) -> list[Any]:
    if at is None:
        if isinstance(column, Categories):
            return list(column.levels)
        distinct = np.unique(column)
        few = len(distinct) <= FEW_VALUES
        return (distinct if few else np.unique(np.quantile(column, _QUANTILES, method="nearest"))).tolist()
    given = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not given or isinstance(at, dict):
        raise InputError(f"at= must list one or more values of '{name}', not be {at!r}.")
    if isinstance(column, Categories):
        for label in map(as_text, given):
            if label not in column.levels:
                raise InputError(f"'{name}' has no level '{label}'. {suggest(label, column.levels[:100])}")
        return list(map(as_text, given))
    try:
        numbers = [float(value) for value in given]
    except (TypeError, ValueError):
        numbers = [np.nan]
    if not np.isfinite(numbers).all():
        raise InputError(f"'{name}' holds numbers, so at= must too, and not be {at!r}.")
    return numbers


def _warn_of_empty_cells(fitted: Fitted, name: str) -> None:
    if dropped := [label for label in fitted.coding.dropped if mentions(label, name)]:
        warnings.warn(
            f"The data cannot estimate '{dropped[0]}', so the means of '{name}' assume that it is 0.",
            CountlabWarning,
            stacklevel=4,
        )


def _distinct_rows(columns: Columns) -> tuple[Ints, Floats]:
    """One row of each kind, and the share of all rows that are of that kind."""
    kind = np.zeros(ModelFrame(columns).count, dtype=np.int64)
    for each in columns.values():
        codes, distinct = pd.factorize(each.codes if isinstance(each, Categories) else each)
        kind = pd.factorize(kind * len(distinct) + codes)[0]
    _, first, counts = np.unique(kind, return_index=True, return_counts=True)
    return first, counts / len(kind)


def _stacked(tables: list[dict[str, Column]]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for name, first in tables[0].items():
        parts: list[Any] = [table[name] for table in tables]
        if isinstance(first, Categories):
            labels = np.concatenate([np.array(part.levels, dtype=object)[part.codes] for part in parts])
            codes, levels = pd.factorize(labels)
            found[name] = Categories(codes, list(levels))
        else:
            found[name] = np.concatenate(parts)
    return found
