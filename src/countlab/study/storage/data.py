"""Batches of data sets, with the true values behind them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset

from countlab.data import CountData, Values
from countlab.io.designs import design_variables, read_design
from countlab.models.interface import Model
from countlab.models.structure import takes_terms
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, add_variable, create, reading


def write_data(
    folder: Path,
    replicates: range,
    drawn: Sequence[tuple[CountData, Values]],
    model: Model,
    attrs: Mapping[str, Any],
) -> None:
    design = drawn[0][0].design
    with create(folder, replicates, attrs) as file:
        for dim, labels in design.coords.items():
            if labels:
                add_coordinate(file, dim, labels)
        add_variable(file, "y", ("replicate", "obs"), [data.y for data, _ in drawn])
        designs = [design_variables(data.design) for data, _ in drawn]
        for name, (dims, array) in designs[0].items():
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            varies = any((each[name][1] != array).any() for each in designs)
            if varies and takes_terms(model):
                _add_compressed(file, name, dims, np.array([each[name][1] for each in designs]))
            elif varies or (array.dtype.kind == "f" and not takes_terms(model)):
                add_variable(file, name, ("replicate", *dims), [each[name][1] for each in designs])
            elif name not in file.variables:
                add_variable(file, name, dims, array)
        truth = file.createGroup("truth")
        for parameter in model.parameters:
            if parameter.name in drawn[0][1]:
                values = np.array([true[parameter.name] for _, true in drawn], dtype=float)
                add_variable(truth, parameter.name, ("replicate", *parameter.dims), values)


def _add_compressed(file: Dataset, name: str, dims: Sequence[str], array: np.ndarray) -> None:
    """Most of a formula's columns are factors, which shrink to almost nothing."""
    options: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": False, "fletcher32": True}
    file.createVariable(name, array.dtype, ("replicate", *dims), fill_value=False, **options)[:] = array


def read_data(folder: Path, replicates: range) -> Iterator[tuple[CountData, Values]]:
    """Each replicate's data and true values."""
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            drawn = {name: v[rows] for name, v in file.variables.items() if v.dimensions[0] == "replicate"}
            shared = {name: v[:] for name, v in file.variables.items() if name not in drawn}
            truth = {name: variable[rows] for name, variable in file["truth"].variables.items()}
        for k, y in enumerate(drawn["y"]):
            values = {name: np.asarray(array[k]) for name, array in truth.items()}
            yield CountData(y, read_design(shared | {name: each[k] for name, each in drawn.items()})), values
