"""Read one sheet of an Excel workbook into text cells, with its numbers marked as such."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import openpyxl
import pandas as pd
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.datetime import to_excel
from openpyxl.worksheet.cell_range import CellRange

from countlab.errors import InputError, suggest
from countlab.io.cells import SPREADSHEET_ERRORS, NumberCell
from countlab.io.header import HEAD_ROWS, below_header, filled, find_header
from countlab.io.labels import as_text
from countlab.io.text import MAX_FILE_BYTES, too_large

MAX_CELLS = 20 * 10**6
# This matches the colours, locales and plain text in a cell's format.
_DECORATION = re.compile(r'\[[^]]*\]|"[^"]*"|\\.')


def read_workbook(raw: bytes, path: Path, wanted: Collection[str], sheet: str | None) -> pd.DataFrame:
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise too_large(path, MAX_FILE_BYTES)
        with warnings.catch_warnings(
            action="ignore"
        ):  # It warns of styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            page = book[_choose_sheet(book, path, wanted, sheet)]
            rows = _read_rows(page, path)
            merged, uncalculated = _merged_and_uncalculated(page, archive)
            for row, column in uncalculated:
                rows[row][column] = "="
            _fill_merged(rows, merged)
    except (InputError, MemoryError):
        raise
    except Exception:  # A damaged workbook can raise anything that zip and XML parsers do.
        raise InputError(
            f"{path} is not an Excel workbook, or is damaged. Save it as .xlsx or .csv."
        ) from None
    if not any(map(filled, rows)):
        raise InputError(f"{path} is empty.")
    header = find_header(rows[:HEAD_ROWS], wanted).row
    table = below_header(pd.DataFrame(rows, dtype=object), header, str(path))
    below = [(row, column) for row, column in reversed(uncalculated) if row > header]
    table.attrs["uncalculated"] = {table.columns[column]: row + 1 for row, column in below}
    return table


def _choose_sheet(book: Any, path: Path, wanted: Collection[str], sheet: str | None) -> str:
    """Return `sheet` if it is given, or else the visible sheet with the most wanted columns."""
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise InputError(f"{path} has no sheet '{sheet}'. {suggest(sheet, names)}")
        return sheet
    names = [name for name in names if book[name].sheet_state == "visible"]
    if not names:
        raise InputError(f"Every sheet of {path} is hidden. Name one with --sheet (sheet= in Python).")
    heads = {name: _read_rows(book[name], path, HEAD_ROWS) for name in names}
    found = {
        name: find_header(head, wanted).names_found for name, head in heads.items() if any(map(filled, head))
    }
    best = [name for name in found if found[name] == max(found.values())] or names[:1]
    if len(best) > 1:
        raise InputError(
            f"{path} has several sheets that could hold the data: {', '.join(best)}. "
            "Choose one with --sheet (sheet= in Python)."
        )
    return best[0]


def _read_rows(page: Any, path: Path, most: int | None = None) -> list[list[str]]:
    """Return the sheet's rows, or the first `most` of them, as text cells of one width."""
    page.reset_dimensions()  # Some programs record a wrong size.
    rows = []
    width = 1
    for row in islice(page.iter_rows(), most):
        rows.append([_cell_text(cell) for cell in row])
        width = max(width, len(row))
        if width * len(rows) > MAX_CELLS:
            raise InputError(f"{path} has more cells than the limit of {MAX_CELLS:,}. Save it as .csv.")
    return [row + [""] * (width - len(row)) for row in rows]


def _cell_text(cell: Any) -> str:
    """Return the cell's full value, with the zeros that its format shows, as in 007 or 1.10."""
    value = cell.value
    if cell.data_type == "e":
        return value if str(value).lower() in SPREADSHEET_ERRORS else "#N/A"
    if isinstance(value, datetime) and not re.search(
        "[dy]", _DECORATION.sub("", cell.number_format), re.IGNORECASE
    ):
        days = to_excel(value, cell.parent.parent.epoch)
        if days < 366:  # It is a duration of more than 24 hours.
            value = timedelta(seconds=round(days * 86400, 3))
    if type(value) not in (int, float):
        return "" if value is None else as_text(value)
    if zeros := re.fullmatch(r"0+(?:\.(0+))?", cell.number_format or ""):
        width = len(zeros.group())
        decimals = len(zeros.group(1) or "")
        shown = f"{value:0{width}.{decimals}f}"
        if float(shown) == value:
            return NumberCell(shown)
    return NumberCell(as_text(value))


def _merged_and_uncalculated(page: Any, archive: zipfile.ZipFile) -> tuple[list[str], list[tuple[int, int]]]:
    """Return the merged ranges, and the row and column of each formula that has no value.

    openpyxl's fast reader shows neither.
    """
    with page._get_source() as source:
        xml = source.read()
    merged = []
    results = {}
    if re.search(rb"[<:](mergeCell |f[ >])", xml):
        for _, element in iterparse(io.BytesIO(xml)):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                merged.append(element.attrib["ref"])
            elif tag == "c" and element.find("{*}f") is not None and "r" in element.attrib:
                is_text = element.get("t") in ("str", "inlineStr")  # Such a result may well be empty.
                results[element.attrib["r"]] = element.findtext("{*}v") or ("text" if is_text else None)
            elif tag == "row":
                element.clear()
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to work them out on opening.
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    has_placeholders = set(results.values()) == {"0"} and any(b'fullCalcOnLoad="1"' in book for book in books)
    places = (
        coordinate_to_tuple(place) for place, result in results.items() if has_placeholders or result is None
    )
    return merged, [(row - 1, column - 1) for row, column in places]


def _fill_merged(rows: list[list[str]], merged: list[str]) -> None:
    """Copy each merged cell down. A row with nothing else in it stays empty, and a title does not spread."""
    for cells in map(CellRange, merged):
        top, column = cells.min_row - 1, cells.min_col - 1
        for row in rows[top + 1 : cells.max_row]:
            if column < len(row) and filled(row):
                row[column] = rows[top][column]
