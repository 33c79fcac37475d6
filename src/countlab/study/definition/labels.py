"""Each key of `labels` must name a setting, a parameter or a method."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from countlab.errors import InputError, suggest
from countlab.fits.labels import index_of, label_of_test, mentions, parameter_of
from countlab.formula.frames import INTERCEPT
from countlab.study.keys import grid
from countlab.study.keys.settings import Study
from countlab.study.manifest import Scenario
from countlab.study.replicates.statistics import names_of_statistics


def check_labels(study: Study, scenarios: Sequence[Scenario], models: Mapping[str, Any]) -> None:
    """Refuse a label that nothing would use. `models` are described as in the manifest."""
    if not study.labels:
        return
    dims = {each["name"]: each["dims"] for model in models.values() for each in model["parameters"]}
    known = set(dims).union(*(_names(scenario, dims) for scenario in scenarios))
    known.add("design.observations")  # Its label is the word for a row, even if the study does not set it.
    methods = [method for scenario in scenarios for method in scenario.methods.values()]
    formulas = " ".join(
        {str(part) for each in methods for part in (each.formula, each.zero, each.dispersion)}
    )
    listed = {parameter_of(name) for name in known if "[" in name}.union(*(each.labels for each in scenarios))
    dumped = study.model_dump()
    for key, label in study.labels.items():
        name, columns = parameter_of(key), [parameter_of(part) for part in index_of(key)]
        is_known = (
            key.removeprefix("truth.") in known or key in known or grid.look_up(dumped, key) is not None
        )
        # Only the fits tell the entries of a method's own model, and the names that a function gives.
        is_possible = bool(columns and dims.get(name)) and (
            name not in listed or all(_in_formulas(column, formulas) for column in columns)
        )
        is_possible |= study.kind == "data" and "." not in name and any(each.function for each in methods)
        if not (is_known or is_possible):
            meant = f"methods.{key}" if f"methods.{key}" in known else key
            raise InputError(
                f"labels: the study has no key {key}. It must name a setting, a parameter or a method. "
                f"{suggest(meant, sorted(known))}"
            )
        if not label.strip():
            raise InputError(f"labels: the label of {key} is empty.")


def _in_formulas(coef: str, formulas: str) -> bool:
    """Say whether every column in a label such as `x:z` or `1|site` stands in these formulas."""
    parts = coef.replace("|", ":").replace("~", ":").split(":")
    return all(part in (INTERCEPT, "1") or mentions(formulas, part) for part in parts)


def _names(scenario: Scenario, dims: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Yield a scenario's varied keys and methods, and the names in the `parameter` column of its tables."""
    yield from (*scenario.values, *scenario.estimands, *names_of_statistics(scenario))
    yield from map(label_of_test, scenario.terms)
    for name, method in scenario.methods.items():
        yield from (f"methods.{name}", *method.parameters)
    coords = {"coef": scenario.coefs, "coef2": scenario.coefs}
    for name, labels in scenario.labels.items():
        coords |= dict.fromkeys(dims.get(name, ()), labels)
        yield from (f"{name}[{label}]" for label in labels)
    for name, own in dims.items():
        # A pool lacks the dimension of its units, and a formula's group effects are pooled by term.
        named = [coords.get(dim.replace("effect", "term"), ()) for dim in own]
        if entries := list(filter(None, named)):
            yield from (f"{name}[{', '.join(parts)}]" for parts in product(*entries))
