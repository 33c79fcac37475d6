"""These functions give the source and the cost of the design at any value of a search's key."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import Design, Floats
from countlab.errors import InputError
from countlab.formula.columns import ModelFrame
from countlab.study.identity import plain
from countlab.study.keys import grid
from countlab.study.manifest import Manifest, Scenario
from countlab.study.plugins.code import load_model
from countlab.study.solve.curve import Answer
from countlab.study.solve.span import Span
from countlab.study.sources.expressions import DesignExpression
from countlab.study.sources.source import Source, formulas_of, simulated


def changed_source(
    document: Mapping[str, Any], scenario: Scenario, values: Mapping[str, Any], folder: Path
) -> Source:
    """Return the source of a scenario's data sets, if the study file's dotted keys had these values."""
    changed = grid.apply(document, values)
    design = changed["design"]
    if "formula" not in (scenario.design or ()):  # Resolving the scenario made it the study's formula.
        design.pop("formula", None)
    model = load_model(scenario.model, folder)
    priors = scenario.priors if model.for_columns else None
    return simulated(model, design, changed["truth"], priors, scenario.seed, folder, formulas_of(scenario))


def source_at(study: Manifest, search: Mapping[str, Any], value: float) -> Source:
    """Return the source of a search's data sets, with its key set to a value."""
    scenario = study.scenarios[next(iter(search["tried"]))]
    values = search["values"] | {search["key"]: plain(value)}
    return changed_source(study.study, scenario, values, Path(study.folder))


def check_cost(text: str, low: Source, high: Source, span: Span) -> None:
    """Refuse a `solve.cost` that fails anywhere between the designs at a search's two ends."""
    at_low, at_high = _sizes(low), _sizes(high)
    ends = [span.low, span.high]
    sizes = {name: np.interp(span.candidates, ends, [at_low[name], at_high[name]]) for name in at_low}
    _evaluate_cost(text, sizes)


def costs(study: Manifest, search: Mapping[str, Any], answer: Answer) -> dict[str, float]:
    """Return the cost at the answer and its interval's ends, which is not finite beyond the range."""

    def cost_at(value: float) -> float:
        if not math.isfinite(value):
            return math.inf if value == math.inf else math.nan
        sizes = _sizes(source_at(study, search, value))
        return _evaluate_cost(search["cost"], {name: np.array([size]) for name, size in sizes.items()}).item()

    cost, lower, upper = map(cost_at, answer)
    if lower > upper:
        lower, upper = upper, lower
    return {"cost": cost, "cost_lower": lower, "cost_upper": upper}


def count_levels(design: Design, factor: str) -> int:
    """Return how many of a factor's levels have rows."""
    return len(np.unique(ModelFrame(design.columns).categories(factor).codes))


def _sizes(source: Source) -> dict[str, float]:
    """Return the sizes that `solve.cost` may read, by name."""
    layout, plan, recipe = source.layout, source.plan.columns, source.plan.recipe
    if plan:
        rows = plan.expected_rows()
        cells = plan.count
        names = [*(plan.settings.factors or ()), *(recipe.groupings if recipe else ())]
        levels = {name: count_levels(layout, name) for name in names}
    else:
        rows = layout.rows
        cells = len(layout.subgroups or layout.groups) or 1
        tiers = {"groups": layout.groups, "subgroups": layout.subgroups}
        levels = {name: len(labels) for name, labels in tiers.items() if labels}
    return {
        name: float(size) for name, size in {"observations": rows / cells, "rows": rows, **levels}.items()
    }


def _evaluate_cost(text: str, sizes: Mapping[str, Floats]) -> Floats:
    found = DesignExpression(text, "solve.cost", sizes).values(ModelFrame(sizes))
    if found.min() < 0:
        raise InputError(f"solve.cost must be 0 or more, but '{text}' gives {found.min():g}.")
    return found
