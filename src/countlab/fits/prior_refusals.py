"""Refuse a posterior that its default priors would mislead, and give the formula that avoids that."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from countlab.data import Categories, Design, Floats, Ints, Values
from countlab.errors import InputError
from countlab.formula.planning import GENERAL_MODELS
from countlab.formula.recipe import Recipe
from countlab.formula.syntax import quote
from countlab.models.centring import FAR, Centred, distance_from_zero, sds, spans
from countlab.models.checks import resolve_priors
from countlab.models.interface import Model
from countlab.models.mixed.family import family_of
from countlab.models.mixed.origins import centred_part, sds_set
from countlab.models.registry import BUILT_IN, built_in_model

_TOO_FAR = 3  # A column that cannot be centred is refused past this many spans from 0.
_UNEXPLAINED = 0.2  # A prior pins a contrast down if other columns leave under this share of a column's sd.
_MOST_GROWTH = 3e5  # If an sd grows more from the data to 0, its correlations are lost in rounding.
_LEAST_SPAN, _MOST_SPAN, _MOST_MEAN = 0.1, 10, 5  # These bound what is near unit scale.
# A covariate stays as it is in these calls, and where it names groups.
_KEPT = r"\b(?:offset|ar1|C|factor|center|scale)\((?:[^()]|\([^()]*\))*\)|\|[^()]*\)"


def check_priors(
    model: Model, design: Design, recipe: Recipe | None, given: Mapping[str, Any] | None
) -> None:
    """Refuse covariates that the priors do not suit. `given` has the settings that the user changed."""
    recipe = recipe or Recipe.of_design(design)
    if family_of(model):
        _check_origins(resolve_priors(model, given, len(design.coefs)), design, recipe)
    elif not given and model.name in BUILT_IN and model is built_in_model(model.name):
        _check_unit_scale(model, design, recipe)


def _check_unit_scale(model: Model, design: Design, recipe: Recipe) -> None:
    """Refuse a column that is far from unit scale, under the priors of a write-up."""
    unfit = {
        label: column
        for label, column, span in zip(design.coefs, design.X.T, spans(design.X), strict=True)
        if not _LEAST_SPAN <= span <= _MOST_SPAN
        or (distance_from_zero(column) > FAR and abs(column.mean()) > _MOST_MEAN)
    }
    if not unfit:
        return
    label, column = next(iter(unfit.items()))
    covariates = [covariate for each in unfit for covariate in _covariates(each, design)]
    scaled = _wrapped(recipe.formula, covariates, "scale")
    remedy = "Scale it" if scaled == recipe.formula else f"Write '{scaled}'"
    raise InputError(
        f"The default priors of model '{model.name}' suit covariates near unit scale, and '{label}' runs "
        f"from {column.min():g} to {column.max():g}. {remedy}, or give priors that suit it, or use the model "
        f"'{GENERAL_MODELS[model.name]}', whose priors follow the covariates."
    )


def _check_origins(priors: Values, design: Design, recipe: Recipe) -> None:
    """Refuse a term with a far covariate that the priors cannot centre without changing the model."""
    for prefix in design.parts:
        for label, reason in _uncentred(priors, design, prefix):
            covariates = _covariates(label, design, far=True)
            if not covariates:
                continue
            name = prefix.removesuffix("_")
            formula = _wrapped(recipe.further[name] if name else recipe.formula, covariates, "center")
            raise InputError(
                f"'{covariates[0]}' lies far from 0, and {reason}. No default prior suits that. "
                f"Write {f'{name}=' if name else ''}'{formula}'."
            )


def _uncentred(priors: Values, design: Design, prefix: str) -> Iterator[tuple[str, str]]:
    """Yield the label of each column in one part that no default prior suits, with the reason."""
    part, frequencies = design.parts[prefix], design.frequencies
    fixed, terms, _, _ = centred_part(priors, design, prefix)
    for k, label in enumerate(part.coefs):
        is_set = f"{prefix}b" in priors or label in priors.get(f"{prefix}b_each", ())
        if (
            not is_set
            and _is_too_far(fixed.X[:, k], frequencies)
            and _unexplained(fixed.X, k, frequencies) < _UNEXPLAINED
        ):
            yield label, f"'{label}' lacks a lower term, so the model ties its lines together at 0"
    for term, centred in zip(part.terms, terms, strict=True):
        labels = {label for other in part.terms if other.factor == term.factor for label in other.labels}
        if labels <= sds_set(priors, design, prefix):
            continue
        for label, column, growth in zip(term.coefs, centred.X.T, _growth(centred), strict=True):
            if _is_too_far(column, frequencies):
                yield label, f"the priors of its slopes by '{term.factor}' would describe the groups at 0"
            elif growth > _MOST_GROWTH:
                yield label, f"the sds and correlations of '{term.factor}' at 0 would be lost in rounding"


def _is_too_far(column: Floats, frequencies: Ints | None) -> bool:
    """Return whether a column lies too far from 0 in the rows that it applies to."""
    applies = column != 0
    frequencies = None if frequencies is None else frequencies[applies]
    return bool(applies.any()) and distance_from_zero(column[applies], frequencies) > _TOO_FAR


def _unexplained(X: Floats, k: int, frequencies: Ints | None) -> float:
    """Return the share of a column's sd that the other columns leave unexplained."""
    sd = sds(X[:, k], frequencies)
    if frequencies is not None:
        X = X * np.sqrt(frequencies / frequencies.mean())[:, None]
    others = np.delete(X, k, axis=1)
    others = others / np.maximum(np.abs(others).max(axis=0), 1e-100)
    residuals = X[:, k] - others @ np.linalg.lstsq(others, X[:, k])[0]
    return float(np.sqrt(np.mean(residuals**2)) / sd)


def _growth(centred: Centred) -> Floats:
    """Return the most that each varying coefficient adds to another at 0, with both in spans."""
    return (np.abs(centred.weights) * centred.spans[:, None] / centred.spans).max(axis=0)


def _covariates(label: str, design: Design, far: bool = False) -> list[str]:
    """Return the covariates in a column's label, as formulas write them: all, or those `far` from 0."""
    found = []
    for name, values in design.columns.items():
        if isinstance(values, Categories) or (far and distance_from_zero(values, design.frequencies) <= FAR):
            continue
        if np.isin(values, (0, 1)).all():
            continue
        for factor in label.split(":"):
            if any(match[1] for match in _pattern([quote(name)]).finditer(factor)):
                # It is the year that needs centring in I(year^2), and the logarithm in log(year).
                found.append(quote(name) if factor.startswith(("I(", "poly(")) else factor)
    return found


def _pattern(covariates: list[str]) -> re.Pattern[str]:
    """Return a pattern whose first group matches these covariates, except where they must stay."""
    choices = "|".join(map(re.escape, sorted(covariates, key=len, reverse=True)))
    return re.compile(rf"{_KEPT}|(?<![\w.`])({choices})(?![\w.`(])")


def _wrapped(formula: str, covariates: list[str], function: str) -> str:
    """Return the formula with a function called on each of these covariates."""
    if not covariates:
        return formula
    left, tilde, right = formula.partition("~")
    right = _pattern(covariates).sub(lambda match: f"{function}({match[1]})" if match[1] else match[0], right)
    return left + tilde + right
