"""One formula's design for each replicate's columns, with the same labels every time."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.random import Generator

from countlab.data import ZERO, Categories, CountData, Design, GroupTerm
from countlab.errors import InputError
from countlab.formula.columns import Columns, ModelFrame
from countlab.formula.design_matrix import check_estimable
from countlab.formula.frames import to_frame
from countlab.formula.recipe import Recipe
from countlab.models.interface import Model

OFFSET = "offset"
"""The column that holds `design.offset`."""
Outcomes = Mapping[str, Sequence[str]]
"""The labels that each drawn column can take. A continuous one has none."""
_TRIALS = 30
_CHECKED_ROWS = 20_000  # in further draws, which find a logarithm of a value that is seldom below 0


@dataclass(frozen=True, eq=False)
class Coder:
    recipe: Recipe
    layout: Design

    def code(self, columns: Columns) -> Design:
        design = self.recipe.code(columns, self.layout.rows)
        return _with_levels(design, lambda prefix, k, _: self.layout.parts[prefix].terms[k].levels)


def learn_coder(
    recipe: Recipe, model: Model, draw: Callable[[Generator], Columns], rows: int, outcomes: Outcomes
) -> Coder:
    """Learn the coding from the first trial draw that can estimate every coefficient."""
    rng = np.random.default_rng(0)
    attempts = [False] * (_TRIALS if outcomes else 0) + [True]
    for drop_aliased in attempts:  # only a column that is aliased in every draw is dropped
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                layout, learned = recipe.learn(ModelFrame(draw(rng), rows), model, drop_aliased)
            check_estimable(layout)
            break
        except InputError:
            if drop_aliased:
                raise
    for warning in caught:  # those of a refused design would only hide the cause
        warnings.warn(warning.message, stacklevel=1)
    bars = {":".join(bar.by): bar.by for part in recipe.parts.values() for bar in part.bars}
    layout = _with_levels(layout, lambda _, k, term: _levels(term, bars[term.factor], layout, outcomes))
    coder = Coder(learned, layout)
    for _ in range(min(_TRIALS, _CHECKED_ROWS // rows) if outcomes else 0):
        coder.code(draw(rng))
    return coder


def with_offset(formula: str) -> str:
    """The formula with the column of `design.offset` added."""
    return re.sub(r"^((?:`[^`]*`|[^`~])*~)", rf"\1 offset({OFFSET}) +", formula)


def columns_of(design: Design) -> Columns:
    """What a formula can read. A design that no formula made has the columns that users' functions get."""
    if design.columns:
        return design.columns
    frame = to_frame(CountData(np.zeros(design.rows, dtype=np.int64), design), named=False).drop(columns="y")
    columns: dict = {}
    for name, column in frame.items():
        codes, labels = column.factorize()
        columns[name] = column.to_numpy() if column.dtype.kind == "f" else Categories(codes, list(labels))
    return columns


def _levels(term: GroupTerm, by: Sequence[str], layout: Design, outcomes: Outcomes) -> tuple[str, ...]:
    """Every level that some draw can give a term."""
    rows = ModelFrame(layout.columns, layout.rows)
    names = [rows.key(name) for name in by]
    if not outcomes.keys() & names:
        return term.levels
    for name in names:
        if not outcomes.get(name, True):
            raise InputError(f"'{name}' is continuous, so it cannot group rows. Put it in design.factors.")
    columns = [rows.categories(name) for name in names]
    choices = [
        [tuple(outcomes[name])] * rows.count if name in outcomes else [(labels[code],) for code in codes]
        for name, (codes, labels) in zip(names, columns, strict=True)
    ]
    return tuple(
        ":".join(each) for row in dict.fromkeys(zip(*choices, strict=True)) for each in product(*row)
    )


def _with_levels(design: Design, levels_of: Callable[[str, int, GroupTerm], tuple[str, ...]]) -> Design:
    """Each term with the levels that a function gives for its part, its position and itself."""

    def relevelled(term: GroupTerm, levels: tuple[str, ...]) -> GroupTerm:
        if levels == term.levels:
            return term
        position = {level: k for k, level in enumerate(levels)}
        return replace(
            term, levels=levels, index=np.array([position[each] for each in term.levels])[term.index]
        )

    terms = {
        prefix: tuple(relevelled(term, levels_of(prefix, k, term)) for k, term in enumerate(part.terms))
        for prefix, part in design.parts.items()
    }
    return replace(design, terms=terms[""], zero=design.zero and replace(design.zero, terms=terms[ZERO]))
