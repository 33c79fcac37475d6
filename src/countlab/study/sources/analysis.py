"""The design that a method with another formula makes of a scenario's data sets."""

from dataclasses import replace

import numpy as np

from countlab.data import Design
from countlab.errors import InputError
from countlab.formula.recipe import Recipe, plan_recipe
from countlab.formula.syntax import split_at_bar
from countlab.models.interface import Model
from countlab.models.structure import takes_terms
from countlab.study.manifest import Method
from countlab.study.sources.coding import OFFSET, Coder, columns_of, learn_coder, with_offset
from countlab.study.sources.source import Source


def method_formulas(
    source: Source, model: Model, formula: str | None, zero: str | None
) -> tuple[str | None, str | None]:
    """A method's two formulas, with the study's for any that it leaves out. None where its design stays."""
    recipe = source.plan.recipe if takes_terms(source.model) else None
    if formula is None and recipe is None:
        if takes_terms(model) or zero is not None:
            raise InputError(
                f"It is missing, and the study's model '{source.model.name}' has none to pass on."
            )
        return None, None
    if recipe is not None:
        formula = formula or recipe.formula.replace(f" offset({OFFSET}) +", "", source.plan.adds_offset)
        if zero is None and model.has_zero_part and split_at_bar(formula)[1] is None:
            zero = recipe.zero
    planned = _recipe(source, model, str(formula), zero)
    same = recipe and takes_terms(model) and (planned.formula, planned.zero) == (recipe.formula, recipe.zero)
    return (None, None) if same else (formula, zero)


def method_coder(source: Source, model: Model, formula: str, zero: str | None) -> Coder:
    plan = source.plan
    recipe = _recipe(source, model, formula, zero).with_centres(plan.centres)
    return learn_coder(recipe, model, lambda rng: columns_of(plan.draw(rng)), plan.layout.rows, plan.outcomes)


def fitted_layout(source: Source, model: Model, method: Method) -> tuple[Model, Design]:
    """A method's model, bound to the design that it fits."""
    layout = (
        method_coder(source, model, method.formula, method.zero).layout if method.formula else source.layout
    )
    return model.bind(layout), layout


def _recipe(source: Source, model: Model, formula: str, zero: str | None) -> Recipe:
    design = source.plan.draw(np.random.default_rng(0))
    data = source.plan.recipe or Recipe.of_design(design)
    grouping = {tier: column for tier, column in data.grouping.items() if tier in model.levels}
    recipe = plan_recipe(formula, model=model, zero=zero, **grouping)
    if recipe.parts[""].response not in ("", data.response):
        raise InputError(f"The counts are called '{data.response}', not '{recipe.response}'.")
    implicit = source.plan.adds_offset or (not design.columns and design.offset.any())
    return (
        replace(recipe, formula=with_offset(recipe.formula))
        if implicit and model.has_coefficients
        else recipe
    )
