"""One formula's design for each replicate's columns, with the same labels every time."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.random import Generator

from countlab.data import ZERO, Categories, CountData, Design, GroupTerm
from countlab.errors import InputError
from countlab.formula.columns import Columns, ModelFrame
from countlab.formula.design_matrix import check_estimable
from countlab.formula.frames import to_frame
from countlab.formula.recipe import Recipe, numbers_of, whole_numbers
from countlab.models.interface import Model
from countlab.models.structure import predictors_of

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
    is_linear: bool = False

    def code(self, columns: Columns, unchanged: Collection[str] = ()) -> Design:
        """The `unchanged` columns are as in the layout, and so are the group terms that read no others."""
        known = {
            prefix: self.layout.parts[prefix].terms
            for prefix, names in self._read_by_terms.items()
            if names <= set(unchanged)
        }
        design = self.recipe.code(columns, None if columns else self.layout.rows, known)
        return _with_terms(design, lambda prefix, k, _: self.layout.parts[prefix].terms[k])

    @cached_property
    def _read_by_terms(self) -> dict[str, set[str]]:
        return {
            prefix: {
                name
                for bar in part.bars
                for name in (*bar.by, *(n for term in bar.terms for f in term for n in f.names))
            }
            for prefix, part in self.recipe.parts.items()
        }

    def recoded(self, data: CountData) -> CountData:
        """Another formula's data set, with its left side worked out from the counts."""
        columns, left = columns_of(data.design), self.recipe.left
        design, y = self.code(columns), data.y
        rows = ModelFrame({**columns, data.design.response: y})
        if self.recipe.response not in ("", data.design.response):
            y = numbers_of(left.value, rows) if self.is_linear else whole_numbers(left.value, rows, "counts")
        if self.is_linear:
            y = y / (np.maximum(numbers_of(left.trials, rows), 1) if left.trials else 1.0)
        elif design.trials is not None and left.trials:
            design = replace(design, trials=whole_numbers(left.trials, rows, "trials"))
        return CountData(y, design)


def learn_coder(
    recipe: Recipe, model: Model, draw: Callable[[Generator], Columns], rows: int, outcomes: Outcomes
) -> Coder:
    """Learn the coding from the first trial draw that can estimate every coefficient."""
    rng = np.random.default_rng(0)
    attempts = [False] * (_TRIALS if outcomes else 0) + [True]
    for drop_aliased in attempts:  # only a column that is aliased in every draw is dropped
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                layout, learned = recipe.learn(
                    ModelFrame(columns := draw(rng), None if columns else rows), model, drop_aliased
                )
            check_estimable(layout)
            break
        except InputError:
            if drop_aliased:
                raise
    for warning in caught:  # those of a refused design would only hide the cause
        warnings.warn(warning.message, stacklevel=1)
    bars = {":".join(bar.by): bar.by for part in recipe.parts.values() for bar in part.bars}
    layout = _with_terms(
        layout, lambda _, k, term: replace(term, levels=_levels(term, bars[term.factor], layout, outcomes))
    )
    coder = Coder(learned, layout, predictors_of(model)[0].link == "identity")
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
        if term.serial and name in outcomes:
            raise InputError(
                f"The times and series of {term.coefs[0]} must be factors, but '{name}' is drawn."
            )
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


def _with_terms(design: Design, model_of: Callable[[str, int, GroupTerm], GroupTerm]) -> Design:
    """Each term with the levels of the one that a function gives for its part, its position and itself."""

    def relevelled(term: GroupTerm, model: GroupTerm) -> GroupTerm:
        if model.levels is term.levels or model.levels == term.levels:
            return term
        position = {level: k for k, level in enumerate(model.levels)}
        return replace(model, Z=term.Z, index=np.array([position[each] for each in term.levels])[term.index])

    terms = {
        prefix: tuple(relevelled(term, model_of(prefix, k, term)) for k, term in enumerate(part.terms))
        for prefix, part in design.parts.items()
    }
    if all(terms[prefix] == part.terms for prefix, part in design.parts.items()):
        return design
    return replace(design, terms=terms[""], zero=design.zero and replace(design.zero, terms=terms[ZERO]))
