"""From a study's `solve` block to its searches, and from the values that they try to scenarios."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from countlab.errors import InputError, suggest
from countlab.fits.labels import is_test, label_of_test
from countlab.measures.quantities import Scalar, parameters_of
from countlab.measures.significance import Null, is_null
from countlab.study.identity import plain
from countlab.study.keys import grid
from countlab.study.keys.checking import check_keys
from countlab.study.keys.settings import Study
from countlab.study.keys.solve import Solve
from countlab.study.manifest import Manifest, Scenario
from countlab.study.replicates.estimands import derive
from countlab.study.solve.designs import cost_of
from countlab.study.solve.span import Span, first_round, null_fits
from countlab.study.sources.hypotheses import largest, tested_columns
from countlab.study.sources.source import open_source

Resolver = Callable[[str, Any, Path], Manifest]
"""From a study's name, document and folder to a manifest with the document's scenarios."""
Fits = Mapping[str, Mapping[float, int]]
"""For each search, the replicates of each value."""
Answers = Mapping[str, Mapping[str, float]]
"""For each search, the value that each method needs."""

_GRID_KEYS = ("grid", "scenarios", "exclude")
_LEAST_GAP = 1 / 30  # of the range: the log of an effect must stay finite where the range starts at none


def begin_searches(resolve: Resolver, name: str, document: Any, folder: Path) -> Manifest:
    """The study's manifest. If it solves, the scenarios are the first values to try."""
    if not isinstance(document, dict) or document.get("solve") is None:
        study = resolve(name, document, folder)
        if any(key.partition(".")[0] == "solve" for key in study.factors):
            raise InputError("solve is missing: the grid or the scenarios can only change its keys.")
        return study
    base = check_keys(Study, {"model": "", **document})
    stored, expanded = plain(base.model_dump(exclude_unset=True)), grid.expand(base)
    studies = {id_: check_keys(Study, grid.apply(stored, values)) for id_, values in expanded.items()}
    blocks = {id_: _check(study, base, expanded[id_]) for id_, study in studies.items()}
    key = next(iter(blocks.values())).vary
    spans = {id_: _sizes(grid.apply(stored, expanded[id_]), solve) for id_, solve in blocks.items()}

    def at_end(end: int) -> Manifest:
        points = [expanded[id_] | {key: span.candidates[end]} for id_, span in spans.items()]
        try:
            return resolve(name, _listing(stored, points), folder)
        except InputError as error:
            try:
                resolve(name, document, folder)
            except InputError:
                raise error from None
            raise InputError(f"solve.vary or solve.between: {error}") from None

    lows, highs = at_end(0), at_end(-1)
    searches: dict[str, dict[str, Any]] = {}
    for id_, *ends in zip(spans, lows.scenarios.values(), highs.scenarios.values(), strict=True):
        solve = blocks[id_]
        label, span = _orient(spans[id_], solve, ends, folder)
        methods = ends[0].methods.values()
        spans[id_] = replace(span, quick=all(m.estimates and m.analysis.test != "bootstrap" for m in methods))
        searches[id_] = {
            "values": expanded[id_],
            "key": key,
            "parameter": label,
            "measure": "width" if solve.power is None else "power",
            "target": solve.power or solve.width,
            "no_effect": all(_is_null(end, label, folder) for end in ends),
            "span": asdict(spans[id_]),
            "budget": studies[id_].replicates,
        }
        if solve.null_check:
            searches[id_]["null"] = _null_values(solve, label, ends[0], folder)
        if solve.cost is not None:
            searches[id_]["cost"] = solve.cost
            cost_of(solve.cost, open_source(ends[0], folder))
    study = replace(lows, study=stored | {"model": lows.study["model"]}, searches=searches)
    return with_fits(resolve, study, {id_: first_round(spans[id_], searches[id_]["budget"]) for id_ in spans})


def with_fits(resolve: Resolver, study: Manifest, fits: Fits, answers: Answers | None = None) -> Manifest:
    """The study with a scenario for each of these values. Each search's `tried` gives them by ID.

    With the final `answers`, a search that has a `null` also gets `nulls`: by method, the scenario of its
    answer without the effect.
    """
    points, replicates, searches = [], {}, dict(study.searches)
    for id_, counts in fits.items():
        search = searches[id_] = study.searches[id_] | {"tried": {}}
        for value, size in counts.items():
            points.append(search["values"] | {search["key"]: plain(value)})
            point = grid.scenario_id(points[-1])
            replicates[point], search["tried"][point] = size, plain(value)
    checking: dict[str, list[str]] = {}
    for id_, by_method in (answers or {}).items():
        if "null" not in (search := searches[id_]):
            continue
        search["nulls"] = {}
        for method, value in (
            (method, value) for method, value in by_method.items() if not math.isnan(value)
        ):
            values = search["values"] | {search["key"]: plain(value)} | search["null"]
            point = search["nulls"][method] = grid.scenario_id(values)
            if point not in replicates:
                points.append(values)
                checking[point] = []
            checking.get(point, []).append(method)
            replicates[point] = max(replicates.get(point, 0), null_fits(search["budget"]))
    unlimited = _listing(study.study, points) | {"max_fits": 2**62}  # a budget is not spent on every value
    found = resolve(study.name, unlimited, Path(study.folder)).resized(replicates)
    for point, names in checking.items():
        scenario = found.scenarios[point]
        found.scenarios[point] = replace(scenario, methods={name: scenario.methods[name] for name in names})
    return replace(found, study=study.study, searches=searches)


def _null_values(solve: Solve, label: str, scenario: Scenario, folder: Path) -> dict[str, int]:
    """The keys that take the tested effect away."""
    source = open_source(scenario, folder)
    if solve.width or label in scenario.estimands:
        what = "a `width`" if solve.width else f"the estimand '{label}'"
        raise InputError(
            f"solve.null_check needs the power of a coefficient or a term, and not {what}. Leave it out."
        )
    if not is_test(label):
        return {f"truth.{label}": 0}
    if (columns := tested_columns(source.plan, label)) is None:
        raise InputError(
            f"solve.null_check cannot take the effect away, because {label} names no term of the formula."
        )
    return {f"truth.b[{source.layout.coefs[k]}]": 0 for k in columns}


def with_scenario(resolve: Resolver, study: Manifest, id_: str) -> Manifest:
    """The study with the value that a scenario's ID names, if a search could try it."""
    numbers = map(float, re.findall(r"=(-?\d+\.?\d*(?:e[-+]\d+)?)(?=,|$)", id_))
    for value in numbers:
        for search_id, search in study.searches.items():
            values = search["values"] | {search["key"]: plain(value)}
            if "null" in search and grid.scenario_id(values | search["null"]) == id_:
                answers = dict.fromkeys(study.scenarios[next(iter(search["tried"]))].methods, value)
                return with_fits(resolve, study, {search_id: {value: 1}}, {search_id: answers})
            if grid.scenario_id(values) == id_ and value in Span(**search["span"]).candidates:
                tried = {
                    key: dict.fromkeys(each["tried"].values(), 1) for key, each in study.searches.items()
                }
                return with_fits(
                    resolve, study, tried | {search_id: tried[search_id] | {value: search["budget"]}}
                )
    return study


def _listing(document: Mapping[str, Any], points: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in document.items() if key not in _GRID_KEYS} | {"scenarios": points}


def _check(study: Study, base: Study, values: Mapping[str, Any]) -> Solve:
    solve = study.solve
    if solve is None or base.solve is None or solve.vary != base.solve.vary:
        raise InputError("solve.vary holds for the whole study, so it cannot vary between scenarios.")
    if (solve.power is None) == (solve.width is None):
        raise InputError("solve must have one target: either `power` or `width`.")
    grid.check_start(solve.vary, study, "solve.vary")
    if not solve.vary.startswith(("design.", "truth.")):
        raise InputError(f"solve.vary must be a size under design or a value under truth, not {solve.vary}.")
    if solve.vary in values:
        raise InputError(f"solve.vary: {solve.vary} is also set by the grid or the scenarios. Keep one.")
    if study.kind != "recovery":
        raise InputError("solve does not apply here: a study of real data or of calibration has no power.")
    if not isinstance(study.replicates, int) or study.replicates < 2:
        raise InputError("With solve, replicates must be a number such as 2000: the most fits to spend.")
    return solve


def _sizes(document: Mapping[str, Any], solve: Solve) -> Span:
    """A key is a size if it takes only whole numbers."""

    def takes(value: float) -> bool:
        try:
            return bool(check_keys(Study, grid.apply(document, {solve.vary: value})))
        except InputError:
            return False

    low, high = solve.between
    if takes(math.ceil(high) + 0.5) or not takes(math.ceil(high)):
        return Span(low, high)
    if low < 1 or low % 1 or high % 1:
        raise InputError(f"solve.between must be whole numbers of at least 1, since {solve.vary} is a size.")
    return Span(low, high, step=1)


def _orient(span: Span, solve: Solve, ends: list[Scenario], folder: Path) -> tuple[str, Span]:
    """The parameter's label, and the span: sizes that can be balanced, or effects from the null outwards."""
    scalar, at_low = _true_value(ends[0], solve.parameter, folder)
    if solve.power and math.isnan(scalar.against):
        raise InputError(
            f"solve.parameter: {scalar.label} cannot be 0, so it has no power. Solve for a `width`, or name "
            "an estimand that has `against`."
        )
    if solve.width and is_test(scalar.label):
        raise InputError(
            f"solve.parameter: {scalar.label} has no interval, and so no width. Name a coefficient."
        )
    if span.step:
        step = size_step(ends[1], solve.vary, folder)
        if span.high // step * step < span.low:
            raise InputError(f"solve.between must hold a multiple of {step}: only those can be balanced.")
        return scalar.label, replace(span, step=step)
    at_high, length = _true_value(ends[1], solve.parameter, folder)[1], span.high - span.low
    is_fixed = at_low == _true_value(ends[0], solve.parameter, folder, replicate=1)[1]
    if at_low == at_high or not is_fixed or math.isnan(scalar.against):
        return scalar.label, replace(span, gap=length / 4, from_high=span.high <= 0, may_turn=True)
    effects = np.array([at_low, at_high]) - scalar.against
    if effects.prod() < -1e-12:
        raise InputError(
            f"solve.between must keep {scalar.label} on one side of its null value, {scalar.against:g}. "
            f"It takes it from {at_low:.3g} to {at_high:.3g}."
        )
    gap = length * max(float(np.abs(effects).min() / np.ptp(effects)), _LEAST_GAP)
    return scalar.label, replace(span, gap=gap, from_high=bool(abs(effects[1]) < abs(effects[0])))


def _is_null(scenario: Scenario, label: str, folder: Path) -> bool:
    """Whether power is a false-positive rate. A truth that is drawn afresh each time is taken not to be."""
    (scalar, value), (_, again) = (_true_value(scenario, label, folder, replicate) for replicate in (0, 1))
    return value == again and bool(is_null(value, Null(scalar.against, scalar.side)))


def _true_value(scenario: Scenario, label: str, folder: Path, replicate: int = 0) -> tuple[Scalar, float]:
    known = {name.replace(" ", ""): each for name, each in true_scalars(scenario, folder, replicate).items()}
    if label.replace(" ", "") not in known:
        if is_test(label) and any(method.function for method in scenario.methods.values()):
            source = open_source(scenario, folder)
            columns = tested_columns(source.plan, label)
            return Scalar(label, "", 0.0), largest(source.draw(replicate)[1].get("b"), columns)
        remedy = suggest(label, [scalar.label for scalar, _ in known.values()])
        remedy = f"Add `tests: [{label[len('test[') : -1]}]` to the study." if is_test(label) else remedy
        raise InputError(f"solve.parameter: there is no scalar or estimand '{label}'. {remedy}")
    return known[label.replace(" ", "")]


def size_step(scenario: Scenario, key: str, folder: Path) -> int:
    """The least size whose multiples, as `key`, give balanced covariates and arms their shares."""
    size, steps = grid.look_up({"design": scenario.design}, key), []
    for units, multiple, keys in open_source(scenario, folder).plan.balances:
        if key in keys and isinstance(size, int):
            steps.append(multiple // math.gcd(multiple, 1 if units % size else units // size))
    return math.lcm(*steps)


def true_scalars(scenario: Scenario, folder: Path, replicate: int = 0) -> dict[str, tuple[Scalar, float]]:
    """Each population-level scalar and estimand by its label, with its true value in one replicate."""
    source = open_source(scenario, folder)
    data, values = next(each for k in count(replicate) if (each := source.draw(k))[1])
    found: dict[str, tuple[Scalar, float]] = {}
    for name, quantity in parameters_of(source.model, data.design).items():
        if quantity.parameter.level == "population":
            pairs = zip(quantity.scalars(name), np.ravel(values[name]).tolist(), strict=True)
            found |= {scalar.label: (scalar, value) for scalar, value in pairs}
    for name, value in derive(scenario.estimands, values, data.design, source.model).items():
        found[name] = Scalar(name, "", math.nan)._replace(**scenario.tests.get(name, {})), float(value)
    for term in scenario.terms:
        columns = tested_columns(source.plan, label_of_test(term))
        found[label_of_test(term)] = Scalar(label_of_test(term), "", 0.0), largest(values.get("b"), columns)
    return found
