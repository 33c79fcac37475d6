"""Batches of traces: ArviZ's groups, with `replicate` before `chain` and `draw`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset

from countlab.data import Floats
from countlab.io.labels import scalar_names
from countlab.study.replicates.scalars import Quantity
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, reading

_CHUNK_VALUES = 2**17


def write_draws(
    file: Dataset, group_name: str, row: int, draws: Mapping[str, Floats], quantities: Mapping[str, Quantity]
) -> None:
    """Add one replicate's draws to an open batch file. Rows that are never written read as NaN."""
    for name, array in draws.items():
        group = file.groups.get(group_name) or file.createGroup(group_name)
        coords: dict[str, Any] = {"chain": range(array.shape[0]), "draw": range(array.shape[1])}
        coords |= quantities[name].coords if name in quantities else {}
        for dim, labels in {"replicate": file["replicate"], **coords}.items():
            if _netcdf_name(dim) not in group.dimensions:
                add_coordinate(group, _netcdf_name(dim), labels[:])
        if array.shape[:2] != (len(group.dimensions["chain"]), len(group.dimensions["draw"])):
            continue  # a function whose number of draws varies: its summaries are stored all the same
        stored = _netcdf_name(name) + "_" * (name in group.dimensions)
        if stored not in group.variables:
            length = max(1, min(array.shape[1], _CHUNK_VALUES // array[0, 0].size))
            chunks = (1, array.shape[0] if array.size <= _CHUNK_VALUES else 1, length, *array.shape[2:])
            dims = ("replicate", *map(_netcdf_name, coords))
            variable = group.createVariable(stored, "f8", dims, fill_value=np.nan, chunksizes=chunks)
            variable.label = name
            variable.set_var_chunk_cache(size=8 * _CHUNK_VALUES)
        group.variables[stored][row] = array


def _netcdf_name(name: str) -> str:
    """The name, less what netCDF does not allow in one."""
    allowed = "".join(c if c.isprintable() and c != "/" else "_" for c in name).strip()
    return allowed if allowed[:1].isalnum() else f"_{allowed}"


def read_draws(folder: Path, replicates: range) -> Iterator[dict[str, Floats]]:
    """Each replicate's posterior draws (chain, draw) by scalar, one replicate in memory at a time."""
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            group = file.groups.get("posterior")
            arrays = [v for v in group.variables.values() if v.ndim > 2] if group else []
            coords = {dim: group[dim][:] for dim in group.dimensions} if group else {}
            labels = [scalar_names(v.label, v.dimensions[3:], coords) for v in arrays]
            for row in range(rows.start, rows.stop):
                found: dict[str, Floats] = {}
                for variable, names in zip(arrays, labels, strict=True):
                    flat = variable[row].reshape(*variable.shape[1:3], -1)
                    found |= zip(names, np.moveaxis(flat, -1, 0), strict=True)
                yield found
