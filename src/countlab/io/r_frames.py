"""Turn the data frames in a file of R into pandas's, with each class of column that R users keep."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Attributes = Mapping[str, Any]

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Labelled(NamedTuple):
    """This is a column of haven's class `haven_labelled`, with the label of each code."""

    values: pd.Series
    labels: dict[Any, str]


def read_r_frames(rdata: Any, raw: bytes) -> dict[str, pd.DataFrame]:
    """Return the data frames of an .rda file by name, or that of an .rds file. `rdata` is that library.

    No other object is converted, so a function beside the data does no harm.
    """
    file = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}

    def convert(node: Any) -> Any:
        return rdata.conversion.convert(replace(file, object=node), constructor_dict=classes)

    def named_items(pairs: Any) -> Iterator[tuple[str, Any]]:
        while pairs is not None and pairs.tag is not None:
            item, rest = pairs.value
            yield str(convert(pairs.tag)), item
            pairs = rest

    def is_frame(node: Any) -> bool:
        attributes = dict(named_items(node.attributes))
        return "class" in attributes and "data.frame" in convert(attributes["class"])

    objects = dict(named_items(file.object)) if raw.startswith(b"RD") else {"": file.object}
    return {name: convert(node) for name, node in objects.items() if is_frame(node)}


def _data_frame(columns: Mapping[str, Any], _: Attributes) -> pd.DataFrame:
    """Return a data frame, with its `value_labels` as an attribute."""
    value_labels = {}
    converted = {}
    for name, column in columns.items():
        if isinstance(column, _Labelled):
            column, value_labels[str(name)] = column
        converted[str(name)] = _series(column)
    frame = pd.DataFrame(converted)
    frame.attrs["value_labels"] = value_labels
    return frame


def _series(column: Any) -> pd.Series:
    """Return a vector, or a matrix of one column such as `scale` gives, as a series.

    A wider matrix or a nested frame gives a list in each cell, which is refused only if it is used.
    """
    if isinstance(column, pd.Series | pd.Categorical):
        return pd.Series(column).reset_index(drop=True)
    if isinstance(column, list | Mapping):
        return pd.Series([[] for _ in column], dtype=object)
    values = np.asanyarray(getattr(column, "values", column))
    if values.size != len(values):
        return pd.Series(values.tolist())
    nullable = {"i": "Int64", "b": "boolean"}.get(values.dtype.kind)
    series = pd.Series(np.ma.getdata(values).ravel(), dtype=nullable)
    return series.mask(np.ma.getmaskarray(values).ravel())


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    """Return a factor. One made by `addNA` has a level for its missing values, which R prints as <NA>."""
    levels = ["<NA>" if level is None else str(level) for level in attributes["levels"]]
    positions = _series(codes).fillna(0).to_numpy(int) - 1
    return pd.Categorical.from_codes(positions, pd.Index(levels), ordered="ordered" in attributes["class"])


def _integer64(bits: Any, _: Attributes) -> pd.Series:
    """Return bit64's integers, which R keeps in the bits of doubles."""
    integers = _series(bits).to_numpy(float).view(np.int64)
    return pd.Series(integers, dtype="Int64").mask(integers == np.iinfo(np.int64).min)


def _date(days: Any, _: Attributes) -> pd.Series:
    return pd.to_datetime(_series(days).astype(float), unit="D")


def _date_and_time(seconds: Any, attributes: Attributes) -> pd.Series:
    """Return instants in the time zone that R shows them in, or in UTC if the file names none."""
    instants = pd.to_datetime(_series(seconds).astype(float), unit="s")
    zone = str(attributes.get("tzone", [""])[0])
    return instants if zone in ("", "UTC") else instants.dt.tz_localize("UTC").dt.tz_convert(zone)


def _duration(values: Any, attributes: Attributes) -> pd.Series:
    [unit] = attributes["units"]
    return pd.to_timedelta(_series(values).astype(float) * _SECONDS[unit], unit="s")


def _haven_labelled(values: Any, attributes: Attributes) -> _Labelled:
    """Return coded values with their labels. SPSS's own missing codes become missing values."""
    column = _series(values)
    column = column.mask(column.isin(attributes.get("na_values", ())))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]).fillna(False))
    codes = attributes.get("labels")
    if codes is None:
        return _Labelled(column, {})
    labels = map(str, codes.coords[codes.dims[0]].values)
    return _Labelled(column, dict(zip(codes.values, labels, strict=True)))


_CLASSES = {
    "data.frame": _data_frame,
    "factor": _factor,
    "ordered": _factor,
    "integer64": _integer64,
    "Date": _date,
    "POSIXct": _date_and_time,
    "difftime": _duration,
    "haven_labelled": _haven_labelled,
}
