"""Which true parameter each of a method's results estimates."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from countlab.data import Design, Floats
from countlab.errors import InputError
from countlab.measures.quantities import locate
from countlab.models.interface import Model, Parameter


def check_mapping(
    mapping: Mapping[str, str | None],
    model: Model,
    design: Design,
    where: str = "parameters",
    estimands: Collection[str] = (),
    fitted: Model | None = None,
    analysed: Design | None = None,
) -> None:
    """Refuse a mapping onto what the generating model lacks, or from what `fitted` lacks with its design."""
    analysed = analysed or design
    taken: dict[str, str] = {}
    for name, target in mapping.items():
        try:
            shape = _shape(*locate(name, fitted.parameters, analysed), analysed) if fitted else None
            if target is None:
                continue
            wanted = _shape(*locate(target, _targets(model, estimands), design), design)
            if shape is not None:
                _check_shape(name, shape, target, wanted)
            if taken.setdefault(target, name) != name:
                raise InputError(f"'{taken[target]}' already estimates '{target}'.")
        except InputError as error:
            raise InputError(f"{where}.{name}: {error}") from None


def match(
    values: Mapping[str, Floats],
    mapping: Mapping[str, str | None],
    model: Model,
    design: Design,
    leading: int = 2,
    fitted: Model | None = None,
    estimands: Collection[str] = (),
) -> tuple[dict[str, Floats], list[str]]:
    """A method's arrays under the true names (NaN where it has none), and its names with no counterpart.

    The first `leading` axes are kept. A parameter of another model `fitted` estimates its namesake
    only if their dimensions and support agree. An array of the wrong shape raises `InputError`.
    """
    keep: tuple[Any, ...] = (slice(None),) * leading
    targets = _targets(model, estimands)
    sources = dict(values)
    picked = {label: locate(label, fitted.parameters, design) for label in mapping} if fitted else {}
    for label, (parameter, index) in picked.items():
        if index and parameter.name in values:
            sources[label] = values[parameter.name][keep + index]
            if parameter.name not in mapping and not _has_namesake(parameter, targets):
                sources.pop(parameter.name, None)

    claimed = set(mapping.values())
    matched: dict[str, Floats] = {}
    unmatched = []
    for name in sorted(sources, key=mapping.__contains__):  # what the user mapped overrides a namesake
        target = mapping[name] if name in mapping else _namesake(name, targets, design, fitted)
        if target is None or (name not in mapping and target in claimed):
            unmatched.append(name)
            continue
        parameter, index = locate(target, targets, design)
        array, wanted = sources[name], _shape(parameter, index, design)
        _check_shape(name, array.shape[leading:], target, wanted)
        lead = array.shape[:leading]
        array = array.reshape((*lead, *wanted))
        if index:
            whole = matched.get(parameter.name, np.full((*lead, *parameter.shape(design)), np.nan)).copy()
            whole[keep + index] = array
            array = whole
        matched[parameter.name] = array
    return {p.name: matched[p.name] for p in targets if p.name in matched}, unmatched


def _targets(model: Model, estimands: Collection[str]) -> list[Parameter]:
    return [*model.parameters, *map(Parameter, estimands)]


def _has_namesake(fitted: Parameter, targets: list[Parameter]) -> bool:
    return any(
        (true.name, true.dims, true.support) == (fitted.name, fitted.dims, fitted.support) for true in targets
    )


def _namesake(name: str, targets: list[Parameter], design: Design, fitted: Model | None) -> str | None:
    try:
        locate(name, targets, design)
        return name if fitted is None or _has_namesake(fitted.parameter(name), targets) else None
    except InputError:
        return None


def _shape(parameter: Parameter, index: tuple[int, ...], design: Design) -> tuple[int, ...]:
    return () if index else parameter.shape(design)


def _check_shape(name: str, shape: tuple[int, ...], target: str, wanted: tuple[int, ...]) -> None:
    if [size for size in shape if size != 1] != [size for size in wanted if size != 1]:
        raise InputError(
            f"One draw or estimate of '{name}' has the shape {shape}, but the true '{target}' has {wanted}. "
            "Draws are arrays of (chain, draw, ...)."
        )
