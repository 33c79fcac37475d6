"""A large data set's rows are worked through a tile at a time.

An evaluation makes some fifty passes over the rows. Made tile by tile they stay in the processor's cache, so
that a large data set costs little more a row than a small one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from countlab.data import Floats, Ints
from countlab.kernels.jit import inlined
from countlab.kernels.lanes import WIDTH, later, padded, zeros
from countlab.models.mixed.likelihood import Likelihood
from countlab.models.mixed.rows import Rows


class Tile(NamedTuple):
    """A tile has some of the rows, with their share of the arrays that `Packed` describes."""

    likelihood: Likelihood
    Z: Floats
    place: Ints
    pairs: Ints
    scaled: Floats  # These are the rows of Z C.
    rows: Floats  # This keeps each row's predictor, score, effective score and curvatures.


def first_tile(rows: Rows, tiles: int) -> Rows:
    """Lay out a part's rows tile after tile, and return the first tile's."""
    cut = {name: stacked(getattr(rows, name), tiles) for name in ("X", "offset", "place", "copies", "total")}
    return rows._replace(**cut, trials=stacked(rows.trials, tiles, 1))


def stacked(array: Floats, tiles: int, fill: float = 0.0) -> Any:
    """Cut the last axis into padded pieces that follow each other in memory, and return the first."""
    size = padded(math.ceil(array.shape[-1] / tiles))
    shape = (tiles, *array.shape[:-1], size)
    stack = zeros(shape) if array.dtype == float else np.empty(shape, array.dtype)
    for k, piece in enumerate(stack):
        own = array[..., k * size : (k + 1) * size]
        piece[..., : own.shape[-1]] = own
        piece[..., own.shape[-1] :] = fill
    return stack[0]


@inlined
def _rows_of(rows: Rows, Z: Floats, k: int) -> Rows:
    """Return a part's rows in tile k, given those in the first tile."""
    X, offset, _, place, first, copies, total, trials, zero_blocks = rows
    copies, total, trials = later(copies, k), later(total, k), later(trials, k)
    zero_blocks = max(zero_blocks - k * (len(total) // WIDTH), 0)
    return Rows(later(X, k), later(offset, k), Z, later(place, k), first, copies, total, trials, zero_blocks)


@inlined
def tile_of(first: Tile, k: int) -> Tile:
    """Return tile k, whose likelihood reads `scaled` in place of each part's Z."""
    given, Z, place, pairs, scaled, kept = first
    own, zero, slopes = given.parts
    scaled = later(scaled, k)
    count = Z.shape[1]
    split = len(own.place)
    parts = (
        _rows_of(own, scaled[:split], k),
        _rows_of(zero, scaled[split:], k),
        _rows_of(slopes, scaled[:0], k),
    )
    zero_rows = given.zero_rows[: min(max(len(given.zero_rows) - k * count, 0), count)]
    likelihood = Likelihood(given.distribution, given.truncated, parts, zero_rows, later(given.tally, k))
    return Tile(likelihood, later(Z, k), later(place, k), later(pairs, k), scaled, later(kept, k))
