"""Take from a user's table the columns that formulas read, and deal with missing values."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Categories, Floats
from countlab.errors import CountlabWarning, InputError
from countlab.formula.columns import NEW, Column, Columns, ModelFrame, Needs, as_categories, labels_key
from countlab.formula.expressions import PI
from countlab.io.cells import to_number
from countlab.io.columns import TableReader
from countlab.io.labels import as_text
from countlab.io.tables import Source, read_table


def read_rows(
    source: Source, needs: Needs, counts: list[str], drop_missing: bool, options: Mapping[str, Any]
) -> tuple[TableReader, ModelFrame]:
    """Return the complete rows of a table that is to be fitted. The `counts` columns stay in the table."""
    table = _open(source, [*counts, *needs.names], options)
    if PI in needs.numbers and not table.has(PI):
        needs = Needs(*([name for name in names if name != PI] for names in needs))
    numbers = list(needs.numbers)
    labels: list[str] = []
    for name in (*needs.groups, *needs.labels):
        if table.is_whole(name):
            numbers.append(name)
        else:
            labels.append(name)
    for name in needs.either:
        if table.is_text(name):
            labels.append(name)
        else:
            numbers.append(name)
    remedy = None if drop_missing else "Fill them in, or pass --drop-missing (drop_missing in Python)."
    outcomes = [name for name in counts if is_outcome(table, name)]
    numeric_counts = [name for name in counts if name not in outcomes]
    table = _complete_rows(table, numeric_counts + numbers, labels + outcomes, remedy)
    columns = _columns(table, needs.names, numbers, labels)
    # Labels that are plain numbers stay numbers, which another formula may take them for.
    for name, column in columns.items():
        plain = isinstance(column, Categories) and name in needs.names and name not in needs.either
        if plain and not table.is_declared(name) and (values := _as_numbers(column)) is not None:
            columns[name] = values
    return table, ModelFrame(columns, table.rows, table.describe, table.units)


def is_outcome(table: TableReader, name: str) -> bool:
    """Return whether a column has two labels, such as "dead" and "alive"."""
    return table.is_text(name) and len(set(table.labels(name)[0][~table.blank(name)].tolist())) == 2


def read_new_rows(
    source: Source,
    needs: Needs,
    verbatim: bool,
    options: Mapping[str, Any],
    fitted: Columns,
    trials: list[str],
) -> ModelFrame:
    """Return rows to predict for. A row that names no group is in a new one. `trials` may be absent."""
    table = _open(source, needs.names + trials, options, verbatim)
    if all(map(table.has, trials)):
        needs = needs._replace(numbers=needs.numbers + trials)
    _complete_rows(table, list(needs.numbers), list(needs.labels), "Fill them in or remove those rows.")
    covariates = [*needs.numbers, *needs.labels]
    columns = _columns(table, covariates, list(needs.numbers), [*needs.labels, *needs.groups])
    columns |= {name: _groups(table, name, covariates) for name in needs.groups if name not in columns}
    for name in fitted.keys() & set(needs.groups):
        key = name if isinstance(columns[name], Categories) else labels_key(name)
        if key in columns:
            columns[key] = _in_known_spelling(
                as_categories(columns[key]), ModelFrame(fitted).categories(name).levels
            )
    return ModelFrame(columns, table.rows, table.describe, table.units)


def _in_known_spelling(column: Categories, known: list[str]) -> Categories:
    """Return the column with 1.0 relabelled as 1, if that number has just one `known` label."""
    by_number: dict[float | None, list[str]] = {}
    for label in known:
        by_number.setdefault(to_number(label, "."), []).append(label)
    spelling: dict[float | None, str] = {
        number: same[0]
        for number, same in by_number.items()
        if number is not None and len(same) == 1 and abs(number) < 2**53
    }
    labels = [spelling.get(to_number(label, "."), label) for label in column.levels]
    position = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    return Categories(np.array([position[label] for label in labels])[column.codes], list(position))


def _open(
    source: Source, wanted: list[str], options: Mapping[str, Any], verbatim: bool = False
) -> TableReader:
    frame = read_table(source, wanted, **options)
    index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(frame))
    table = TableReader(frame, verbatim, index)
    if not table.rows:
        raise InputError(f"There are no rows in {table.source}.")
    return table


def _groups(table: TableReader, name: str, covariates: list[str]) -> Categories:
    """Return each new row's group, which is a new one where the cell is empty or the column is absent."""
    if not table.has(name):
        for near in get_close_matches(name, set(table.names) - set(covariates), n=1, cutoff=0.75):
            message = f"There is no column '{name}', so the rows are in a new group. Should '{near}' be it?"
            warnings.warn(message, CountlabWarning, stacklevel=2)
        return Categories(np.zeros(table.rows, dtype=np.int64), [NEW])
    codes, labels = table.labels(name)
    if (blank := table.blank(name)).any():
        message = f"'{name}' is empty in {table.describe(blank)}, which is taken for a new group."
        warnings.warn(message, CountlabWarning, stacklevel=2)
    return Categories(np.where(blank, len(labels), codes), [*labels, NEW] if blank.any() else labels)


def _columns(
    table: TableReader, names: list[str], numbers: list[str], labels: list[str]
) -> dict[str, Column]:
    """Return the named columns. One that is read both as numbers and as labels may get two entries."""
    columns: dict[str, Column] = {}
    for name in dict.fromkeys(names):
        columns[name] = table.numbers(name) if name in numbers else table.categories(name)
        if name in numbers and name in labels:
            categories = table.categories(name)
            if table.is_declared(name) or _as_numbers(categories) is None:
                columns[labels_key(name)] = categories
    return columns


def _as_numbers(column: Any) -> Floats | None:
    """Return the numbers that would give back the same labels, or None if there are none."""
    with suppress(ValueError):
        values = np.array([float(level) for level in column.levels])
        if np.isfinite(values).all() and list(map(as_text, values.tolist())) == column.levels:
            return values[column.codes]
    return None


def _complete_rows(
    table: TableReader, numbers: list[str], labels: list[str], remedy: str | None
) -> TableReader:
    """Return the table without the rows that lack a value. With a `remedy`, such rows are an error."""
    gaps = {name: table.blank(name) for name in labels}
    gaps |= {name: np.isnan(table.numbers(name)) for name in numbers}
    found = [f"'{name}' in {table.describe(rows)}" for name, rows in gaps.items() if rows.any()]
    if not found:
        return table
    incomplete = np.any(list(gaps.values()), axis=0)
    if incomplete.all():
        remedy = "No row is complete."
    if remedy:
        raise InputError(f"Values are missing: {'; '.join(found)}. {remedy}")
    message = f"Dropped {incomplete.sum():,} of {table.rows:,} rows for missing values: {'; '.join(found)}."
    warnings.warn(message, CountlabWarning, stacklevel=2)
    return table.without(incomplete)
