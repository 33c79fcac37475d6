"""A design as the variables of a netCDF file, and back."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from countlab.data import Categories, Design, GroupTerm, Serial

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Dimensions and values by name."""
_GROUPINGS = ("group", "subgroup")


def design_variables(design: Design) -> Variables:
    found: Variables = {}
    for prefix, part in design.parts.items():
        found[f"{prefix}X"] = ("obs", f"{prefix}coef"), part.X
        found[f"{prefix}offset"] = ("obs",), part.offset
        found |= _labels(f"{prefix}coef", part.coefs)
        if part.terms:
            found[f"{prefix}Z"] = ("obs", f"{prefix}term"), np.hstack([term.Z for term in part.terms])
            indices = np.column_stack([term.index for term in part.terms])
            found[f"{prefix}level_index"] = ("obs", f"{prefix}group_term"), indices
            found |= _labels(f"{prefix}term", design.coords[f"{prefix}term"])
            found |= _labels(f"{prefix}group_term", list(map(_describe, part.terms)))
    if design.trials is not None:
        found["trials"] = ("obs",), design.trials
    for name in _GROUPINGS:
        if getattr(design, name) is not None:
            found |= {
                f"{name}_index": (("obs",), getattr(design, name)),
                **_labels(name, design.coords[name]),
            }
    if design.columns:
        columns = design.columns.items()
        values = [each.codes if isinstance(each, Categories) else each for _, each in columns]
        found["columns"] = ("obs", "column"), np.column_stack(values).astype(float)
        found |= _labels("column", [_json(name, getattr(each, "levels", None)) for name, each in columns])
    return found | (_labels("response", [design.response]) if design.response != "y" else {})


def read_design(arrays: Mapping[Any, np.ndarray]) -> Design:
    fields: dict[str, Any] = {name: arrays.get(f"{name}_index") for name in _GROUPINGS}
    fields |= {f"{name}s": tuple(map(str, arrays.get(name, ()))) for name in _GROUPINGS}
    fields["trials"], columns = arrays.get("trials"), {}
    for k, (name, levels) in enumerate(map(json.loads, arrays.get("column", ()))):
        values = arrays["columns"][:, k]
        columns[name] = values if levels is None else Categories(values.astype(np.int64), levels)
    fields |= {name[:-2]: _read_part(arrays, name[:-1]) for name in arrays if name.endswith("_X")}
    return _read_part(arrays, "", columns=columns, response=str(*arrays.get("response", "y")), **fields)


def _read_part(arrays: Mapping[Any, np.ndarray], prefix: str, **fields: Any) -> Design:
    terms, first = [], 0
    for k, (factor, coefs, levels, *rest) in enumerate(
        map(json.loads, arrays.get(f"{prefix}group_term", ()))
    ):
        Z, index = arrays[f"{prefix}Z"][:, first : first + len(coefs)], arrays[f"{prefix}level_index"][:, k]
        serial = Serial(rest[0], *np.array(rest[1:])) if rest else None
        terms.append(GroupTerm(factor, tuple(levels), index, tuple(coefs), Z, serial))
        first += len(coefs)
    coefs = tuple(map(str, arrays[f"{prefix}coef"]))
    return Design(arrays[f"{prefix}X"], arrays[f"{prefix}offset"], coefs, terms=tuple(terms), **fields)


def _describe(term: GroupTerm) -> str:
    serial = (term.serial.by, term.serial.series.tolist(), term.serial.times.tolist()) if term.serial else ()
    return _json(term.factor, term.coefs, term.levels, *serial)


def _labels(dim: str, labels: Any) -> Variables:
    return {dim: ((dim,), np.array(labels, dtype=object))}


def _json(*values: Any) -> str:
    return json.dumps(values, ensure_ascii=False)
