"""From a pilot's fit to one that data can be simulated from."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from countlab.data import CountData
from countlab.errors import InputError
from countlab.estimators.options import Analysis
from countlab.fits.approximation import Approximated, approximate
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted
from countlab.fits.verdicts import few_groups
from countlab.formula.columns import ModelFrame
from countlab.formula.recipe import Recipe, whole_numbers
from countlab.formula.response import with_left_side
from countlab.formula.syntax import Node, quote
from countlab.models.registry import built_in_model


def generating_fit(pilot: Approximated) -> tuple[Approximated, dict[str, dict[str, Any]]]:
    """Also the study's one method, which analyses as the pilot did.

    `quasi` and `linear` have no distribution, so an overdispersed model makes their data.
    """
    source, design, recipe = pilot.source, pilot.data.design, pilot.coding
    name, usual = source.analysis.estimator, asdict(Analysis.of(source.analysis.estimator))
    method = {
        key: value
        for key, value in asdict(source.analysis).items()
        if value != usual[key] or key == "estimator"
    }
    if name == "ml":
        return pilot, {name: method | ({"df": "between_within"} if few_groups(source) else {})}
    if name == "quasi":
        method["model"], data = source.model.name, source.data
    else:
        counts = Node("name", recipe.left.value.names[0])
        method["formula"] = with_left_side(
            recipe.formula, _left_side(recipe.left.value.source, recipe.left.trials)
        )
        data, recipe = _counts_of_linear(source, counts)
    model = (
        "betabinomial"
        if data.design.trials is not None
        else "negbinomial1"
        if name == "quasi"
        else "negbinomial"
    )
    if data.design.trials is not None and data.design.trials.max() == 1:
        model = "binomial"
    found = Estimated.fit(Analysis("ml"), built_in_model(model).bind(data.design), data, recipe, source.seed)
    if name == "quasi":
        extra = max(source.estimate.scale - 1, 1e-6)
        given = {
            "phi": extra,
            "kappa": max(np.mean(design.trials if design.trials is not None else 1) - 1 - extra, 0.01)
            / extra,
        }
        values = {key: np.array(given.get(key, source.estimate.values["b"])) for key in found.estimate.values}
        found = replace(found, estimate=replace(found.estimate, values=values))
    return approximate(found), {name: method}


def _counts_of_linear(source: Estimated, counts: Node) -> tuple[CountData, Recipe]:
    design, recipe = source.data.design, source.coding
    rows, trials = ModelFrame({counts.value: source.data.y, **design.columns}), recipe.left.trials
    try:
        y = whole_numbers(counts, rows, "counts")
    except InputError as error:
        raise InputError(f"A study needs counts to simulate. {error}") from None
    columns = {
        name: each
        for name, each in design.columns.items()
        if name != counts.value or name in recipe.left.trial_columns
    }
    design = replace(
        design,
        response=counts.value,
        columns=columns,
        trials=whole_numbers(trials, rows, "trials") if trials else None,
    )
    return CountData(y, design), replace(
        recipe, formula=with_left_side(recipe.formula, _left_side(counts.source, trials))
    )


def _left_side(value: str, trials: Node | None) -> str:
    return value + (f" | trials({trials.source})" if trials else "")


def with_drawable_left_side(fitted: Fitted) -> Fitted:
    """With a name for the counts, trials that do not read them, and no weights: its rows are repeated."""
    recipe, design = fitted.coding, fitted.data.design
    left, trials = recipe.left, recipe.left.trials
    if left.can_be_drawn and not left.weights:
        return fitted
    response, columns = (
        left.value.value if left.value.kind == "name" else _unused("successes", design.columns),
        dict(design.columns),
    )
    if trials and set(left.value.names) & set(trials.names) and left.value.kind == "name":
        trials = Node("name", _unused("trials", columns))
        columns = {name: each for name, each in columns.items() if name != response} | {
            trials.value: np.asarray(design.trials, dtype=float)
        }
    data = CountData(fitted.data.y, replace(design, response=response, columns=columns))
    formula = with_left_side(recipe.formula, _left_side(quote(response), trials))
    return replace(fitted, data=data, recipe=replace(recipe, formula=formula))


def _unused(name: str, columns: Any) -> str:
    return _unused(name + "2", columns) if name in columns else name
