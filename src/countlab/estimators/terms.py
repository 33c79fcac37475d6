"""A formula's fixed terms as columns of the design."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countlab.data import Design, Floats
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
    aliases, found = list(_aliases(recipe, design, prefix)), {}
    for term in filter(None, recipe.parts[prefix].terms):
        factors = frozenset(term)
        own = [column for column, source in enumerate(sources) if source == factors]
        containing = [column for column, source in enumerate(sources) if source > factors]
        if own:
            # Without the term, a dropped column of another would come back, and stand in for it.
            is_spanned = any(not source >= factors and made_of[own].any() for source, made_of in aliases)
            found[term_label(term)] = TermColumns(own, containing, not is_spanned)
    return found


def _aliases(recipe: Recipe, design: Design, prefix: str) -> Iterator[tuple[frozenset, Floats]]:
    """Yield the term of each column that was dropped as aliased, and which kept columns it is made of."""
    if not (recipe.dropped and design.columns):
        return
    whole, kept = recipe.with_aliased(), design.parts[prefix]
    with_dropped = whole.code(design.columns, design.rows)
    part, norms = with_dropped.parts[prefix], np.linalg.norm(kept.X, axis=0)
    for name, term, column in zip(
        part.coefs, whole.terms_of_columns(with_dropped, prefix), part.X.T, strict=True
    ):
        if name not in kept.coefs:
            weights = np.linalg.lstsq(kept.X / norms, column)[0]
            yield frozenset(term), np.abs(weights) > 1e-7 * np.linalg.norm(column)


def terms_by_part(recipe: Recipe, design: Design) -> dict[str, dict[str, TermColumns]]:
    return {prefix: fixed_terms(recipe, design, prefix) for prefix in design.parts}
