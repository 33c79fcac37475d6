"""A formula's fixed terms as columns of the design, and their degrees of freedom."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from countlab.data import Design, Floats, Ints
from countlab.errors import InputError
from countlab.formula.recipe import Recipe
from countlab.formula.terms import term_label


class TermColumns(NamedTuple):
    """A fixed term's columns, those of the terms that contain it, and the groupings that it varies by."""

    own: list[int]
    containing: list[int]
    varies_by: frozenset[str] = frozenset()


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
        varying = (":".join(bar.by) for bar in formula.bars if factors in map(frozenset, bar.terms))
        if own:
            found[term_label(term)] = TermColumns(own, containing, frozenset(varying))
    return found


def terms_by_part(recipe: Recipe, design: Design) -> dict[str, dict[str, TermColumns]]:
    return {prefix: fixed_terms(recipe, design, prefix) for prefix in design.parts}


def degrees_of_freedom(rule: str | float, part: Design, terms: Mapping[str, TermColumns]) -> Floats:
    """Return each fixed column's degrees of freedom, which are infinite for the rule "none"."""
    size = len(part.coefs)
    if rule != "between_within":
        found = np.full(
            size, {"none": np.inf, "residual": part.rows - size}.get(str(rule), rule), dtype=float
        )
    else:
        found = np.full(size, np.inf)
        for name, index in _groupings(part):
            one_row = np.zeros(index.max() + 1, dtype=np.int64)
            one_row[index] = np.arange(len(index))
            between, levels = (
                (part.X[one_row[index]] == part.X).all(axis=0),
                np.count_nonzero(np.bincount(index)),
            )
            own = np.where(between, levels - between.sum(), np.inf)
            for term in terms.values():
                own[term.own] = min(own[term.own].max(), levels - 1 if name in term.varies_by else np.inf)
            found = np.minimum(found, own) if levels > 1 else found
        found[np.isinf(found)] = part.rows - size
    if found.min() <= 0:
        raise InputError(
            f"df='{rule}' leaves '{part.coefs[found.argmin()]}' no degrees of freedom. It needs more groups "
            "or rows, or fewer coefficients."
        )
    return found


def _groupings(part: Design) -> Iterator[tuple[str, Ints]]:
    for term in part.terms:
        yield term.factor, term.serial.series[term.index] if term.serial else term.index
    yield from (("", index) for index in (part.group, part.subgroup) if index is not None)
