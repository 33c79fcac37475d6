"""From a table and a formula to a checked data set."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from countlab.data import MAX_COUNT, CountData, Design, Ints
from countlab.errors import InputError
from countlab.formula.cautions import warn_of_design, warn_of_table
from countlab.formula.columns import ModelFrame
from countlab.formula.design_matrix import check_estimable
from countlab.formula.extraction import read_rows
from countlab.formula.recipe import Recipe, plan_recipe
from countlab.formula.terms import no_response, read_formula
from countlab.io.columns import TableReader
from countlab.io.tables import READ_OPTIONS, Source
from countlab.models.interface import Model


def read_data(source: Source, formula: str, *, model: Model, **options: Any) -> tuple[CountData, Recipe]:
    """Read a table, and check it against the formulas and the model.

    The options are those of `plan_recipe` and `read_table`, `drop_missing`, and `also`: formulas whose
    columns are read too, for other methods to use.
    """
    recipe = _plan(formula, model, options)
    if not read_formula(recipe.formula).response:
        raise no_response(formula)
    table, rows = _read(source, recipe, recipe.response, options)
    y = _counts(table, recipe.response, model)
    if "zero" in recipe.further and y.all():
        form = "truncated_" if model.name.startswith("hurdle_") else ""
        instead = form + model.name.rpartition("_")[2]
        raise InputError(
            f"Column '{recipe.response}' has no zeros, so the zero part of '{model.name}' has nothing to "
            f"fit. Leave it out: fit({instead!r}, data, {recipe.formula!r})."
        )
    design, recipe = _checked(recipe, model, table, rows)
    return CountData(y, replace(design, index=table.index)), recipe


def read_design(source: Source, formula: str, *, model: Model, **options: Any) -> tuple[Design, Recipe]:
    """As `read_data`, with the same options, for a table that needs no counts."""
    recipe = _plan(formula, model, options)
    return _checked(recipe, model, *_read(source, recipe, None, options))


def _plan(formula: str, model: Model, options: Mapping[str, Any]) -> Recipe:
    planned = options.keys() - {*READ_OPTIONS, "also", "drop_missing"}
    return plan_recipe(formula, model=model, **{key: options[key] for key in planned})


def _read(
    source: Source, recipe: Recipe, response: str | None, options: Mapping[str, Any]
) -> tuple[TableReader, ModelFrame]:
    needs, reading = recipe.needs(options.get("also", ())), {key: options.get(key) for key in READ_OPTIONS}
    return read_rows(source, needs, response, options.get("drop_missing", False), reading)


def _checked(recipe: Recipe, model: Model, table: TableReader, rows: ModelFrame) -> tuple[Design, Recipe]:
    design, recipe = recipe.learn(rows, model)
    check_estimable(design)
    warn_of_table(recipe, design, table)
    warn_of_design(recipe, design, model)
    return design, recipe


def _counts(table: TableReader, name: str, model: Model) -> Ints:
    y = table.numbers(name)
    if name in table.units:
        raise InputError(f"Column '{name}' must hold counts, but has {table.units[name].split(',')[0]}.")
    truncated = (
        f"Model '{model.name}' is truncated: its counts start at {model.min_count}. Remove those rows, "
        "or fit a model that allows zeros (see `countlab models`)."
    )
    faults = (
        (y < 0, "a negative count", "Correct it, or empty the cell if it stands for a missing value."),
        (y > MAX_COUNT, "too large a count", f"The limit is {MAX_COUNT:,}."),
        (y != np.rint(y), "a fractional count", "Give whole counts; for rates, add offset(log(effort))."),
        (y < model.min_count, "a zero" if model.min_count == 1 else "too small a count", truncated),
    )
    for rows, fault, remedy in faults:
        if rows.any():
            raise InputError(
                f"Column '{name}' has {fault} ({y[rows][0]:.12g}) in {table.describe(rows)}. {remedy}"
            )
    if len(y) > 2 and y[-1] > 0 and y[-1] == y[:-1].sum():
        _refuse_total_row(table)
    return y.astype(np.int64)


def _refuse_total_row(table: TableReader) -> None:
    if any(
        re.match(r"\s*(grand )?(totals?|sum)\b", str(cell), re.IGNORECASE) for cell in table.frame.iloc[-1]
    ):
        last = np.arange(table.rows) == table.rows - 1
        raise InputError(f"The last row, {table.describe(last)}, is a total of the others. Remove it.")
