"""Batches of data sets, with the true values behind them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import CountData, Design, Values
from countlab.models.interface import Model
from countlab.study.storage.batches import locate
from countlab.study.storage.files import add_coordinate, add_variable, create, reading

_LEVELS = ("group", "subgroup")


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
        add_variable(file, "X", ("replicate", "obs", "coef"), [data.design.X for data, _ in drawn])
        add_variable(file, "offset", ("replicate", "obs"), [data.design.offset for data, _ in drawn])
        for level in _LEVELS:
            if getattr(design, level) is not None:
                add_variable(file, f"{level}_index", ("obs",), getattr(design, level))
        truth = file.createGroup("truth")
        for parameter in model.parameters:
            if parameter.name in drawn[0][1]:
                values = np.array([true[parameter.name] for _, true in drawn], dtype=float)
                add_variable(truth, parameter.name, ("replicate", *parameter.dims), values)


def read_data(folder: Path, replicates: range) -> Iterator[tuple[CountData, Values]]:
    """Each replicate's data and true values."""
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            y, X, offset = (file[name][rows] for name in ("y", "X", "offset"))
            shared: dict[str, Any] = {"coefs": tuple(file["coef"][:])}
            for level in set(_LEVELS) & set(file.variables):
                shared |= {level: file[f"{level}_index"][:], f"{level}s": tuple(file[level][:])}
            truth = {name: variable[rows] for name, variable in file["truth"].variables.items()}
        for k in range(len(y)):
            values = {name: np.asarray(array[k]) for name, array in truth.items()}
            yield CountData(y[k], Design(X[k], offset[k], **shared)), values
