"""Read the data files of Stata, SPSS and R, with their value labels and missing codes."""

import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from countlab.errors import InputError, suggest
from countlab.io.labels import as_text, fold
from countlab.io.r_frames import read_r_frames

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
        with warnings.catch_warnings(action="ignore"):  # rdata warns of classes that it takes for vectors.
            if program == "R":
                frame = _choose_frame(read_r_frames(library, raw), path, wanted, sheet)
            else:
                frame = _read_stata_or_spss(library.read_sav if program == "SPSS" else library.read_dta, raw)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Neither library has one class for its errors.
        if program == "R":
            raise InputError(
                f"{path} is damaged, or holds an object of R that cannot be read, such as a fitted model. "
                'Save the data frame alone, with saveRDS(frame, "data.rds").'
            ) from error
        raise InputError(f"{path} is a data file of {program} that cannot be read: {error}") from None
    frame.attrs["codes"] = {}
    for name, labels in frame.attrs.pop("value_labels").items():
        distinct = _distinct_labels(labels)
        frame[name] = _labelled(frame[name], distinct)
        frame.attrs["codes"][name] = {label: as_text(code) for code, label in distinct.items()}
    return frame


def _read_stata_or_spss(read: Callable[..., Any], raw: bytes) -> pd.DataFrame:
    """Return the table that one of pyreadstat's functions reads, with its `value_labels` as an attribute."""
    with tempfile.NamedTemporaryFile() as copy:  # The library takes only a path.
        copy.write(raw)
        copy.flush()
        frame, metadata = read(copy.name)
        # The library would make SPSS's durations into times of day, and so 30 hours into 6.
        formats = metadata.original_variable_types
        if durations := [name for name in frame if re.match("[DM]?TIME", formats.get(name) or "")]:
            seconds, _ = read(copy.name, usecols=durations, disable_datetime_conversion=True)
            for name in durations:
                frame[name] = pd.to_timedelta(seconds[name], unit="s")
    singles = [name for name, kind in metadata.readstat_variable_types.items() if kind == "float"]
    frame = frame.astype({name: "float32" for name in singles if frame[name].dtype == float})
    frame.attrs["value_labels"] = metadata.variable_value_labels
    return frame


def _distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Return the value labels, with its code added to each that several codes share."""
    times = Counter(label.strip() for label in labels.values())
    return {
        code: label if times[label.strip()] == 1 else f"{label.strip()} ({as_text(code)})"
        for code, label in labels.items()
    }


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> Any:
    """Turn coded values into categories in the order of their codes, if every value has a label."""
    present = sorted(set(values.dropna()) - {""})
    if not present or not all(value in labels for value in present):
        return values
    # A label without rows between two others is a gap, if these are times.
    coded = [code for code in labels if isinstance(code, str) == isinstance(present[0], str)]
    levels = sorted(code for code in coded if present[0] <= code <= present[-1])
    return pd.Categorical(values.map(labels), [labels[code] for code in levels], ordered=True)


def _choose_frame(
    frames: dict[str, pd.DataFrame], path: Path, wanted: Collection[str], sheet: str | None
) -> pd.DataFrame:
    """Return the data frame that `sheet` names, or else the one with the most wanted columns."""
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
