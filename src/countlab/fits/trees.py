"""Every saved fit has these groups and labels, whatever its estimator, and is read by those labels."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import CountData, Design
from countlab.errors import InputError
from countlab.io.designs import design_variables, label_variables, read_design
from countlab.io.netcdf import to_json

if TYPE_CHECKING:
    import xarray as xr

_LEADING_DIMS = ("chain", "draw", "error", "direction", "obs", "group", "subgroup", "coef")
_CUTS = "Only chains and draws can be cut out, and the posterior must lose them too."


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
    """Return the groups that hold the counts and the design."""
    import xarray as xr

    design = data.design
    # Sorting or cutting a trace changes its coordinates, and leaves its attributes as they were.
    labels = {dim: values for dim, (_, values) in label_variables(design).items()}
    attrs = {"labels": to_json(labels), "rows": design.rows}
    return {
        "observed_data": labelled({"y": (("obs",), data.y)}, design),
        "constant_data": xr.Dataset(design_variables(design), {"obs": row_labels(design)}, attrs),
    }


def in_fitted_order(tree: xr.DataTree) -> xr.DataTree:
    """Undo any sorting or transposing of a saved fit. It may have lost chains or draws, but nothing else.

    A tree that is not one fit's raises KeyError.
    """
    import xarray as xr

    constants = tree.children["constant_data"].to_dataset()
    rows = constants["obs"].values
    if rows.size != constants.attrs.get("rows", rows.size):
        raise InputError(f"The trace has lost some of the rows that were fitted. {_CUTS}")
    labels = json.loads(constants.attrs.get("labels", "{}")) | {"obs": rows}
    constants = by_label(constants, labels)
    design = read_design({name: each.values for name, each in constants.variables.items()})
    labels = design.coords | labels
    groups = {name: by_label(node.to_dataset(), labels) for name, node in tree.children.items()}
    if "posterior" in groups:
        # ArviZ pairs these groups' draws with the posterior's by position.
        kept = groups["posterior"][["chain", "draw"]]
        for name in groups.keys() & {"sample_stats", "log_likelihood"}:
            groups[name] = by_label(groups[name], {dim: kept[dim].values for dim in ("chain", "draw")})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def by_label(dataset: xr.Dataset, labels: Mapping[str, Any]) -> xr.Dataset:
    """Return a group with its dimensions in the usual order, and its entries in the order of `labels`."""
    for dim in {"chain", "draw", *labels}.intersection(dataset.coords):
        if dim not in dataset.dims:  # A selection of one entry drops its dimension.
            if dim in labels:
                raise InputError(f"The trace has lost its dimension '{dim}'. {_CUTS}")
            dataset = dataset.expand_dims(dim)
        present = dataset.get_index(dim)
        wanted = list(labels[dim]) if dim in labels else present.sort_values().tolist()
        if list(present.values) == wanted:
            continue
        if lost := [label for label, at in zip(wanted, present.get_indexer(wanted), strict=True) if at < 0]:
            raise InputError(f"Part of the trace has lost '{lost[0]}' along '{dim}'. {_CUTS}")
        dataset = dataset.sel({dim: wanted})
    return dataset.transpose(*_LEADING_DIMS, ..., missing_dims="ignore")


def data_of(tree: xr.DataTree) -> CountData:
    """Return the counts and the design of a tree that is `in_fitted_order`."""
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


def for_arviz(tree: xr.DataTree) -> Any:
    """Return a tree as the installed ArviZ takes it, which before version 1 is an `InferenceData`."""
    import arviz

    if not arviz.__version__.startswith("0."):
        return tree
    groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz.InferenceData(attrs=dict(tree.attrs), **groups)
