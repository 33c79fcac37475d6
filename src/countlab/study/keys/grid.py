"""The keys `grid`, `scenarios` and `exclude` are expanded into a list of scenarios, each with its ID."""

import copy
import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from countlab.errors import InputError, suggest
from countlab.study.identity import canonical, plain, safe_name
from countlab.study.keys.checking import intended_key
from countlab.study.keys.settings import Study
from countlab.study.manifest import Scenario

ONLY_SCENARIO = "base"
MAX_SCENARIOS = 100_000
OPTION_KEYS = r"(^|\.)methods\..*\.options(\.|$)"
"""This matches the dotted path to any value that a user's function gets, from `methods` or from the grid."""
_FIXED_KEYS = (
    "grid",
    "scenarios",
    "exclude",
    "title",
    "aims",
    "cautions",
    "published",
    "labels",
    "calibration",
    "max_fits",
)


def count_combinations(study: Study) -> int:
    """Return how many scenarios there are before any is excluded."""
    return math.prod(len(values) for values in study.grid.values()) * max(1, len(study.scenarios))


def expand(study: Study) -> dict[str, dict[str, Any]]:
    """Return the values of each scenario by its ID, in the study file's order."""
    _check(study)
    combinations = [
        plain({**listed, **dict(zip(study.grid, values, strict=True))})
        for listed in study.scenarios or [{}]
        for values in itertools.product(*study.grid.values())
    ]
    for index, unwanted in enumerate(study.exclude):
        if not any(_matches(values, unwanted) for values in combinations):
            raise InputError(f"exclude[{index}] matches no scenario: {canonical(unwanted)}.")
    scenarios: dict[str, dict[str, Any]] = {}
    for values in combinations:
        if any(_matches(values, unwanted) for unwanted in study.exclude):
            continue
        if scenario_id(values) in scenarios:
            raise InputError(f"The grid or the scenarios give this scenario twice: {canonical(values)}.")
        scenarios[scenario_id(values)] = values
    if not scenarios:
        raise InputError("exclude leaves no scenario.")
    return scenarios


def scenario_id(values: Mapping[str, Any]) -> str:
    """Return a scenario's ID, such as `groups=10,alpha=0.5`."""
    short = {key: _short_name(key) for key in values}
    uses = Counter(short.values())
    names = {
        key: name if uses[name] == 1 and not name.isdigit() else ".".join(_steps(key))
        for key, name in short.items()
    }
    parts = (f"{safe_name(names[key])}={safe_name(values[key])}" for key in sorted(values))
    return ",".join(parts) or ONLY_SCENARIO


def _short_name(key: str) -> str:
    """Return a key's last step. A label keeps its parameter, as in `b.treated_year`."""
    steps = _steps(key)
    if not _ends_in_label(key):
        return steps[-1]
    return f"{steps[-2]}.{re.sub('[^A-Za-z0-9.]+', '_', steps[-1]).strip('_') or steps[-1]}"


def apply(document: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return one scenario's own study file: the document with the values put in, and no grid."""
    changed = plain({key: value for key, value in document.items() if key not in _FIXED_KEYS})
    for key in sorted(values):  # Sorting puts a whole block in before any key inside it.
        *parents, last = _steps(key, changed)
        if _ends_in_label(key) and parents[:-1] == ["truth"]:
            # The truth may be a list, whose order only the model knows. It takes such a key as it stands.
            last = f"{parents.pop()}[{last}]"
        node = changed
        for step in parents:
            place = _place(node, step, key)
            if isinstance(node, dict) and node.get(place) is None:
                node[place] = {}
            node = node[place]
        node[_place(node, last, key)] = copy.deepcopy(values[key])
    return changed


def look_up(document: Any, key: str) -> Any:
    """Return the value at a dotted key, or None."""
    for step in _steps(key, document):
        try:
            document = document[_place(document, step, key)]
        except (InputError, KeyError):
            return None
    return document


def scenario_truths(scenario: Scenario) -> dict[str, Any]:
    """Return a resolved scenario's true values, under each dotted key that could name one."""
    truth = scenario.truth if isinstance(scenario.truth, dict) else {}
    found = {f"truth.{name}": value for name, value in truth.items()}
    for name, labels in scenario.labels.items():
        if isinstance(truth.get(name), list):
            for label, value in zip(labels, truth[name], strict=False):
                found[f"truth.{name}[{label}]"] = found[f"truth.{name}.{label}"] = value
    return found


def check_start(key: str, study: Study, where: str) -> None:
    """Refuse a dotted key that does not start at the top of the study file."""
    first = _steps(key)[0]
    if first not in Study.model_fields:
        meant = intended_key(Study, [first], study.model_dump(exclude_unset=True))
        remedy = f"Write its whole path, such as truth.{key} or design.{key}."
        if meant:
            remedy = f"Did you mean '{meant}{key.removeprefix(first)}'?"
        raise InputError(f"{where}: {key} is not a known key. {remedy}")


def _steps(key: str, document: Any = None) -> list[str]:
    """Split a key at each dot or bracket that is not within brackets: `b[habitat[T.wood]]` has two steps.

    A column's name may hold either, and is one step.
    """
    if found := re.fullmatch(r"design\.(factors|covariates)\.(.+)", key, re.DOTALL):
        block, rest = found.groups()
        known = look_up(document, f"design.{block}")
        names = []
        if isinstance(known, dict):
            names = [str(name) for name in known if re.match(rf"{re.escape(str(name))}($|[.[])", rest)]
        if names or (block == "factors" and not re.search(r"[.[]\d+]?$", rest)):
            name = max(names or [rest], key=len)
            return ["design", block, name, *_steps(rest[len(name) :])[1:]]
    steps, depth = [""], 0
    for char in key:
        if char == "]" and depth > 0:
            depth -= 1
        if depth or char not in ".[]":
            steps[-1] += char
        elif char != "]":
            steps.append("")
        if char == "[":
            depth += 1
    if depth:
        raise InputError(f"A bracket in the key {key} is never closed.")
    return steps


def _ends_in_label(key: str) -> bool:
    return (
        key.endswith("]")
        and not key.startswith("design.factors.")
        and len(steps := _steps(key)) > 1
        and not steps[-1].isdecimal()
    )


def _place(node: Any, step: str, key: str) -> Any:
    """Return the key or index that a step names in a mapping or a list."""
    if isinstance(node, dict):
        return step
    if isinstance(node, list) and step.isdecimal() and int(step) < len(node):
        return int(step)
    raise InputError(f"The grid's key {key} cannot be set: {node!r:.60} has no entry '{step}'.")


def _matches(values: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    return all(key in values and values[key] == plain(value) for key, value in wanted.items())


def _check(study: Study) -> None:
    count = count_combinations(study)
    if count > MAX_SCENARIOS:
        raise InputError(f"The grid has {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}.")
    listed = {key for scenario in study.scenarios for key in scenario}
    if in_both := listed & set(study.grid):
        raise InputError(f"{min(in_both)} is set both by grid and by scenarios. Keep it in one of them.")
    varied = [*study.grid, *sorted(listed)]
    for key in varied:
        if _steps(key)[0] in _FIXED_KEYS:
            raise InputError(f"{key} holds for the whole study, so it cannot vary between scenarios.")
        check_start(key, study, "grid" if key in study.grid else "scenarios")
    for index, unwanted in enumerate(study.exclude):
        for key in unwanted:
            if key not in varied:
                raise InputError(f"exclude[{index}] names {key}, which does not vary. {suggest(key, varied)}")
