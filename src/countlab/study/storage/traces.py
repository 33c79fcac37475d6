"""A batch of traces has ArviZ's groups, with `replicate` before `chain` and `draw`."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset, Variable

from countlab.data import Floats
from countlab.fits.labels import arviz_order, scalar_names
from countlab.measures.quantities import Quantity
from countlab.models.interface import Parameter
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, reading

_CHUNK_VALUES = 2**17


def write_draws(
    file: Dataset, group_name: str, row: int, draws: Mapping[str, Floats], quantities: Mapping[str, Quantity]
) -> None:
    """Add one replicate's draws to an open batch file. Rows that are never written read as NaN or false."""
    described = {name: quantities[name].coords if name in quantities else {} for name in draws}
    dim_names = {dim: dim for dim in ("replicate", "chain", "draw")}
    for dim in (dim for coords in described.values() for dim in coords):
        dim_names.setdefault(dim, free_name(dim, dim_names.values()))
    existing = file.groups[group_name].variables.values() if group_name in file.groups else ()
    variables = {variable.label: variable for variable in existing if variable.ndim > 2}
    for name in arviz_order({name: list(coords) for name, coords in described.items()}):
        array = draws[name]
        group = file.groups.get(group_name) or file.createGroup(group_name)
        coords: dict[str, Any] = {"chain": range(array.shape[0]), "draw": range(array.shape[1])}
        coords |= described[name]
        for dim, labels in {"replicate": file["replicate"], **coords}.items():
            if dim_names[dim] not in group.dimensions:
                add_coordinate(group, dim_names[dim], labels[:])
        if array.shape[:2] != (len(group.dimensions["chain"]), len(group.dimensions["draw"])):
            continue  # A user's function may vary its number of draws. Its summaries are still stored.
        if name not in variables:
            # A name that netCDF allows as it stands keeps it, whichever comes first.
            stored = free_name(name, {*group.variables, *dim_names.values(), *draws.keys() - {name}})
            length = max(1, min(array.shape[1], _CHUNK_VALUES // array[0, 0].size))
            chunks = (1, array.shape[0] if array.size <= _CHUNK_VALUES else 1, length, *array.shape[2:])
            dims = ("replicate", *(dim_names[dim] for dim in coords))
            if array.dtype == bool:  # netCDF has no booleans, and xarray knows them by this attribute.
                variable = group.createVariable(stored, "i1", dims, fill_value=False, chunksizes=chunks)
                variable.setncattr("dtype", "bool")
                variable[:] = 0
            else:
                variable = group.createVariable(stored, "f8", dims, fill_value=np.nan, chunksizes=chunks)
            variable.label = name
            variable.set_var_chunk_cache(size=8 * _CHUNK_VALUES)
            variables[name] = variable
        variables[name][row] = array


def free_name(name: str, taken: Collection[str]) -> str:
    """Return a name that netCDF allows, with as many underscores after it as make it a new one."""
    free = netcdf_name(name)
    while free in taken:
        free += "_"
    return free


def netcdf_name(name: str) -> str:
    """Return the name with an underscore for each character that netCDF does not allow."""
    allowed = "".join(c if c.isprintable() and c != "/" else "_" for c in name).strip()
    return allowed if allowed[:1].isalnum() else f"_{allowed}"


def read_draws(folder: Path, replicates: range) -> Iterator[dict[str, Floats]]:
    """Yield each replicate's posterior draws (chain, draw) by scalar, with one in memory at a time."""
    for groups, quantities in _read_groups(folder, replicates, ["posterior"]):
        found: dict[str, Floats] = {}
        for name, draws in groups.get("posterior", {}).items():
            coords = quantities["posterior"][name].coords
            flat = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
            found |= zip(scalar_names(name, list(coords), coords), flat, strict=True)
        yield found


def copy_draws(
    folder: Path, replicates: range, target: Dataset, keep: Callable[[str], bool]
) -> Iterator[dict[str, Floats]]:
    """Copy one replicate at a time to an open batch file, and yield its posterior draws by name.

    `keep` chooses among the posterior's variables. The other groups are copied whole.
    """
    for row, (groups, quantities) in enumerate(_read_groups(folder, replicates)):
        posterior = {name: draws for name, draws in groups.get("posterior", {}).items() if keep(name)}
        for group, draws in (groups | {"posterior": posterior}).items():
            write_draws(target, group, row, draws, quantities.get(group, {}))
        yield posterior


def _read_groups(
    folder: Path, replicates: range, only: Collection[str] = ()
) -> Iterator[tuple[dict[str, dict[str, Floats]], dict[str, dict[str, Quantity]]]]:
    """Yield each replicate's arrays and their labels, both by group and name."""
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            stored = {
                name: [variable for variable in group.variables.values() if variable.ndim > 2]
                for name, group in file.groups.items()
                if name in only or not only
            }
            quantities = {
                name: {v.label: _describe(v) for v in described} for name, described in stored.items()
            }
            for row in range(rows.start, rows.stop):
                yield (
                    {
                        name: {v.label: _read_row(v, row) for v in described}
                        for name, described in stored.items()
                    },
                    quantities,
                )


def _read_row(variable: Variable, row: int) -> Floats:
    """Read one replicate. Older files hold the flags of divergence as numbers, with NaN for a failed fit."""
    is_flag = variable.group().name == "sample_stats" and variable.label == "diverging"
    return variable[row] == 1 if is_flag else variable[row]


def _describe(variable: Variable) -> Quantity:
    coords = {dim: tuple(variable.group()[dim][:].tolist()) for dim in variable.dimensions[3:]}
    return Quantity(Parameter(variable.label, tuple(coords)), coords)
