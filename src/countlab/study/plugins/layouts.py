"""Libraries lay out draws and estimates in many ways. This puts each into one order, by its labels."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countlab.errors import InputError
from countlab.formula.frames import INTERCEPT

_CHAIN = re.compile(r"\.?chains?(__)?", re.IGNORECASE)
_DRAW = re.compile(r"\.?(draws?|iter|iterations?)(__)?", re.IGNORECASE)
_ONE_CHAIN = re.compile(r"chain[\W_]?\d+", re.IGNORECASE)


class Labelled(NamedTuple):
    """These are the numbers of one parameter. A vector may have a text label for each entry."""

    values: Any
    labels: list[str] = []  # noqa: RUF012  (never changed)


def sampling_axis(name: Any) -> str | None:
    """Return "chain" or "draw" if a column or a dimension has one of the usual names for these."""
    if _CHAIN.fullmatch(str(name)):
        return "chain"
    return "draw" if _DRAW.fullmatch(str(name)) else None


def text_labels(index: Any) -> list[str]:
    """Return the labels of an index if they are text. Numbers only count positions."""
    labels = list(index)
    return [str(label) for label in labels] if all(isinstance(label, str) for label in labels) else []


def refuse_repeats(labels: Any, parameter: str = "") -> None:
    index = pd.Index(labels)
    if index.has_duplicates:
        repeated = index[index.duplicated()][0]
        name = f"{parameter}[{repeated}]" if parameter else repeated
        raise InputError(f"The function returned '{name}' twice.")


def is_labelled_vector(value: Any) -> bool:
    """Say whether a value has one number for each of some labels, and so is an estimate and not draws."""
    if isinstance(value, pd.Series):
        labels = text_labels(value.index)
    elif len(getattr(value, "dims", ())) == 1 and not sampling_axis(value.dims[0]):
        labels = text_labels(value.indexes.get(value.dims[0], ()))
    else:
        return False
    return len(labels) == 1 or len(set(labels)) > 1  # R's replicate() gives every draw the same name.


def split_chains(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """Split a table with a row for each draw into its chains, each in the order of its draws."""
    frame = frame.reset_index(
        [name for name in frame.index.names if sampling_axis(name) and name not in frame]
    )
    chain, draw = ([name for name in frame if sampling_axis(name) == axis] for axis in ("chain", "draw"))
    frame = frame.sort_values(draw, kind="stable")
    chains = [part for _, part in frame.groupby(chain[0], observed=True)] if chain else [frame]
    if len(lengths := {len(part) for part in chains}) > 1:
        raise InputError(f"The function's chains must be of one length, not {sorted(lengths)}.")
    return [part.drop(columns=chain + draw) for part in chains]


def arrange_draws(name: str, value: Any, data: pd.DataFrame) -> Labelled:
    """Return one parameter's draws as (chain, draw, ...)."""
    if isinstance(value, pd.Series):
        return Labelled([part[0] for part in split_chains(value.to_frame(0))])
    if isinstance(value, pd.DataFrame):
        value = _frame_as_array(name, value)
    if not hasattr(value, "dims"):
        return Labelled(value)
    value = with_chain_and_draw(value)
    return _in_order_of_data(name, value, data, leading=2)


def _frame_as_array(name: str, frame: pd.DataFrame) -> Any:
    """Read a table whose columns are a vector's entries, or else whose two axes are chains and draws."""
    import xarray as xr  # It is slow to import, and seldom needed.

    columns = text_labels(frame.columns)
    if not columns or _names_chains(columns) or sampling_axis(frame.columns.name):
        return xr.DataArray(frame)
    refuse_repeats(columns, name)
    chains = split_chains(frame)
    return xr.DataArray(np.array(chains), {"entry": list(chains[0])}, ("chain", "draw", "entry"))


def _names_chains(labels: Any) -> bool:
    return len(labels) > 0 and all(_ONE_CHAIN.fullmatch(str(label)) for label in labels)


def with_chain_and_draw(array: Any) -> Any:
    """Return a labelled array with `chain` and `draw` first. If neither is named, they are its first axes."""
    for dim in array.dims:  # ArviZ's `extract` stacks the two into one.
        index = array.indexes.get(dim)
        if isinstance(index, pd.MultiIndex) and "chain" in index.names:
            array = array.unstack(dim)
    found: dict[str | None, Any] = {}
    for dim in array.dims:
        axis = "chain" if _names_chains(array.indexes.get(dim, ())) else sampling_axis(dim)
        found.setdefault(axis, dim)
    if "draw" not in found:
        others = [dim for dim in array.dims if dim != found.get("chain")]
        unlabelled = [dim for dim in others if not text_labels(array.indexes.get(dim, ()))] or others
        if "chain" not in found and len(unlabelled) > 1:
            found["chain"] = unlabelled.pop(0)
        if not unlabelled:
            return array
        found["draw"] = unlabelled[0]
    if "chain" not in found:
        array, found["chain"] = array.expand_dims("chain"), "chain"
    array = array.transpose(found["chain"], found["draw"], ...)
    steps = array.indexes.get(found["draw"])
    if steps is not None and steps.dtype.kind in "if" and not steps.is_monotonic_increasing:
        array = array.sortby(found["draw"])
    return array


def arrange_estimate(name: str, value: Any, data: pd.DataFrame) -> Labelled:
    """Return one field of a point estimate, such as its standard errors."""
    if isinstance(value, pd.Series):
        order = _matching_order(value.index, data)
        if order is not None:
            value = value.iloc[order.positions]
        return Labelled(value.to_numpy(), text_labels(value.index))
    if isinstance(value, pd.DataFrame):
        import xarray as xr  # It is slow to import, and seldom needed.

        value = xr.DataArray(value)
    return _in_order_of_data(name, value, data, leading=0) if hasattr(value, "dims") else Labelled(value)


class _Order(NamedTuple):
    """This sorts an axis as the data has it. Axes of groups come before those of coefficients."""

    positions: Any
    is_coefficients: bool


def _matching_order(index: Any, data: pd.DataFrame) -> _Order | None:
    """Return the order of an axis whose labels are the data's groups, subgroups or coefficients."""
    coefficients = [INTERCEPT, *(name for name in data if name not in ("y", "offset", "group", "subgroup"))]
    orders = [coefficients]
    if "group" in data:
        orders.append(list(data["group"].astype(str).unique()))
    if "group" in data and "subgroup" in data:
        orders.append(list((data["group"].astype(str) + "/" + data["subgroup"].astype(str)).unique()))
    labels = [str(label) for label in index]
    for order in orders:
        if sorted(labels) == sorted(order):
            return _Order(pd.Index(labels).get_indexer(order), order is coefficients)
    return None


def _in_order_of_data(name: str, array: Any, data: pd.DataFrame, leading: int) -> Labelled:
    """Sort the axes that follow the `leading` ones, and their entries, as the true parameters have them."""
    own, rank = array.dims[leading:], {}
    for dim in own:
        refuse_repeats(array.indexes.get(dim, []), name)
        order = _matching_order(array.indexes.get(dim, ()), data)
        if order is not None:
            array = array.isel({dim: order.positions})
            rank[dim] = 1 if order.is_coefficients else -1
        else:
            rank[dim] = {"group": -1, "subgroup": -1, "coef": 1, "coef2": 2}.get(dim, 0)
    array = array.transpose(..., *sorted(own, key=rank.__getitem__))
    return Labelled(array.values, text_labels(array.indexes.get(own[0], ())) if len(own) == 1 else [])
