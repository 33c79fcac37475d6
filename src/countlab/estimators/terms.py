"""A formula's fixed terms as columns of the design."""

from typing import NamedTuple

from countlab.data import Design
from countlab.formula.recipe import Recipe
from countlab.formula.terms import term_label


class TermColumns(NamedTuple):
    """A fixed term's columns, and those of the terms that contain it."""

    own: list[int]
    containing: list[int]
    is_testable: bool = True
    """A term has no test if the other terms span its columns, as populations span their species."""


class TermTest(NamedTuple):
    df: int
    df_denominator: float
    statistic: float
    p_value: float


def fixed_terms(recipe: Recipe, design: Design, prefix: str = "") -> dict[str, TermColumns]:
    """Return one part's terms by name, without the intercept."""
    sources = [frozenset(term) for term in recipe.terms_of_columns(design, prefix)]
    formula, found = recipe.parts[prefix], {}
    for term in filter(None, formula.terms):
        factors = frozenset(term)
        own = [column for column, source in enumerate(sources) if source == factors]
        containing = [column for column, source in enumerate(sources) if source > factors]
        if own:
            found[term_label(term)] = TermColumns(own, containing)
    return found


def terms_by_part(recipe: Recipe, design: Design) -> dict[str, dict[str, TermColumns]]:
    return {prefix: fixed_terms(recipe, design, prefix) for prefix in design.parts}
