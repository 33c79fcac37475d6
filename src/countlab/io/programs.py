"""Read the data files of Stata, SPSS and R, with their value labels and missing codes."""

import io
import re
import tempfile
import warnings
from collections.abc import Collection, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from countlab.errors import InputError, suggest
from countlab.io.labels import as_text, fold

_SIGNATURES = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]",
    "R": rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n",
}


def program_of(raw: bytes) -> str | None:
    """Return the name of the program that wrote these bytes, if it is Stata, SPSS or R."""
    return next((program for program, mark in _SIGNATURES.items() if re.match(mark, raw)), None)


def read_program_file(
    program: str, raw: bytes, path: Path, wanted: Collection[str], sheet: str | None
) -> pd.DataFrame:
    try:
        library = import_module("rdata" if program == "R" else "pyreadstat")
    except ImportError:
        raise InputError(
            f"{path} is a data file of {program}. To read it, install countlab's extra `readers`: "
            "pip install 'countlab[readers]'."
        ) from None
    try:
        with warnings.catch_warnings(
            action="ignore"
        ):  # rdata warns of classes that it reads as plain vectors.
            if program == "R":
                return _choose_frame(_read_r(library, raw), path, wanted, sheet)
            with tempfile.NamedTemporaryFile() as copy:  # The library takes only a path.
                copy.write(raw)
                copy.flush()
                read = library.read_sav if program == "SPSS" else library.read_dta
                frame, metadata = read(copy.name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Neither library has one class for its errors.
        raise InputError(f"{path} is a data file of {program} that cannot be read: {error}") from None
    frame.attrs["codes"] = {}
    for name, labels in metadata.variable_value_labels.items():
        frame[name] = _labelled(frame[name], labels)
        frame.attrs["codes"][name] = {label: as_text(code) for code, label in labels.items()}
    return frame


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> Any:
    """Turn coded values into categories in the order of their codes, if every value has a label."""
    present = sorted(set(values.dropna()) - {""})
    if not present or not all(value in labels for value in present):
        return values
    return pd.Categorical(values.map(labels), list(dict.fromkeys(labels[value] for value in present)))


def _read_r(rdata: Any, raw: bytes) -> dict[str, Any]:
    """Return the objects of an .rda file by name, or the one object of an .rds file."""

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        column = pd.Series(getattr(values, "values", values))
        codes = attributes.get("labels")
        low, high = attributes.get("na_range", (None, None))
        column = column.mask(column.isin(attributes.get("na_values", ())))
        if low is not None:
            column = column.mask(column.between(low, high))
        names = {}
        if codes is not None:
            labels = map(str, codes.coords[codes.dims[0]].values)
            names = dict(zip(codes.values, labels, strict=True))
        return pd.Series(_labelled(column, names)).array

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(pd.Series(days, dtype=float), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(pd.Series(seconds, dtype=float), unit="s").array,
        "haven_labelled": labelled,
    }
    if raw.startswith(b"RD"):
        objects = rdata.read_rda(io.BytesIO(raw), constructor_dict=classes)
        return {str(name): each for name, each in objects.items()}
    return {"": rdata.read_rds(io.BytesIO(raw), constructor_dict=classes)}


def _choose_frame(
    objects: dict[str, Any], path: Path, wanted: Collection[str], sheet: str | None
) -> pd.DataFrame:
    """Return the data frame that `sheet` names, or else the one with the most wanted columns."""
    frames = {
        name: each.rename(columns=str) for name, each in objects.items() if isinstance(each, pd.DataFrame)
    }
    if not frames:
        raise InputError(f"{path} holds no data frame.")
    if sheet is not None and sheet not in frames:
        raise InputError(f"{path} has no data frame '{sheet}'. {suggest(sheet, frames)}")
    found = {name: len(set(map(fold, each)) & set(map(fold, wanted))) for name, each in frames.items()}
    best = [sheet] if sheet is not None else [name for name in found if found[name] == max(found.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several data frames that could hold the data: {', '.join(best)}. "
            "Choose one with --sheet (sheet= in Python)."
        )
    return frames[best[0]]
