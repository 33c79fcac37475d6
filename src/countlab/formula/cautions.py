"""Warn of terms that can be fitted, but may not mean what their writer thinks."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from countlab.data import Categories, Design
from countlab.errors import CountlabWarning
from countlab.formula import bases
from countlab.formula.columns import ModelFrame
from countlab.formula.expressions import Evaluator
from countlab.formula.group_terms import is_nested
from countlab.formula.planning import all_vary
from countlab.formula.recipe import Recipe
from countlab.formula.syntax import Node, quote
from countlab.formula.terms import Formula, Term, term_label
from countlab.models.interface import Model

if TYPE_CHECKING:
    from countlab.io.columns import TableReader  # needs pandas, which simulated designs do without

FAR = 5
"""A covariate is far from 0 if its nearest value is this many sds away."""


def warn_of_table(recipe: Recipe, design: Design, table: "TableReader") -> None:
    """Warn of cells that may have been read in a way that the user does not expect."""
    messages = [
        f"'NA' in column '{name}' is read as a label. If it means missing, pass --missing NA (missing='NA' "
        "in Python, and `read: {missing: NA}` in a study file)."
        for name, column in design.columns.items()
        if isinstance(column, Categories) and "NA" in column.levels
    ]
    messages += (
        f"Column '{name}' holds {unit}. To take it as categories, write C({quote(name)})."
        for name, unit in table.units.items()
    )
    for formula in recipe.parts.values():
        for terms in (formula.terms, *(bar.terms for bar in formula.bars)):
            messages += _logicals_without_false(terms, recipe, table)
    _warn(messages)


def warn_of_design(recipe: Recipe, design: Design, model: Model | None = None) -> None:
    """Warn of covariates far from 0, and of group terms that the data cannot identify.

    The `model` matters because it may let every slope vary, whatever the formula says.
    """
    evaluator = Evaluator(ModelFrame(design.columns, design.rows), recipe.learned, frozen=True)
    _warn(_far_from_zero(recipe, evaluator, model is not None and all_vary(model)))
    _warn(message for part in design.parts.values() for message in _unidentified_group_terms(part))


def _warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, CountlabWarning, stacklevel=2)


def _logicals_without_false(terms: Sequence[Term], recipe: Recipe, table: "TableReader") -> Iterator[str]:
    """Yield a warning for each logical that gets one column, where R would give FALSE a column too."""
    spanned = set(map(frozenset, terms))
    for term in terms:
        for factor in term:
            margin = frozenset(term) - {factor}
            if "levels" in recipe.learned.get(factor.label, ()):
                spanned.add(margin)
            elif margin not in spanned and _is_logical(factor, table):
                others = term_label(tuple(other for other in term if other != factor)) or "1"
                remedy = (
                    f"write C({quote(factor.value)})" if factor.kind == "name" else f"add the term {others}"
                )
                yield (
                    f"'{factor.label}' counts as 1 for TRUE and 0 for FALSE, so '{term_label(term)}' has no "
                    f"coefficient for FALSE. For one each, as in R, {remedy}."
                )


def _is_logical(factor: Node, table: "TableReader") -> bool:
    if factor.kind == "name":
        return table.is_logical(factor.value)
    return factor.value == "I" and factor.args[0].is_operator("==", "!=", "<", "<=", ">", ">=")


def _far_from_zero(recipe: Recipe, evaluator: Evaluator, all_slopes_vary: bool) -> Iterator[str]:
    """Yield a warning for each covariate that should be centred."""
    reasons: dict[Node, str] = {}
    for formula in recipe.parts.values():
        for node, reason in _origins_that_matter(formula, all_slopes_vary):
            for base in list(_multiplicands(node)) or [node]:  # it is year that needs centring, not I(year^2)
                reasons.setdefault(base, reason)
    for node, reason in reasons.items():
        values = evaluator.factor(node)
        if isinstance(values, Categories) or values.ndim > 1:
            continue
        if np.abs(values).min() > FAR * values.std() > 0:
            yield (
                f"'{node.label}' lies far from 0 ({values.min():g} to {values.max():g}) and has {reason}, so "
                f"other parameters and their priors describe '{node.label}' = 0, outside the data. "
                f"Write center({node.label}) in its place."
            )


def _origins_that_matter(formula: Formula, all_slopes_vary: bool) -> Iterator[tuple[Node, str]]:
    """Yield each covariate whose origin changes the model or its priors, with the reason."""
    for bar in formula.bars:
        yield from ((factor, f"a varying slope in {bar.label}") for term in bar.terms for factor in term)
    for term in formula.terms:
        for factor in term:
            if len(term) > 1:
                yield factor, f"an interaction in '{term_label(term)}'"
            yield from ((base, f"a power or product in '{factor.label}'") for base in _multiplicands(factor))
            if all_slopes_vary:
                yield factor, "a slope that varies by group"


def _multiplicands(node: Node) -> Iterator[Node]:
    """Yield the expressions that a factor raises to a power, or multiplies by each other."""
    if node.kind == "call" and node.value == "poly":
        given = bases.settings(node)
        if given.get("raw") and given["degree"] > 1:
            yield node.args[0]
    elif node.is_operator("^") and node.args[1].kind == "number" and float(node.args[1].value) > 1:
        yield node.args[0]
    elif node.is_operator("*") and all(arg.names for arg in node.args):
        yield from node.args
    elif node.kind == "brackets" or (node.kind == "call" and node.value in ("I", "scale", "center")):
        yield from _multiplicands(node.args[0])


def _unidentified_group_terms(part: Design) -> Iterator[str]:
    """Yield a warning for each rho whose sign is unknown, and each pair of terms with the same groups."""
    for term in part.terms:
        if not term.serial:
            continue
        gaps = term.serial.chained()[1]
        step = np.gcd.reduce(gaps)
        if step % 2 == 0:
            yield (
                f"The times of {term.coefs[0]} all lie a multiple of {step} steps apart, so the sign of its "
                f"rho cannot be estimated. Divide the times by {step}."
            )
    for first, second in combinations(part.terms, 2):
        alike = len(first.levels) == len(second.levels) and set(first.coefs) & set(second.coefs)
        if alike and is_nested(first, second):
            yield (
                f"'{first.factor}' and '{second.factor}' group the rows in the same way, so the data "
                "cannot tell their sds apart. Keep one of their terms."
            )
