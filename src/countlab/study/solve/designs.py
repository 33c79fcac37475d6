"""These functions give the cost and the outline of the design at any value of a search's key."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import Design, Undrawn
from countlab.errors import InputError
from countlab.fits.labels import scalar_names
from countlab.formula.columns import ModelFrame
from countlab.models.structure import takes_terms
from countlab.study.identity import plain
from countlab.study.keys import grid
from countlab.study.manifest import Manifest
from countlab.study.plugins.code import load_model
from countlab.study.sources.expressions import DesignExpression
from countlab.study.sources.outline import main_factors, two_valued
from countlab.study.sources.source import Source, formulas_of, simulated

_AVERAGED_ROWS, _MOST_DRAWS = 200_000, 200


def source_at(study: Manifest, search: dict[str, Any], value: float) -> Source:
    """Return the source of a search's data sets, with its key set to a value."""
    scenario = study.scenarios[next(iter(search["tried"]))]
    folder = Path(study.folder)
    design, truth = scenario.design, scenario.truth
    changed = {search["key"]: plain(value)}
    if search["key"].startswith("design."):
        design = grid.apply({"design": design}, changed)["design"]
    else:
        truth = grid.apply(study.study, search["values"] | changed)["truth"]
    model = load_model(scenario.model, folder)
    return simulated(model, design, truth, None, scenario.seed, folder, formulas_of(scenario))


def cost_of(text: str, source: Source) -> float:
    """Evaluate the expression `solve.cost` for a source's design."""
    layout, plan = source.layout, source.plan.columns
    rows = plan.expected_rows() if plan else layout.rows
    sizes = {"groups": len(layout.groups), "subgroups": len(layout.subgroups)}
    sizes = {name: size for name, size in sizes.items() if size}
    cells = plan.count if plan else len(layout.subgroups or layout.groups) or 1
    if plan:
        names = [
            *(plan.settings.factors or ()),
            *(source.plan.recipe.groupings if source.plan.recipe else ()),
        ]
        sizes = {name: _count_levels(layout, name) for name in names}
    known = {
        name: np.array([size], dtype=float)
        for name, size in ({"observations": rows / cells, "rows": rows} | sizes).items()
    }
    cost = float(DesignExpression(text, "solve.cost", known).values(ModelFrame(known))[0])
    if cost < 0:
        raise InputError(f"solve.cost must be 0 or more, but '{text}' gives {cost:g}.")
    return cost


def _count_levels(design: Design, factor: str) -> int:
    """Return how many of a factor's levels have rows."""
    return len(np.unique(ModelFrame(design.columns).categories(factor).codes))


def costs(study: Manifest, search: dict[str, Any], answer: Any) -> dict[str, float]:
    """Return the cost at the answer and its interval's ends, which is not finite beyond the range."""
    values = {"cost": answer.value, "cost_lower": answer.lower, "cost_upper": answer.upper}
    known = {
        each: cost_of(search["cost"], source_at(study, search, each))
        for each in set(values.values())
        if math.isfinite(each)
    }
    found = {
        name: known.get(value, math.inf if value == math.inf else math.nan) for name, value in values.items()
    }
    if found["cost_lower"] > found["cost_upper"]:
        found["cost_lower"], found["cost_upper"] = found["cost_upper"], found["cost_lower"]
    return found


def outline_at(study: Manifest, search: dict[str, Any], value: float) -> dict[str, Any] | None:
    """Return a row of `solution_designs`, as averages over some data sets. Only a formula model has one."""
    if not study.scenarios[next(iter(search["tried"]))].formula or math.isnan(value):
        return None
    source = source_at(study, search, value)
    plan, layout = source.plan.columns, source.layout
    if not (plan and takes_terms(source.model)):
        return None
    tried = [source.draw(k) for k in range(max(3, min(_MOST_DRAWS, _AVERAGED_ROWS // layout.rows)))]
    drawn = [(data.design, values) for data, values in tried if not isinstance(data, Undrawn)]
    if not drawn:
        return None
    truth: dict[str, float] = {}
    for parameter in (each for each in source.model.parameters if each.level == "population"):
        means = np.mean([np.ravel(values[parameter.name]) for _, values in drawn], axis=0)
        truth |= dict(
            zip(scalar_names(parameter.name, parameter.dims, layout.coords), means.tolist(), strict=True)
        )
    rows = plan.expected_rows()
    unit = next(iter(main_factors(layout, list(plan.settings.factors or ()))), "")
    columns = two_valued(layout, [search["parameter"]])
    controls = [
        design.X[:, columns[0]] == layout.X[:, columns[0]].min() if columns else slice(None)
        for design, _ in drawn
    ]
    control_predictor = np.concatenate(
        [design.X[at] @ values["b"] for (design, values), at in zip(drawn, controls, strict=True)]
    )
    rng = np.random.default_rng(0)
    complete_designs = []
    for _ in range(min(len(drawn), 50)):  # The arms are counted before `design.keep` drops any row.
        with suppress(InputError):
            complete_designs.append(source.plan.draw(rng))
    return {
        "rows": rows,
        "rows_seen": min(rows, np.mean([design.rows for design, _ in drawn])) if source.plan.keep else rows,
        "unit": unit,
        "units": _count_levels(layout, unit) if unit else layout.rows,
        "arms": _arms(complete_designs, columns, unit),
        "treated": bool(columns),
        "control": np.mean(
            np.exp(control_predictor) if layout.trials is None else 1 / (1 + np.exp(-control_predictor))
        ),
        "truth": json.dumps(truth, ensure_ascii=False),
    } | _exposures(np.exp(np.concatenate([design.offset for design, _ in drawn])))


def _exposures(exposure: np.ndarray) -> dict[str, float]:
    """Summarise the rows' exposures. If many have the longest, the others were cut short, as by drop-out."""
    short = float((exposure < exposure.max() * (1 - 1e-9)).mean())
    return {
        "exposure": exposure.mean(),
        "longest_exposure": exposure.max(),
        "cut_short": short if short < 0.9 else 0,
    }


def _arms(designs: list[Design], columns: list[int], unit: str) -> str:
    """Return, as JSON, the mean number of units in each arm of the first column that is constant in units."""
    for k in columns:
        counts = []
        for design in designs:
            codes = ModelFrame(design.columns).categories(unit).codes if unit else np.arange(design.rows)
            treated = design.X[:, k] > min(each.X[:, k].min() for each in designs[:3])
            counts.append([len(np.unique(units)) for units in (codes[~treated], codes[treated], codes)])
        in_control, in_treated, in_all = np.mean(counts, axis=0).tolist()
        if math.isclose(in_control + in_treated, in_all):
            return json.dumps({designs[0].coefs[k]: [in_control, in_treated]}, ensure_ascii=False)
    return ""
