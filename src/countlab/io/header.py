"""Find the header in a grid of text cells, below any title, and make a table of what follows."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from countlab.errors import InputError
from countlab.io.labels import fold

HEAD_ROWS = 200


class Header(NamedTuple):
    """A header is in this `row`, counted from 0, and holds this many of the wanted names."""

    row: int
    names_found: int


def filled(row: Sequence[str]) -> int:
    """Count the cells that are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Header:
    """Find the first of the rows that hold the most wanted names, passing over a title."""
    names = {fold(name) for name in wanted}
    fullest = max(map(filled, rows))
    least_filled = min(fullest, max(2, fullest / 2))  # A title fills fewer cells than this.
    scores = [(len(names.intersection(map(fold, row))), filled(row) >= least_filled) for row in rows]
    best = max(scores)
    names_found, _ = best
    return Header(scores.index(best), names_found)


def below_header(grid: pd.DataFrame, header: int, source: str, row_names: bool = False) -> pd.DataFrame:
    """Return the rows below the header that hold anything, indexed as a spreadsheet numbers them.

    `row_names` says that each row starts with a cell that the header lacks, as R writes them.
    """
    names = [cell.strip() for cell in grid.iloc[header]]
    body = grid.iloc[header + 1 :]
    empty = body.index
    for column in body.columns:
        empty = empty[(body.loc[empty, column].str.strip() == "").to_numpy(bool)]
    body = body.drop(index=empty)
    if body.empty:
        raise InputError(f"{source} has no rows of data below its header.")
    body.columns = ["", *names[:-1]] if row_names else names
    body.index += 1
    return body
