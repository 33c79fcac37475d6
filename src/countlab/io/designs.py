"""A design as the variables of a netCDF file, and back."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from countlab.data import Categories, Design, GroupTerm, Serial

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Dimensions and values by name."""
_GROUPINGS = ("group", "subgroup")


def design_variables(design: Design) -> Variables:
    return row_variables(design) | label_variables(design)


def row_variables(design: Design) -> Variables:
    """Those whose first dimension is `obs`."""
    found: Variables = {}
    for prefix, part in design.parts.items():
        found[f"{prefix}X"] = ("obs", f"{prefix}coef"), part.X
        found[f"{prefix}offset"] = ("obs",), part.offset
        if part.terms:
            found[f"{prefix}Z"] = ("obs", f"{prefix}term"), _beside([term.Z for term in part.terms])
            indices = _beside([term.index[:, None] for term in part.terms])
            found[f"{prefix}level_index"] = ("obs", f"{prefix}group_term"), indices
    for name, key in (("group", "group_index"), ("subgroup", "subgroup_index"), ("trials", "trials")):
        if getattr(design, name) is not None:
            found[key] = ("obs",), getattr(design, name)
    if design.columns:
        values = [each.codes if isinstance(each, Categories) else each for each in design.columns.values()]
        found["columns"] = ("obs", "column"), np.array(values, dtype=float).T
    return found


def _beside(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.hstack(arrays)


def label_variables(design: Design) -> Variables:
    found: Variables = {}
    for prefix, part in design.parts.items():
        found |= _labels(f"{prefix}coef", part.coefs)
        if part.terms:
            found |= _labels(f"{prefix}term", [label for term in part.terms for label in term.labels])
            found |= _labels(f"{prefix}group_term", list(map(_describe, part.terms)))
    for name in _GROUPINGS:
        if getattr(design, name) is not None:
            found |= _labels(name, design.coords[name])
    if columns := design.columns.items():
        found |= _labels("column", [_json(name, getattr(each, "levels", None)) for name, each in columns])
    return found | (_labels("response", [design.response]) if design.response != "y" else {})


def read_design(arrays: Mapping[Any, np.ndarray]) -> Design:
    fields: dict[str, Any] = {name: arrays.get(f"{name}_index") for name in _GROUPINGS}
    fields |= {f"{name}s": tuple(map(str, arrays.get(name, ()))) for name in _GROUPINGS}
    fields["trials"], columns = arrays.get("trials"), {}
    for k, (name, levels) in enumerate(map(_parsed, arrays.get("column", ()))):
        values = arrays["columns"][:, k]
        columns[name] = values if levels is None else Categories(values.astype(np.int64), levels)
    fields |= {name[:-2]: _read_part(arrays, name[:-1]) for name in arrays if name.endswith("_X")}
    return _read_part(arrays, "", columns=columns, response=str(*arrays.get("response", "y")), **fields)


def _read_part(arrays: Mapping[Any, np.ndarray], prefix: str, **fields: Any) -> Design:
    terms, first = [], 0
    for k, (factor, coefs, levels, serial) in enumerate(
        map(_described, arrays.get(f"{prefix}group_term", ()))
    ):
        Z, index = arrays[f"{prefix}Z"][:, first : first + len(coefs)], arrays[f"{prefix}level_index"][:, k]
        terms.append(GroupTerm(factor, levels, index, coefs, Z, serial))
        first += len(coefs)
    coefs = tuple(map(str, arrays[f"{prefix}coef"]))
    return Design(arrays[f"{prefix}X"], arrays[f"{prefix}offset"], coefs, terms=tuple(terms), **fields)


@lru_cache(maxsize=256)  # a study reads the same labels for every replicate
def _parsed(text: str) -> Any:
    return json.loads(text)


@lru_cache(maxsize=64)
def _described(text: str) -> tuple[str, tuple[str, ...], tuple[str, ...], Serial | None]:
    factor, coefs, levels, *rest = json.loads(text)
    return factor, tuple(coefs), tuple(levels), Serial(rest[0], *np.array(rest[1:])) if rest else None


def _describe(term: GroupTerm) -> str:
    serial = (term.serial.by, term.serial.series.tolist(), term.serial.times.tolist()) if term.serial else ()
    return _json(term.factor, term.coefs, term.levels, *serial)


def _labels(dim: str, labels: Any) -> Variables:
    return {dim: ((dim,), np.array(labels, dtype=object))}


def _json(*values: Any) -> str:
    return json.dumps(values, ensure_ascii=False)
