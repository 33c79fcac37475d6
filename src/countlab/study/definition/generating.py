"""These functions turn a pilot's fit into one that data can be simulated from."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from countlab.data import CountData
from countlab.errors import InputError
from countlab.estimators import ml
from countlab.fits.approximation import Approximated, approximate
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted
from countlab.formula.columns import ModelFrame
from countlab.formula.recipe import Recipe, whole_numbers
from countlab.formula.response import with_left_side
from countlab.formula.syntax import Node, quote
from countlab.io.labels import fold
from countlab.models.registry import built_in_model


def generating_fit(pilot: Approximated) -> tuple[Approximated, dict[str, dict[str, Any]]]:
    """Return a fit to simulate from, and the study's one method, which analyses as the pilot did.

    The method has only those options that differ from the defaults for the pilot's design.
    An estimator that fits no distribution of counts has its data made by an overdispersed model.
    """
    source, estimator = pilot.source, pilot.source.estimator
    usual = estimator.adapted(estimator.analysis(), source.model, source.data.design, lambda: source.data)
    options = source.analysis.options
    changed = {
        name: options[name] for name in estimator.options if options[name] not in (usual.options[name], None)
    }
    method = {"estimator": estimator.name, **changed}
    if estimator.own_model:
        left = source.coding.left
        own_left = _left_side(left.value.source, left.trials)
        if left.weights and source.coding.has_precisions:
            own_left += f" {'+' if left.trials else '|'} weights({left.weights.source})"
        method["formula"] = with_left_side(source.coding.formula, own_left)
        data, recipe = _counts_of_linear(source, Node("name", left.value.names[0]))
        return approximate(_overdispersed("negbinomial", data, recipe, source.seed)), {estimator.name: method}
    if np.isnan(source.estimates.loglik):
        method["model"] = source.model.name
        return approximate(_with_same_moments(source)), {estimator.name: method}
    return pilot, {estimator.name: method}


def _overdispersed(model: str, data: CountData, recipe: Recipe, seed: int) -> Estimated:
    """Fit a model by maximum likelihood, or its counterpart if the counts are successes in trials."""
    if data.design.trials is not None:
        model = "binomial" if data.design.trials.max() == 1 else "betabinomial"
    return Estimated.fit(ml.ESTIMATOR.analysis(), built_in_model(model).bind(data.design), data, recipe, seed)


def _with_same_moments(quasi: Estimated) -> Estimated:
    """Return the fit of a distribution that has a quasi-likelihood's means and variances."""
    found, trials = (
        _overdispersed("negbinomial1", quasi.data, quasi.coding, quasi.seed),
        quasi.data.design.trials,
    )
    mean_trials = 1 if trials is None else np.average(trials, weights=quasi.data.design.frequencies)
    extra = max(quasi.estimates.scale - 1, 1e-6)
    kappa = max(mean_trials - 1 - extra, 0.01) / extra
    matched = {"b": quasi.estimates.values["b"], "phi": extra, "kappa": kappa}
    estimates = replace(
        found.estimates, values={key: np.array(matched[key]) for key in found.estimates.values}
    )
    return replace(found, inference=replace(found.inference, estimates=estimates))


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
        weights=None,
        trials=whole_numbers(trials, rows, "trials") if trials else None,
    )
    return CountData(y, design), replace(
        recipe, formula=with_left_side(recipe.formula, _left_side(counts.source, trials))
    )


def _left_side(value: str, trials: Node | None) -> str:
    return value + (f" | trials({trials.source})" if trials else "")


def with_drawable_left_side(fitted: Fitted) -> Fitted:
    """Return the fit with a name for the counts, trials that do not read them, and no weights.

    Its rows are repeated by their weights.
    """
    fitted = fitted.repeated()
    recipe, design = fitted.coding, fitted.data.design
    left, trials = recipe.left, recipe.left.trials
    if left.can_be_drawn and not left.weights:
        return fitted
    columns = dict(design.columns)
    response = left.value.value if left.value.kind == "name" else unused_name("successes", columns)
    if trials and set(left.value.names) & set(trials.names) and left.value.kind == "name":
        trials = Node("name", unused_name("trials", columns))
        columns = {name: each for name, each in columns.items() if name != response} | {
            trials.value: np.asarray(design.trials, dtype=float)
        }
    data = CountData(fitted.data.y, replace(design, response=response, columns=columns))
    formula = with_left_side(recipe.formula, _left_side(quote(response), trials))
    return replace(fitted, data=data, recipe=replace(recipe, formula=formula))


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return the name, lengthened until a formula cannot take it for one of the others."""
    return unused_name(name + "2", taken) if fold(name) in map(fold, taken) else name
