"""These functions find the true coefficients that a test of a term is about."""

from typing import TYPE_CHECKING

import numpy as np

from countlab.data import Floats
from countlab.errors import InputError
from countlab.formula.terms import Term, read_formula

if TYPE_CHECKING:  # needs pydantic, which fit jobs do without
    from countlab.study.sources.design import DesignPlan


def tested_columns(plan: "DesignPlan", label: str) -> list[int] | None:
    """Return the generating formula's columns for a term and all that contain it, or None if it is no term.

    A term that only a method's formula has, such as `C(period)`, stands for any that read its columns, or
    that are worked out from them alone. It has None too if its columns act only as groups or in an offset.
    """
    recipe, layout = plan.recipe, plan.layout
    try:
        *_, term = read_formula(f"~ {label.partition('[')[2][:-1]}").terms
    except InputError:
        return None
    if recipe is None or not term or not _reads(term) <= layout.columns.keys():
        return None
    sources = recipe.terms_of_columns(layout, "")
    if frozenset(term) in map(frozenset, sources):
        return [k for k, each in enumerate(sources) if set(term) <= set(each)]
    derived_from = [
        {source for name in _reads(each) for source in plan.columns.sources(name)} if plan.columns else set()
        for each in sources
    ]
    columns = [
        k for k, each in enumerate(sources) if _reads(term) <= _reads(each) or _reads(term) == derived_from[k]
    ]
    formula = recipe.parts[""]
    with_other_effects = _reads(formula.offsets) | {name for bar in formula.bars for name in bar.by}
    return None if not columns and _reads(term) <= with_other_effects else columns


def _reads(term: Term) -> set[str]:
    return {name for factor in term for name in factor.names}


def largest(b: Floats | None, columns: list[int] | None) -> float:
    """Return the coefficient that is largest in size, which is 0 just where the null hypothesis holds."""
    return np.nan if b is None or columns is None else float(max(b[columns], key=abs, default=0))
