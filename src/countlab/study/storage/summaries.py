"""Batches of summaries: every scalar's estimates and diagnostics, and how each fit went."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import Floats
from countlab.study.replicates.scalars import Quantity, Scalar
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, add_variable, create, reading

if TYPE_CHECKING:
    from countlab.study.replicates.fitting import Record

ENDS = ("lower", "upper")
STATISTICS = ("mean", "median", "sd", *ENDS, "rhat_chunked", "rhat_rank", "n_eff", "ess_bulk", "ess_tail")
_OF_FIT = ("status", "reason", "warnings", "cpu_seconds", "points")
_OF_RANK = ("position", "draws")


@dataclass(frozen=True, eq=False)
class Summaries:
    """`values` has the truth and `STATISTICS` as (replicate, scalar), with levels first for the `ENDS`."""

    scalars: list[Scalar]
    levels: list[float]
    values: dict[str, Floats]
    fits: dict[str, np.ndarray]


class SummaryWriter:
    """Collects one batch's records, without their draws."""

    def __init__(self, levels: Sequence[float]):
        self.levels = levels
        self.fits: list[dict[str, Any]] = []
        self.parts: list[tuple[int, tuple[str, ...], dict[str, Floats]]] = []
        self.ranks: list[dict[str, Any]] = []

    def add(self, record: "Record") -> None:
        row = len(self.fits)
        described = {name: getattr(record, name) for name in _OF_FIT}
        self.fits.append(
            described | {"warnings": json.dumps(record.warnings), "reason": _storable(record.reason)}
        )
        if record.truth:
            truth = np.concatenate([np.ravel(value) for value in record.truth.values()])
            self.parts.append((row, tuple(record.truth), {"truth": truth}))
        if record.statistics:
            self.parts.append((row, tuple(record.estimates), record.statistics))
        self.ranks.append(record.ranks)

    def write(
        self, folder: Path, replicates: range, quantities: Mapping[str, Quantity], attrs: Mapping[str, Any]
    ) -> None:
        scalars, values = self._table(quantities)
        with create(folder, replicates, attrs) as file:
            add_coordinate(file, "parameter", [scalar.label for scalar in scalars])
            add_coordinate(file, "level", self.levels)
            add_variable(file, "pool", ("parameter",), [scalar.pool for scalar in scalars])
            add_variable(file, "can_be_zero", ("parameter",), [scalar.can_be_zero for scalar in scalars])
            for name, array in values.items():
                add_variable(file, name, ("level", "replicate", "parameter")[-array.ndim :], array)
            for name in _OF_FIT:
                column = [fit[name] for fit in self.fits]
                add_variable(file, name, ("replicate",), column)
            if ranked := list(dict.fromkeys(label for ranks in self.ranks for label in ranks)):
                add_coordinate(file, "ranked", ranked)
                for part in _OF_RANK:
                    table = [
                        [getattr(ranks.get(label), part, np.nan) for label in ranked] for ranks in self.ranks
                    ]
                    add_variable(file, f"rank_{part}", ("replicate", "ranked"), np.array(table, dtype=float))

    def _table(self, quantities: Mapping[str, Quantity]) -> tuple[list[Scalar], dict[str, Floats]]:
        scalars: list[Scalar] = []
        columns = {}
        for name, quantity in quantities.items():
            start = len(scalars)
            scalars += quantity.scalars(name)
            columns[name] = np.arange(start, len(scalars))
        values = _blank(len(self.levels), len(self.fits), len(scalars))
        for row, names, statistics in self.parts:
            where = np.concatenate([columns[name] for name in names])
            for name, vector in statistics.items():
                values[name][..., row, where] = vector
        kept = ~np.isnan(values["mean"]).all(axis=0) | np.array([not scalar.pool for scalar in scalars])
        return _select(scalars, values, kept)


def read_summaries(folder: Path, replicates: range, units: float = 0) -> Summaries:
    """The population-level scalars, and the first `units` of each pool.

    A scalar that no fit estimated is left out, unless no fit estimated any.
    """
    parts = []
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            described = (file[name][:].tolist() for name in ("parameter", "pool", "can_be_zero"))
            scalars = [Scalar(label, pool, bool(zero)) for label, pool, zero in zip(*described, strict=True)]
            values = {name: file[name][..., rows, :] for name in ("truth", *STATISTICS)}
            fits = {name: file[name][rows] for name in _OF_FIT}
            levels = file["level"][:].tolist()
        seen: Counter[str] = Counter()
        wanted = [not each.pool or seen.update([each.pool]) or seen[each.pool] <= units for each in scalars]
        parts.append((*_select(scalars, values, np.array(wanted)), fits))

    column = {scalar: k for k, scalar in enumerate(dict.fromkeys(s for part in parts for s in part[0]))}
    joined, start = _blank(len(levels), len(replicates), len(column)), 0
    for scalars, values, fits in parts:
        stop = start + len(fits["status"])
        for name, array in values.items():
            joined[name][..., start:stop, [column[scalar] for scalar in scalars]] = array
        start = stop
    estimated = ~np.isnan(joined["mean"]).all(axis=0)
    true = ~np.isnan(joined["truth"]).all(axis=0)
    population = np.array([not scalar.pool for scalar in column], dtype=bool)
    kept = estimated if (estimated & population).any() else estimated | population & (true | ~true.any())
    scalars, values = _select(list(column), joined, np.asarray(kept))
    fits = {name: np.concatenate([part[2][name] for part in parts]) for name in _OF_FIT}
    return Summaries(scalars, levels, values, fits)


def read_ranks(folder: Path, replicates: range) -> dict[str, np.ndarray]:
    """The columns of a table with one row for each quantity ranked in each replicate."""
    found: dict[str, list[np.ndarray]] = {name: [] for name in ("replicate", "parameter", *_OF_RANK)}
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            if "ranked" in file.variables:
                row, label = np.nonzero(~np.isnan(file["rank_position"][rows]))
                found["replicate"].append(file["replicate"][rows][row])
                found["parameter"].append(file["ranked"][:][label])
                for part in _OF_RANK:
                    found[part].append(file[f"rank_{part}"][rows][row, label])
    return {name: np.concatenate(parts) if parts else np.empty(0) for name, parts in found.items()}


def _blank(levels: int, replicates: int, scalars: int) -> dict[str, Floats]:
    shape = (replicates, scalars)
    return {
        name: np.full((levels, *shape) if name in ENDS else shape, np.nan) for name in ("truth", *STATISTICS)
    }


def _select(
    scalars: list[Scalar], values: dict[str, Floats], kept: np.ndarray
) -> tuple[list[Scalar], dict[str, Floats]]:
    chosen = [scalar for scalar, keep in zip(scalars, kept, strict=True) if keep]
    return chosen, values if kept.all() else {name: array[..., kept] for name, array in values.items()}


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", " ")
