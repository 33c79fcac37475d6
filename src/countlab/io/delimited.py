"""Read CSV and other delimited files into text cells."""

import csv
import io
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import pandas as pd

from countlab.errors import InputError
from countlab.io.cells import decimal_marks
from countlab.io.header import HEAD_ROWS, below_header, filled, find_header

MAX_COLUMNS = 20_000

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD_CHARACTERS = 10**6


class _Score(NamedTuple):
    """Delimiters are compared by these fields, in this order."""

    names_found: int
    is_table: bool
    share_of_full_rows: float


def read_delimited(text: str, source: str, wanted: Collection[str], delimiter: str | None) -> pd.DataFrame:
    """Return the table in `text`. The `wanted` column names help to find its delimiter and header."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel declares its delimiter so.
        delimiter = delimiter or declared.group(1)
        text = text[declared.end() :]
    if not text.strip():
        raise InputError(f"{source} is empty.")
    head = text[:_HEAD_CHARACTERS]
    delimiter = _check_delimiter(delimiter) or max(_DELIMITERS, key=lambda mark: _score(head, mark, wanted))
    rows = _split(head, delimiter, padded=True)
    header = find_header(rows, wanted).row
    width = len(rows[header])
    body = [row for row in rows[header + 1 :] if filled(row)]
    row_names = _has_row_names(body, width)
    padded = delimiter == " " or any(
        cell.startswith(" ") for cell in _split(head, delimiter, padded=False)[header][1:]
    )
    grid = _read_grid(text, source, delimiter, padded, max(map(len, rows)))
    table = below_header(grid, header, source, row_names)
    _refuse_long_rows(table, width + 1 if row_names else width, source, delimiter)
    shown = decimal_marks(cell for row in body for cell in row[:100])
    table.attrs["guarded"] = "'" in text
    table.attrs["shown_decimal"] = shown.pop() if len(shown) == 1 else None
    # Semicolons come from spreadsheets set to a decimal comma, where 1.234 can be a whole number.
    doubtful = delimiter == ";" or (delimiter != "," and table.attrs["shown_decimal"] == ",")
    table.attrs["usual_decimal"] = None if doubtful else "."
    return table


def _check_delimiter(given: str | None) -> str | None:
    delimiter = "\t" if given in ("tab", r"\t") else given
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r' or not delimiter.isascii()):
        raise InputError(f"The delimiter must be one plain character or 'tab', not '{given}'.")
    return delimiter


def _split(head: str, delimiter: str, padded: bool) -> list[list[str]]:
    """Split the first rows into cells. With `padded`, spaces after a delimiter are skipped."""
    rows: list[list[str]] = []
    with suppress(csv.Error):  # A quote is never closed, which the full reading reports.
        rows.extend(
            islice(csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=padded), HEAD_ROWS)
        )
    return rows or [[""]]


def _score(head: str, delimiter: str, wanted: Collection[str]) -> _Score:
    """Say how well a delimiter fits: it should reveal the wanted names, and give rows of one width."""
    rows = _split(head, delimiter, padded=True)
    header, found = find_header(rows, wanted)
    width = len(rows[header])
    body = [row for row in rows[header + 1 :] if filled(row)]
    if width > 1 and _has_row_names(body, width):
        width += 1
    share = sum(len(row) == width for row in body) / max(len(body), 1)
    return _Score(found, width > 1 and share > 0.5, share)


def _has_row_names(body: list[list[str]], width: int) -> bool:
    """Say whether each row starts with a name that the header has no cell for, as R writes them.

    Row names are distinct, which tells them from the halves of a number split at its decimal comma.
    """
    longer = all(len(row) == width + 1 for row in body) and any(row[-1].strip() for row in body)
    return longer and len({row[0] for row in body}) == len(body)


def _read_grid(text: str, source: str, delimiter: str, padded: bool, width: int) -> pd.DataFrame:
    """Read every row as text cells, with any title and the header among them."""
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has more columns than the limit of {MAX_COLUMNS:,}.")
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            names=range(max(width, 1)),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=padded,
        )
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+)", str(error)):
            raise _long_row(int(long.group(1)), source, delimiter) from None
        if unclosed := re.search(r"starting at row (\d+)", str(error)):
            raise InputError(
                f"{source}, row {int(unclosed.group(1)) + 1}: a quote is never closed."
            ) from None
        raise InputError(f"{source} cannot be read as a table: {str(error).strip()}") from None


def _refuse_long_rows(table: pd.DataFrame, width: int, source: str, delimiter: str) -> None:
    for position in range(width, table.shape[1]):
        long = table.index[table.iloc[:, position].str.strip() != ""]
        if len(long):
            raise _long_row(long[0], source, delimiter)


def _long_row(row: int, source: str, delimiter: str) -> InputError:
    return InputError(
        f"{source}, row {row}: there are more cells than the header has names. "
        f"Put quotes around cells that hold {delimiter!r}, or give the right --delimiter."
    )
