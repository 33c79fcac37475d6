"""The design at any value of a search's key: what it costs, and what a protocol would say of it."""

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
    scenario, folder = study.scenarios[next(iter(search["tried"]))], Path(study.folder)
    design, truth, changed = scenario.design, scenario.truth, {search["key"]: plain(value)}
    if search["key"].startswith("design."):
        design = grid.apply({"design": design}, changed)["design"]
    else:
        truth = grid.apply(study.study, search["values"] | changed)["truth"]
    model = load_model(scenario.model, folder)
    return simulated(model, design, truth, None, scenario.seed, folder, formulas_of(scenario))


def cost_of(text: str, source: Source) -> float:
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
        sizes = {name: len(set(ModelFrame(layout.columns).categories(name).codes.tolist())) for name in names}
    known = {
        name: np.array([size], dtype=float)
        for name, size in ({"observations": rows / cells, "rows": rows} | sizes).items()
    }
    if (cost := float(DesignExpression(text, "solve.cost", known).values(ModelFrame(known))[0])) < 0:
        raise InputError(f"solve.cost must be 0 or more, but '{text}' gives {cost:g}.")
    return cost


def costs(study: Manifest, search: dict[str, Any], answer: Any) -> dict[str, float]:
    """At the answer and its interval's ends. An end outside the range has none, or an infinite one."""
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
    """A row of `solution_designs`, as averages over some data sets. Only a formula model has one."""
    if not study.scenarios[next(iter(search["tried"]))].formula or math.isnan(value):
        return None
    source = source_at(study, search, value)
    plan, layout = source.plan.columns, source.layout
    if not (plan and takes_terms(source.model)):
        return None
    tried = [source.draw(k) for k in range(max(3, min(_MOST_DRAWS, _AVERAGED_ROWS // layout.rows)))]
    if not (drawn := [(data.design, values) for data, values in tried if not isinstance(data, Undrawn)]):
        return None
    truth: dict[str, float] = {}
    for parameter in (each for each in source.model.parameters if each.level == "population"):
        means = np.mean([np.ravel(values[parameter.name]) for _, values in drawn], axis=0)
        truth |= dict(
            zip(scalar_names(parameter.name, parameter.dims, layout.coords), means.tolist(), strict=True)
        )
    wanted, rows = [search["parameter"]], plan.expected_rows()
    unit = next(iter(main_factors(layout, list(plan.settings.factors or ()))), "")
    columns = two_valued(layout, wanted)
    controls = [
        design.X[:, columns[0]] == layout.X[:, columns[0]].min() if columns else slice(None)
        for design, _ in drawn
    ]
    linear = np.concatenate(
        [design.X[at] @ values["b"] for (design, values), at in zip(drawn, controls, strict=True)]
    )
    wholes, rng = [], np.random.default_rng(0)
    for _ in drawn[:50]:  # before any row is lost
        with suppress(InputError):
            wholes.append(source.plan.draw(rng))
    return {
        "rows": rows,
        "rows_seen": min(rows, np.mean([design.rows for design, _ in drawn])) if source.plan.keep else rows,
        "unit": unit,
        "units": len(set(ModelFrame(layout.columns).categories(unit).codes.tolist()))
        if unit
        else layout.rows,
        "arms": _arms(wholes, columns, unit),
        "treated": bool(columns),
        "control": np.mean(np.exp(linear) if layout.trials is None else 1 / (1 + np.exp(-linear))),
        "truth": json.dumps(truth, ensure_ascii=False),
    } | _exposures(np.exp(np.concatenate([design.offset for design, _ in drawn])))


def _exposures(each: np.ndarray) -> dict[str, float]:
    """Where many rows have the longest exposure, the others were cut short, as by drop-out."""
    short = float((each < each.max() * (1 - 1e-9)).mean())
    return {"exposure": each.mean(), "longest_exposure": each.max(), "cut_short": short if short < 0.9 else 0}


def _arms(designs: list[Design], columns: list[int], unit: str) -> str:
    """The mean number of units at each value of the first of the columns that is constant within units."""
    for k in columns:
        counts = []
        for design in designs:
            codes = ModelFrame(design.columns).categories(unit).codes if unit else np.arange(design.rows)
            on = design.X[:, k] > min(each.X[:, k].min() for each in designs[:3])
            counts.append([len(np.unique(codes[rows])) for rows in (~on, on, on | True)])
        off, on, every = np.mean(counts, axis=0).tolist()
        if math.isclose(off + on, every):
            return json.dumps({designs[0].coefs[k]: [off, on]}, ensure_ascii=False)
    return ""
