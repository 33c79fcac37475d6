"""Turn what `returns.R` sends into the pandas and NumPy objects that a Python function would return."""

from typing import Any

import numpy as np
import pandas as pd

from countlab.estimators.points import POINT_FIELDS
from countlab.study.plugins.layouts import sampling_axis


def from_r(value: Any) -> Any:
    """Return a value in Python's types. A vector of length 1 becomes a scalar."""
    if isinstance(value, dict) and ".columns" in value:
        return _data_frame(value[".columns"] or {}, value[".rows"])
    if isinstance(value, dict) and ".values" in value:
        return _array(value)
    if isinstance(value, dict):
        return {key: from_r(each) for key, each in value.items()}
    if isinstance(value, list):
        return [from_r(each) for each in value]
    return value[0] if isinstance(value, np.ndarray) and len(value) == 1 else value


def _array(sent: dict[str, Any]) -> Any:
    """Return a named vector as a series, and a matrix or an array with whatever labels it has."""
    values = np.reshape(sent[".values"], sent[".shape"].astype(int), order="F")
    if sent[".labels"] is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, sent[".labels"][0])
    axes = sent[".axes"] or [""] * values.ndim
    if values.ndim == 2 and sent[".labels"][1] and "chain" not in map(sampling_axis, axes):
        rows, columns = sent[".labels"]
        return pd.DataFrame(values, rows, columns)
    import xarray as xr  # It is slow to import, and seldom needed.

    dims = [name or f"dim_{k}" for k, name in enumerate(axes)]
    coords = {dim: labels for dim, labels in zip(dims, sent[".labels"], strict=True) if labels}
    return xr.DataArray(values, coords, dims)


def _data_frame(sent: dict[str, Any], rows: list[str] | None) -> pd.DataFrame:
    """Return a data frame. A matrix column is split by its labels, or else keeps a vector in each row."""
    columns: list[pd.Series] = []
    for name, each in sent.items():
        column = from_r(each) if isinstance(each, dict | list) else each
        if np.ndim(column) == 2 and isinstance(column, pd.DataFrame) and name not in POINT_FIELDS:
            columns += [pd.Series(part.to_numpy(), name=f"{name}[{label}]") for label, part in column.items()]
        elif np.ndim(column) == 2 and np.shape(column)[1] == 1:
            columns.append(pd.Series(np.ravel(column), name=name))
        else:
            columns.append(pd.Series(list(np.asarray(column)), name=name))
    frame = pd.concat(columns, axis=1)
    return frame.set_axis(rows) if rows else frame
