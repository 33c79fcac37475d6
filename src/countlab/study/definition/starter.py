"""Commented study files to start from: a plain one, or one with the design and estimates of a fit."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countlab.data import CountData, Design, Values
from countlab.errors import InputError
from countlab.fits.approximation import Approximated
from countlab.fits.fitted import Fitted
from countlab.fits.labels import first_few, label_of_test, without_mirrors
from countlab.fits.posterior import Posterior
from countlab.fits.prior_advice import prior_flags
from countlab.fits.residual_checks import residual_notice
from countlab.fits.verdicts import convergence_problem
from countlab.formula.columns import labels_key
from countlab.formula.frames import INTERCEPT, column_names, to_frame
from countlab.formula.recipe import Recipe
from countlab.formula.terms import term_label
from countlab.io.labels import fold
from countlab.models.checks import check_truth, resolve_priors
from countlab.models.interface import Model, Parameter
from countlab.models.structure import has_trials, takes_terms
from countlab.study.definition import study_text as text
from countlab.study.definition.generating import generating_fit, with_drawable_left_side
from countlab.study.definition.pilot import question

NAMED = {path.stem: path for path in sorted(Path(__file__).with_name("starters").glob("*.yaml"))}
"""The commented studies of common designs."""
_REPLICATES, _FITS_TO_SOLVE = 100, 1000


class Starter(NamedTuple):
    """A study file, the table that it expects beside it, and what its reader must know of its truth."""

    text: str
    table: pd.DataFrame | None
    notices: list[str]


def named_study(name: str, replicates: int | None) -> str | None:
    path = NAMED.get(name.lower().replace("-", "_"))
    text = path.read_text(encoding="utf-8") if path else None
    return re.sub(r"(?m)^replicates: \d+", f"replicates: {replicates}", text) if text and replicates else text


def starter_formula(model: Model) -> str:
    return f"y{' | trials(n)' * has_trials(model)} ~ treated + (1 | site)"


def starter_design(model: Model) -> dict[str, Any]:
    if takes_terms(model):
        treated = {"distribution": "bernoulli", "per": "site", "balanced": True}
        columns = {"treated": treated} | ({"n": {"value": 12}} if has_trials(model) else {})
        return {"factors": {"site": 10}, "observations": 10, "covariates": columns}
    design = {f"{grouping}s": size for grouping, size in zip(model.levels, (10, 4), strict=False)}
    design["observations"] = (100, 20, 15)[len(model.levels)]
    return design


def plain_study(model: Model, reference: str, replicates: int | None) -> str:
    """`reference` is how the study file is to name the model."""
    if not model.example_truth:
        raise InputError(f"Model '{model.name}' has no example_truth to write a starter study from.")
    design, truth, priors = starter_design(model), model.example_truth, model.example_priors
    head = {"title": f"How well does {model.name} recover its parameters?", "model": reference}
    key, size = next(iter(design.items()))
    notes = {"observations": "rows in each " + (model.levels[-1] if model.levels else "data set")}
    if takes_terms(model):
        head |= {"formula": starter_formula(model), "zero": "~ 1" * model.has_zero_part}
        notes = {"factors": "a row for each combination of their levels", "observations": "rows in each"}
        labels = {"b": [INTERCEPT, "treated"], "sigma": ["1|site"], "zero_b": [INTERCEPT]}
        truth, priors, key, size = _by_label(truth, labels), {}, "factors.site", size["site"]
    return "".join(
        [
            text.opening(head, replicates or _REPLICATES),
            text.block("design", "The size of each data set.", design, notes),
            text.truth_block(model, "The values that generate the data.", truth),
            text.priors_block(model, priors),
            text.grid_block({f"design.{key}": [size, 3 * size]}),
            text.closing(),
        ]
    )


def study_of_fit(fitted: Fitted, reference: str, table_name: str, replicates: int | None) -> Starter:
    """The study of a formula model solves for a size. Any other has a grid of sizes."""
    described, methods, cautions = fitted.description, dict[str, Any](), residual_notice(fitted)
    if isinstance(fitted, Approximated):
        cautions += filter(None, [convergence_problem(fitted.source)])
        pilot = fitted
        fitted, methods = generating_fit(pilot)
        reference = reference if fitted is pilot else fitted.model.name
    fitted = with_drawable_left_side(fitted)
    model, design = fitted.model, fitted.data.design
    solves, truth, notices = takes_terms(model), _estimates(fitted), _prior_notices(fitted)
    cautions = [f"The pilot's fit is in doubt, and so is any size planned on it. {each}" for each in cautions]
    head: dict[str, Any] = {"title": None, "cautions": cautions, "model": reference}
    about_truth = ["The fitted values. Change an effect to the smallest that matters to you."]
    if solves:
        settings, solve = question(fitted)
        if any(method.get("test") for method in methods.values()) and "power" in solve:
            term = term_label(
                fitted.coding.terms_of_columns(design, "")[design.coefs.index(solve["parameter"][2:-1])]
            )
            head["tests"], solve["parameter"] = [term], label_of_test(term)
        solve |= {"null_check": True} if "power" in solve else {}
        factor = solve["vary"].partition("design.factors.")[2]
        head["title"] = f"How many {f'levels of {factor}' if factor else 'copies of each row'} are needed?"
        head |= {"formula": fitted.coding.formula, **fitted.coding.further}
        settings = {"data": table_name, **settings}
        about = "Your own rows, with more or fewer levels of a factor. A list gives levels in their order."
        vectors = (each for each in fitted.population if each.dims)
        truth = _by_label(truth, {each.name: design.coords[each.dims[0]] for each in vectors})
        about_truth.append(
            "A pilot's estimates are uncertain: `truth: {draws: TRACE.nc}` averages over them."
        )
        notes = {
            "parameter": "any coefficient",
            "power": "or `width`, of the interval",
            "null_check": "also find the false-positive rate",
        }
        last = text.block("solve", "Find the least size that meets the target.", solve, notes)
        last += text.block("methods", "How each data set is analysed.", methods, {}) if methods else ""
    else:
        design = replace(design, coefs=_column_names(design.coefs))
        head["title"], about, settings, grid = _grid_of_sizes(fitted, design, table_name)
        about_truth += [f"The coefficients are: {', '.join(design.coefs)}."] * model.has_coefficients
        last = text.grid_block(grid)
    defaults = resolve_priors(model, {}, len(design.coefs))
    given = fitted.priors if isinstance(fitted, Posterior) else {}
    priors = {key: _brief(value) for key, value in given.items() if np.any(value != defaults[key])}
    parts = [
        text.opening(
            head, replicates or (_FITS_TO_SOLVE * (4 if methods else 1) if solves else _REPLICATES), solves
        ),
        text.block("design", f"{about}\nThe fit was: {described}.", settings, {}),
        text.truth_block(model, "\n".join(about_truth + notices), truth),
        "" if methods else text.priors_block(model, priors),
        last,
        "" if methods else text.closing(solves),
    ]
    table = (
        to_frame(CountData(fitted.data.y, _as_written(design)), named=solves) if "data" in settings else None
    )
    return Starter("".join(parts), table, notices + cautions)


def _as_written(design: Design) -> Design:
    """A column that is read both as numbers and as labels, such as a date, is written as its labels."""
    return replace(
        design,
        columns={name: design.columns.get(labels_key(name), each) for name, each in design.columns.items()},
    )


def _grid_of_sizes(fitted: Fitted, design: Design, table_name: str) -> tuple[str, str, dict, dict]:
    """The title, a comment on the design, the design and the grid."""
    recipe = Recipe.of_design(design)
    table = {"data": table_name, "formula": recipe.formula, **recipe.grouping}
    size = len(design.groups) or design.rows
    sizes = sorted({max(2, size // 2), size, 2 * size})
    if fitted.model.levels:
        about = "Your own covariates, offsets and group sizes. Groups are thinned or repeated for the grid."
        return (
            f"How many groups ({fitted.coding.grouping['group']}) are needed?",
            about,
            table,
            {"design.groups": sizes},
        )
    title, about = "How many rows are needed?", "The size of your own data."
    if fitted.model.has_coefficients:
        return title, about, table, {}
    return title, about, {"observations": size}, {"design.observations": sizes}


def _prior_notices(fitted: Fitted) -> list[str]:
    """Which of the fitted values the data did not settle. A study would take them for facts."""
    causes: dict[tuple[str, str], list[str]] = {}
    flags = prior_flags(fitted) if isinstance(fitted, Posterior) else []
    for flag in flags:
        causes.setdefault((flag.key, flag.cure), []).append(flag.name)
    notices = [
        f"The prior{f' ({key})' if key else ''}, and not the data, decides much of the true value of "
        f"{first_few(without_mirrors(names))}. {cure}"
        for (key, cure), names in causes.items()
    ]
    remedy = (
        "Sizes planned on them can be far off. Refit and run init again, or put in values that you trust."
    )
    return notices + [remedy] * bool(notices)


def _by_label(truth: Values, labels: dict[str, Any]) -> Values:
    return {
        name: dict(zip(labels[name], value, strict=True)) if name in labels else value
        for name, value in truth.items()
    }


def _brief(prior: Any) -> Any:
    """A multiple of the identity as one number."""
    scalar = np.ndim(prior) == 2 and np.array_equal(prior, prior[0, 0] * np.eye(len(prior)))
    return prior[0, 0] if scalar else prior


def _column_names(coefs: tuple[str, ...]) -> tuple[str, ...]:
    """The coefficients' names, changed only where one could not be a column of its own."""

    def tidy(coef: str) -> str:
        name = re.sub(r"[`\s]+", " ", coef).strip() or "x"
        return name + "2" * (coef != INTERCEPT and fold(name) == fold(INTERCEPT))

    return tuple(column_names([tidy(coef) for coef in coefs]))


def _estimates(fitted: Fitted) -> Values:
    """With as few digits as leave every row's prediction as it is: a slope on raw years needs many."""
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
            with suppress(InputError):  # rounding can leave a covariance short of positive definite
                return check_truth(fitted.model, rounded, design)
    return check_truth(fitted.model, exact, design)


def _estimate(fitted: Fitted, parameter: Parameter) -> Any:
    """The median of a positive scalar. Means keep a covariance valid, and coefficients in step."""
    if isinstance(fitted, Approximated):  # a truth must lie just inside any boundary
        value = fitted.source.estimates.values[parameter.name]
        if parameter.support == "correlation":
            return value * (0.99 if fitted.source.estimates.singular else 1)
        return value if parameter.dims else np.clip(value, 1e-6, 1e6)
    average = np.median if parameter.support in ("positive", "probability") else np.mean
    return average(fitted.pooled_draws[parameter.name], axis=(0, 1) if parameter.level == "shared" else 0)
