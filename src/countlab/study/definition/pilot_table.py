"""A study that is planned on a pilot gets the pilot's rows, without its outcomes and its identifiers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from countlab.data import Categories, CountData, Design
from countlab.formula.columns import Column, ModelFrame, labels_key
from countlab.formula.frames import to_frame
from countlab.formula.recipe import Recipe
from countlab.formula.syntax import parse
from countlab.study.sources.resizing import levels_of


def table_for_formula(data: CountData, recipe: Recipe, also: Sequence[str]) -> pd.DataFrame:
    """Return the columns that a recipe and the formulas in `also` read, with the groups numbered.

    Any other column may give the outcomes away, as a column of failures does.
    """
    design = data.design
    rows = ModelFrame(design.columns, design.rows)
    read = [*recipe.needs().names, *(name for formula in also for name in parse(formula).names)]
    covariates = {rows.key(name) for name in recipe.covariates}
    identifiers = {rows.key(name) for name in recipe.groupings} - covariates
    columns: dict[str, Column] = {}
    for name in dict.fromkeys(rows.key(name) for name in read if rows.has(name)):
        if name in identifiers:
            columns[name] = levels_of(design.columns, name).codes + 1.0
        else:  # A column that is read both as numbers and as labels, such as a date, keeps its labels.
            columns[name] = design.columns.get(labels_key(name), design.columns[name])
    frame = to_frame(CountData(data.y, replace(design, columns=columns)), named=True)
    return frame.drop(columns=design.response)


def table_for_tiers(data: CountData, design: Design) -> pd.DataFrame:
    """Return the design of a model with fixed tiers as a table, with its groups and subgroups numbered."""
    numbered = replace(design, groups=_numbers(len(design.groups)), subgroups=_numbers(len(design.subgroups)))
    frame = to_frame(CountData(data.y, numbered), named=False).drop(columns="y")
    return frame if len(frame.columns) else frame.assign(row=frame.index + 1)


def row_labels(rows: int) -> Categories:
    """Return a label for each row. Labels are thinned evenly, where numbers would be cut off like years."""
    return Categories(np.arange(rows), [f"row {number}" for number in _numbers(rows)])


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(str(k + 1) for k in range(count))
