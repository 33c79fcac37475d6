"""The groups and labels that every saved fit has, whatever its estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import CountData, Design
from countlab.io.designs import design_variables, read_design

if TYPE_CHECKING:
    import xarray as xr


def labelled(variables: dict[str, Any], design: Design) -> xr.Dataset:
    """Make a data set of variables that are given as (dims, values), and label their dimensions."""
    import xarray as xr

    labels = design.coords
    sizes = {
        dim: size
        for dims, values, *_ in variables.values()
        for dim, size in zip(dims, np.shape(values), strict=True)
    }
    coords = {
        dim: np.array(labels[dim], dtype=object) if isinstance(labels.get(dim), tuple) else np.arange(size)
        for dim, size in sizes.items()
    }
    return xr.Dataset(variables, coords | ({"obs": row_labels(design)} if "obs" in coords else {}))


def data_groups(data: CountData) -> dict[str, xr.Dataset]:
    import xarray as xr

    return {
        "observed_data": labelled({"y": (("obs",), data.y)}, data.design),
        "constant_data": xr.Dataset(design_variables(data.design), {"obs": row_labels(data.design)}),
    }


def data_of(tree: xr.DataTree) -> CountData:
    constants = tree.children["constant_data"].dataset
    design = read_design({name: each.values for name, each in constants.variables.items()})
    return CountData(
        tree.children["observed_data"].dataset["y"].values, replace(design, index=constants["obs"].values)
    )


def row_labels(design: Design) -> np.ndarray:
    """Return the rows' labels as netCDF can hold them, or positions if repeats would confuse ArviZ."""
    labels = np.arange(design.rows) if design.index is None else np.asarray(design.index)
    labels = labels if labels.dtype.kind in "iufM" else np.array(list(map(str, labels)), dtype=object)
    return labels if len(set(labels.tolist())) == design.rows else np.arange(design.rows)
