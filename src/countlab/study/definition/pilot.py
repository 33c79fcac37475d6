"""A pilot's fit suggests a question: how many levels of which factor detect which coefficient?"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from countlab.data import Categories, Design
from countlab.errors import InputError
from countlab.fits.fitted import Fitted
from countlab.formula.columns import ModelFrame
from countlab.formula.design_matrix import check_estimable
from countlab.formula.frames import INTERCEPT
from countlab.formula.recipe import Recipe
from countlab.study.definition.generating import unused_name
from countlab.study.definition.pilot_table import row_labels
from countlab.study.sources.resizing import levels_of, per_level, resize, traits_of

_POWER, _ERRORS_FOR_POWER = 0.8, 2.8  # An effect of 2.8 standard errors has a power of 80%.
_FEWEST_LEVELS, _MOST_LEVELS, _MOST_ROWS = 4, 1000, 10_000
_MARGIN = 4  # The range reaches this many times the size that the pilot's own precision suggests.
_MOST_TRIED = 40


class Question(NamedTuple):
    """This asks how many levels of `factor` detect the coefficient of a `column`.

    `factors` and `solve` are blocks of the study file. If the pilot has no groups, `row_labels` are the
    factor, and the pilot's table must be given them.
    """

    factor: str
    column: int
    factors: dict[str, Any]
    solve: dict[str, Any]
    row_labels: Categories | None


def question(fitted: Fitted) -> Question:
    design, recipe = fitted.data.design, fitted.coding
    column = _coefficient(design)
    label = design.coefs[column]
    draws = fitted.pooled_draws["b"][..., column]
    factor = _main_factor(design, recipe, column)
    labels = None
    most_levels = _MOST_LEVELS if factor else _MOST_ROWS
    if factor is None:
        factor = unused_name("row", [*design.columns, design.response])
        labels = row_labels(design.rows)
        design = replace(design, columns={**design.columns, factor: labels})
    size = len(levels_of(design.columns, factor).levels)
    target: dict[str, float] = {"power": _POWER}
    growth = (_ERRORS_FOR_POWER * draws.std() / max(abs(np.median(draws)), 1e-300)) ** 2
    if label == INTERCEPT:  # There is no effect to test, so ask for an interval half as wide.
        width = np.ptp(np.quantile(draws, [0.025, 0.975]))
        target = {"width": float(f"{width / 2:.2g}")}
        growth = 4
    most = max(2 * size, min(most_levels, _MOST_ROWS * size // design.rows))
    high = max(2 * size, math.ceil(min(_MARGIN * growth * size, most)))
    solve = {
        "vary": f"design.factors.{factor}",
        "between": [_fewest_levels(design, recipe, factor, size), high],
        "parameter": f"b[{label}]",
    }
    return Question(factor, column, _level_orders(design, recipe) | {factor: size}, solve | target, labels)


def _coefficient(design: Design) -> int:
    """Return the column of the first highest interaction, or else the first slope, or the intercept."""
    order = [-1 if label == INTERCEPT else label.count(":") for label in design.coefs]
    return order.index(max(order))


def _main_factor(design: Design, recipe: Recipe, column: int) -> str | None:
    """Return the grouping whose levels replicate the effect.

    That is the coarsest within which the coefficient's column is constant, or else the largest of the
    outermost.
    """
    rows = ModelFrame(design.columns, design.rows)
    names = [rows.key(name) for name in recipe.groupings if name not in recipe.covariates]
    codes = {name: levels_of(design.columns, name).codes for name in names}

    def rank(name: str) -> tuple[bool, int, int]:
        level = codes[name]
        above = sum(per_level(level, other) is not None for other in codes.values())
        varies = per_level(level, design.X[:, column]) is None or level.max() + 1 == design.rows
        return varies, above, -level.max()

    return min(codes, key=rank, default=None)


def _fewest_levels(design: Design, recipe: Recipe, factor: str, size: int) -> int:
    """Return the size from which on every coefficient can be estimated, with some levels to spare."""
    columns = design.columns
    level = levels_of(columns, factor).codes
    traits = traits_of(level, columns.values())
    between = sum(per_level(level, column) is not None for column in design.X.T)
    fewest = min(size, max(_FEWEST_LEVELS, between + 2))
    for count in range(min(size, max(_MOST_TRIED, fewest)), fewest - 1, -1):
        try:
            check_estimable(
                recipe.code(resize(columns, factor, count, recipe.covariates, recipe.groupings, traits))
            )
        except InputError:
            return size if count >= _MOST_TRIED else count + 1
    return fewest


def _level_orders(design: Design, recipe: Recipe) -> dict[str, list[str]]:
    """Return each categorical covariate's levels in order, for the study file to state.

    A CSV file keeps neither a category's baseline, nor that labels such as 1 and 2 are no numbers.
    """
    rows = ModelFrame(design.columns, design.rows)
    named = (
        name for name in map(rows.key, recipe.covariates) if isinstance(design.columns[name], Categories)
    )
    return {name: levels_of(design.columns, name).levels for name in named}
