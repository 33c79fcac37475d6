"""These functions write a commented study file with the design and the estimates of a pilot's fit."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countlab.data import Values
from countlab.errors import InputError
from countlab.fits.approximation import Approximated
from countlab.fits.fitted import Fitted
from countlab.fits.labels import first_few, label_of_test, without_mirrors
from countlab.fits.posterior import Posterior
from countlab.fits.prior_advice import prior_flags
from countlab.formula.frames import INTERCEPT, column_names
from countlab.formula.recipe import Recipe
from countlab.formula.terms import term_label
from countlab.io.labels import fold
from countlab.models.checks import check_truth, resolve_priors
from countlab.models.interface import Parameter
from countlab.models.structure import takes_terms
from countlab.study.definition import study_text as text
from countlab.study.definition.generating import generating_fit, with_drawable_left_side
from countlab.study.definition.pilot import question
from countlab.study.definition.pilot_checks import failed_checks
from countlab.study.definition.pilot_table import table_for_formula, table_for_tiers

_SAMPLED_FITS, _ESTIMATED_FITS = 1000, 4000
_ABOUT_TRUTH = "The fitted values. Change an effect to the smallest that matters to you."


class PilotStudy(NamedTuple):
    """This is a study file, the table that it expects beside it, and what its reader must know."""

    text: str
    table: pd.DataFrame | None
    notices: list[str]


def study_of_fit(
    pilot: Fitted, reference: str, table_name: str, replicates: int | None, ignore_checks: bool = False
) -> PilotStudy:
    """Return the study of a pilot. That of a formula model solves for a size, and any other has a grid.

    The file names the pilot's model by `reference`.
    """
    fitted, methods = generating_fit(pilot) if isinstance(pilot, Approximated) else (pilot, {})
    # A sandwich does not rest on its own model's distribution, but the study does on the generating one.
    is_robust = (
        isinstance(pilot, Approximated)
        and pilot.source.estimates.converged
        and (pilot.source.analysis.has_sandwich or pilot.source.analysis.cluster)
    )
    failed = failed_checks(fitted if is_robust else pilot)
    if failed and not ignore_checks:
        raise InputError(
            f"A size that is planned on this pilot could be far off. {failed[0]} Fit again, or add "
            "--ignore-checks to plan on this fit all the same."
        )
    cautions = [f"The pilot's fit is in doubt, and so is any size planned on it. {each}" for each in failed]
    head = {"cautions": cautions, "model": reference if fitted is pilot else fitted.model.name}
    fitted = with_drawable_left_side(fitted)
    about_fit = f"The fit was: {pilot.description}."
    if takes_terms(fitted.model):
        study = _search_for_size(fitted, head, methods, about_fit, table_name, replicates)
    else:
        study = _grid_of_sizes(fitted, head, about_fit, table_name, replicates)
    return study._replace(notices=study.notices + cautions)


def _search_for_size(
    fitted: Fitted,
    head: dict[str, Any],
    methods: dict[str, dict[str, Any]],
    about_fit: str,
    table_name: str,
    replicates: int | None,
) -> PilotStudy:
    """Return the study of a formula model, which solves for a number of groups or rows."""
    design, recipe = fitted.data.design, fitted.coding
    asked = question(fitted)
    own_formulas = [method["formula"] for method in methods.values() if "formula" in method]
    table = table_for_formula(fitted.data, recipe, own_formulas)
    if asked.row_labels:
        table[asked.factor] = asked.row_labels.levels
    counted = "rows" if asked.row_labels else f"levels of {asked.factor}"
    head = {"title": f"How many {counted} are needed?", **head, "formula": recipe.formula, **recipe.further}
    solve = asked.solve
    if "power" in solve and any(method.get("test") in ("lrt", "bootstrap") for method in methods.values()):
        # Only a test of the whole term is made in the pilot's way.
        term = term_label(recipe.terms_of_columns(design, "")[asked.column])
        head["tests"] = [term]
        solve["parameter"] = label_of_test(term)

    labels = {each.name: design.coords[each.dims[0]] for each in fitted.population if each.dims}
    notices = _prior_notices(fitted)
    about_design = "Your own rows, with more or fewer levels of a factor. A list gives levels in their order."
    about_draws = "A pilot's estimates are uncertain: `truth: {draws: TRACE.nc}` averages over them."
    settings = {"data": table_name, **_how_to_read(table), "factors": asked.factors}
    notes = {"parameter": "any coefficient", "power": "or `width`, of the interval"}
    parts = [
        text.opening(head, replicates or (_ESTIMATED_FITS if methods else _SAMPLED_FITS), solves=True),
        text.block("design", f"{about_design}\n{about_fit}", settings, {}),
        text.truth_block(
            fitted.model,
            "\n".join([_ABOUT_TRUTH, about_draws, *notices]),
            text.by_label(_estimates(fitted), labels),
        ),
        text.block("solve", "Find the least size that meets the target.", solve, notes),
    ]
    if methods:
        parts.append(text.block("methods", "How each data set is analysed.", methods, {}))
    else:
        parts += [text.priors_block(fitted.model, _given_priors(fitted)), text.closing(solves=True)]
    return PilotStudy("".join(parts), table, notices)


def _grid_of_sizes(
    fitted: Fitted, head: dict[str, Any], about_fit: str, table_name: str, replicates: int | None
) -> PilotStudy:
    """Return the study of a model with fixed tiers, at half, once and twice the pilot's size."""
    model = fitted.model
    design = replace(fitted.data.design, coefs=_column_names(fitted.data.design.coefs))
    recipe = Recipe.of_design(design)
    size = len(design.groups) or design.rows
    sizes = sorted({max(2, size // 2), size, 2 * size})
    title = "How many rows are needed?"
    about = "The size of your own data."
    table = table_for_tiers(fitted.data, design)
    settings: dict[str, Any] = {"data": table_name, **_how_to_read(table)}
    settings |= {"formula": recipe.formula, **recipe.grouping}
    grid = {}
    if model.levels:
        title = f"How many groups ({fitted.coding.grouping['group']}) are needed?"
        about = "Your own covariates, offsets and group sizes. Groups are thinned or repeated for the grid."
        grid = {"design.groups": sizes}
    elif not model.has_coefficients:
        settings = {"observations": size}
        grid = {"design.observations": sizes}
    about_truth = [_ABOUT_TRUTH]
    if model.has_coefficients:
        about_truth.append(f"The coefficients are: {', '.join(design.coefs)}.")
    notices = _prior_notices(fitted)
    parts = [
        text.opening({"title": title, **head}, replicates or text.REPLICATES),
        text.block("design", f"{about}\n{about_fit}", settings, {}),
        text.truth_block(model, "\n".join(about_truth + notices), _estimates(fitted)),
        text.priors_block(model, _given_priors(fitted)),
        text.grid_block(grid),
        text.closing(),
    ]
    return PilotStudy("".join(parts), table if "data" in settings else None, notices)


def _how_to_read(table: pd.DataFrame) -> dict[str, Any]:
    """Return the `read` key that a table needs if it has values that could be taken for slips."""
    return {"read": {"as_typed": True}} if table.attrs.get("as_typed") else {}


def _prior_notices(fitted: Fitted) -> list[str]:
    """Say which of the fitted values the data did not settle. A study would take them for facts."""
    causes: dict[tuple[str, str], list[str]] = {}
    flags = prior_flags(fitted) if isinstance(fitted, Posterior) else []
    for flag in flags:
        causes.setdefault((flag.key, flag.cure), []).append(flag.name)
    notices = [
        f"The prior{f' ({key})' if key else ''}, and not the data, decides much of the true value of "
        f"{first_few(without_mirrors(names))}. {cure}"
        for (key, cure), names in causes.items()
    ]
    if notices:
        notices.append(
            "Sizes planned on them can be far off. Refit and run init again, or put in values that you trust."
        )
    return notices


def _given_priors(fitted: Fitted) -> dict[str, Any]:
    """Return the fit's priors where they differ from the model's defaults."""
    if not isinstance(fitted, Posterior):
        return {}
    defaults = resolve_priors(fitted.model, {}, len(fitted.data.design.coefs))
    return {
        key: _shortened(value) for key, value in fitted.priors.items() if np.any(value != defaults.get(key))
    }


def _shortened(prior: Any) -> Any:
    """Return a multiple of the identity matrix as one number, and any other prior as it is."""
    is_multiple = np.ndim(prior) == 2 and np.array_equal(prior, prior[0, 0] * np.eye(len(prior)))
    return prior[0, 0] if is_multiple else prior


def _column_names(coefs: tuple[str, ...]) -> tuple[str, ...]:
    """Return the coefficients' names, changed only where one could not be a column of its own."""

    def tidy(coef: str) -> str:
        name = re.sub(r"[`\s]+", " ", coef).strip() or "x"
        return name + "2" if coef != INTERCEPT and fold(name) == fold(INTERCEPT) else name

    return tuple(column_names([tidy(coef) for coef in coefs]))


def _estimates(fitted: Fitted) -> Values:
    """Return the estimates with as few digits as leave each row's prediction as it is.

    A slope on raw years needs many.
    """
    exact = {p.name: _estimate(fitted, p) for p in fitted.parameters if p.level != "lower"}
    design = fitted.data.design
    matrices = {f"{prefix}coef": part.X for prefix, part in design.parts.items()}
    slopes = {
        p.name: matrices[p.dims[0]] for p in fitted.population if len(p.dims) == 1 and p.dims[0] in matrices
    }
    for digits in range(4, 17):
        rounding = np.vectorize(lambda value, digits=digits: float(f"{value:.{digits}g}"))
        rounded = {name: rounding(each) for name, each in exact.items()}
        if all(np.abs(X @ (rounded[name] - exact[name])).max() < 1e-3 for name, X in slopes.items()):
            with suppress(InputError):  # Rounding can leave a covariance short of positive definite.
                return check_truth(fitted.model, rounded, design)
    return check_truth(fitted.model, exact, design)


def _estimate(fitted: Fitted, parameter: Parameter) -> Any:
    """Return a parameter's true value for the study, which must lie just inside any boundary.

    Of a posterior, a positive scalar gives its median. Others give means, which keep a covariance valid.
    """
    if isinstance(fitted, Approximated):
        value = fitted.source.estimates.values[parameter.name]
        if parameter.support == "correlation":
            return value * (0.99 if fitted.source.estimates.singular else 1)
        return value if parameter.dims else np.clip(value, 1e-6, 1e6)
    average = np.median if parameter.support in ("positive", "probability") else np.mean
    return average(fitted.pooled_draws[parameter.name], axis=(0, 1) if parameter.level == "shared" else 0)
