"""These functions describe a method's linear predictors, from its design or else from its labels."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Design, Floats, GroupTerm, Ints
from countlab.errors import InputError
from countlab.formula import arithmetic, syntax
from countlab.formula.columns import ModelFrame
from countlab.measures.quantities import find_label
from countlab.models.interface import Model
from countlab.models.registry import DISTRIBUTIONS, built_in_model
from countlab.models.structure import DISPERSION_PART, Predictor, predictors_of, role_of
from countlab.study.plugins.outcome import FittedModel
from countlab.study.replicates.column_names import split_label, term_of
from countlab.study.replicates.matching import FormulaScalar
from countlab.study.replicates.recoding import Part, sds_of
from countlab.study.sources.coding import Coder


class MethodParts(NamedTuple):
    """These are a method's linear predictors, with the generating design of the same rows."""

    true: Design
    parts: list[Part]
    shared: Collection[str]
    """These are the prefixes of the predictors that mean the same in the generating model."""


def parts_of_model(true_model: Model, true: Design, model: Model, coder: Coder) -> MethodParts:
    """Describe a method that fits one of our models with a formula of its own."""
    design = coder.code(true.columns)
    has_true_response = coder.recipe.response in ("", true.response)
    shared = _shared(true_model, predictors_of(model)) if has_true_response else []
    parts = [
        Part(prefix, part, list(map(term_of, part.coefs)), has_offset=prefix in shared)
        for prefix, part in design.parts.items()
    ]
    return MethodParts(true, parts, shared)


def parts_of_function(
    true_model: Model, data: CountData, fitted: FittedModel | None, scalars: Sequence[FormulaScalar]
) -> MethodParts:
    """Describe the model that a function fitted. Without its rows, the labels of its `scalars` must do."""
    true = data.design
    shared = _shared(true_model, _predictors(fitted) if fitted else predictors_of(true_model))
    if fitted and _counts_another_event(fitted, data):
        shared = []
    if fitted is None or fitted.rows is None or not _has_our_rows(fitted, fitted.rows, data):
        prefixes = dict.fromkeys(each.prefix for each in scalars if not each.has_namesake)
        return MethodParts(true, [_part_by_labels(prefix, true, scalars) for prefix in prefixes], shared)
    if not np.array_equal(fitted.rows, np.arange(true.rows)):
        true = true.take(fitted.rows)
    parts = [
        Part(prefix, part, list(map(term_of, fitted.terms.get(prefix) or part.coefs)), prefix in shared)
        for prefix, part in fitted.design.parts.items()
    ]
    return MethodParts(true, parts, shared)


def _shared(true_model: Model, predictors: Sequence[Predictor]) -> list[str]:
    """Return the prefixes of the predictors that the generating model has too."""
    true = [*predictors_of(true_model)]
    if name := dispersion_of(true_model):  # A single dispersion is a predictor with only an intercept.
        true.append(replace(DISPERSION_PART, event=name))
    return [each.prefix for each in true if each in predictors]


def dispersion_of(model: Model) -> str | None:
    """Return the name of a model's dispersion, if it has one for all rows."""
    return next((each.name for each in model.parameters if role_of(each) == "dispersion"), None)


def _predictors(fitted: FittedModel) -> list[Predictor]:
    """Return the predictors of a fitted model. Any other distribution than ours has a mean, as Poisson's."""
    distribution = fitted.distribution if fitted.distribution in DISTRIBUTIONS else "poisson"
    count, *others = predictors_of(built_in_model(fitted.form + distribution))
    return [count, *others] if fitted.link == count.link else others


def _counts_another_event(fitted: FittedModel, data: CountData) -> bool:
    """Return whether a fit to as many rows as the data has takes something else for a success."""
    if data.design.trials is None or len(fitted.y) != len(data.y):
        return False
    return not np.allclose(np.sort(fitted.y), np.sort(data.y))


def _has_our_rows(fitted: FittedModel, rows: Ints, data: CountData) -> bool:
    """Return whether the fitted rows are those that they claim to be. Sums of rows, for one, are not."""
    if not len(rows) or len(rows) != fitted.design.rows:
        return False
    return rows.min() >= 0 and rows.max() < len(data.y) and np.allclose(data.y[rows], fitted.y, rtol=1e-12)


def _part_by_labels(prefix: str, true: Design, scalars: Sequence[FormulaScalar]) -> Part:
    """Rebuild a linear predictor from the labels that a function returned."""
    frame = ModelFrame(true.columns, true.rows)
    known = true.parts.get(prefix, Design(true.X[:, :0], true.offset, ()))
    own = [each for each in scalars if each.prefix == prefix]

    # A function may return only some of the coefficients of a term that it codes as the study does.
    new_labels = [each.label for each in own if each.kind == "b" and not each.has_namesake]
    terms = {term_of(each.label) for each in own if each.kind == "b"} - set(map(term_of, new_labels))
    returned = {each.label for each in own if each.kind == "b"}
    columns = {
        label: column
        for label, column in zip(known.coefs, known.X.T, strict=True)
        if label in returned or term_of(label) in terms
    }
    unreadable_terms = []
    for label in new_labels:
        try:
            columns[label] = _column(label, frame)
        except InputError:
            unreadable_terms.append(term_of(label))

    groups, unreadable_sds = list(known.terms), []
    if any(each.kind == "sigma" and not each.has_namesake for each in own):
        groups = []
        for label in (each.label for each in own if each.kind == "sigma"):
            try:
                groups.append(_group_term(label, known, frame))
            except InputError:
                unreadable_sds.append(term_of(label))
    X = np.reshape(list(columns.values()), (-1, true.rows)).T
    design = Design(X, np.zeros(true.rows), tuple(columns), terms=tuple(groups))
    return Part(prefix, design, list(map(term_of, columns)), False, unreadable_terms, unreadable_sds)


def _column(label: str, frame: ModelFrame) -> Floats:
    """Return the column that a label such as `kind[T.fen]:log(x)` names, or raise `InputError`."""
    column = np.ones(frame.count)
    for part in split_label(label) if term_of(label) else ():
        if frame.has(part):
            column *= frame.numbers(part)
        elif indicator := re.fullmatch(
            r"(?:(?:C|factor|as\.factor|relevel)\()*([^(),[]+)[^[]*\[(.*)\]", part
        ):
            codes, levels = frame.categories(indicator[1])
            level = find_label(indicator[2].removeprefix("T."), levels)
            if level is None:
                raise InputError(f"'{part}' names no level.")
            column *= codes == level
        else:
            node = syntax.parse(part)
            if not node.names:
                raise InputError(f"'{part}' names no column.")
            arithmetic.check_calls(node)  # This refuses `scale`, whose constants only the function knows.
            column *= arithmetic.evaluate(
                node, lambda each: frame.numbers(each.value) if each.kind == "name" else None
            )
    if not np.isfinite(column).all():
        raise InputError(f"'{label}' is not finite.")
    return column


def _group_term(label: str, known: Design, frame: ModelFrame) -> GroupTerm:
    """Return a term with the one sd that a label such as `x|site` names, or raise `InputError`."""
    coefficient, _, grouping = label.rpartition("|")
    for sd in sds_of(known):
        if sd.label == label:
            return replace(sd.group, coefs=(coefficient,), Z=sd.z[:, None])
    codes = np.column_stack([frame.categories(name).codes for name in grouping.split(":")])
    _, index = np.unique(codes, axis=0, return_inverse=True)
    z = _column("" if coefficient == "1" else coefficient, frame)
    return GroupTerm(grouping, (), index.ravel(), (coefficient,), z[:, None])
