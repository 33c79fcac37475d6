"""Lay draws out as (scalar, chain, draw), and say for which scalars the diagnostics are defined."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from countlab.data import Floats
from countlab.errors import InputError

MIN_CHUNK = 2
_BLOCK_VALUES = 65_536  # A block and its copies stay in the processor's cache.


def as_draws(draws: ArrayLike) -> Floats:
    """Return the draws as a checked array of (chain, draw, ...). A vector counts as one chain.

    Dimensions that have names, as xarray's do, are read by name. The others keep their order.
    """
    if dims := getattr(draws, "dims", None):
        draws = _by_name(draws, tuple(dims))
    try:
        array = np.asarray(draws, dtype=float)
    except (TypeError, ValueError):
        raise InputError("draws must be an array of numbers, with chains of equal length.") from None
    if array.ndim == 1:
        array = array[None]
    if array.ndim < 2 or 0 in array.shape[:2]:
        raise InputError(f"draws must have the shape (chain, draw, ...), not {array.shape}.")
    return array


def _by_name(draws: Any, dims: tuple[str, ...]) -> Floats:
    """Return the values of a labelled array as (chain, draw, ...). Without `chain`, they are one chain."""
    if not hasattr(draws, "dtype"):
        raise InputError("draws must be one variable, such as trace.posterior['b'], and not a data set.")
    if "draw" not in dims:
        if "chain" in dims[1:] or "replicate" in dims:
            raise InputError(f"draws needs a dimension named 'draw', and has {', '.join(map(repr, dims))}.")
        return draws.values  # Names of the user's own are read by position.
    if "chain" not in dims:
        draws = draws.expand_dims("chain")
    return draws.transpose("chain", "draw", ...).values


def blocks(draws: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield a few scalars at a time, as their flat positions and their draws (scalar, chain, draw)."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    stride = max(1, _BLOCK_VALUES // (chains * length))
    for start in range(0, flat.shape[2], stride):
        where = slice(start, start + stride)
        yield where, np.moveaxis(flat[:, :, where], 2, 0).copy()


def defined(block: Floats, chunks: int = 2) -> NDArray[np.bool_]:
    """Return which scalars have chains that are all finite, all move, and are long enough to cut up."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(block, axis=2)
    return (np.isfinite(spread) & (spread > 0)).all(axis=1) & (block.shape[2] >= MIN_CHUNK * chunks)


def cut(block: Floats, chunks: int = 2) -> Floats:
    """Cut the chains into equal chunks, and list all first chunks, then all second ones, and so on.

    Draws left over fall between the chunks, so two halves leave out the middle draw.
    """
    length = block.shape[2]
    size = length // chunks
    starts = (k * (length - size) // max(chunks - 1, 1) for k in range(chunks))
    return np.concatenate([block[:, :, start : start + size] for start in starts], axis=1)
