"""From a data set to the compiled likelihood's rows: standardised, merged where equal, and padded."""

from functools import cache

import numpy as np

from countlab.data import CountData, Design, Floats, Ints
from countlab.kernels.addresses import address_of
from countlab.kernels.lanes import WIDTH, pad, padded, zeros
from countlab.models.mixed.distributions import Distribution
from countlab.models.mixed.family import Family
from countlab.models.mixed.likelihood import Likelihood
from countlab.models.mixed.rows import Rows, Terms

_WINDOW = 2048  # rows that are shuffled among themselves
_GOLDEN = (5**0.5 - 1) / 2
_NO_ROWS = Rows(zeros((0, 0)), zeros(0), zeros((0, 0)), np.empty((0, 0), np.uint32), 0, zeros(0), zeros(0), 0)


class Part:
    """A part's design, and where its coefficients lie in x. b is `to_b @ (x, -1)`."""

    def __init__(self, design: Design, to_b: Floats, first: int, firsts: list[int]):
        self.design, self.to_b, self.first, self.firsts = design, to_b, first, firsts

    def kinds(self) -> Ints:
        """A number that equal rows share. It follows the largest factor, whose effects then stay in cache."""
        design = self.design
        terms = sorted(design.terms, key=lambda term: len(term.levels))
        keys = [design.offset, *design.X.T, *(key for term in terms for key in (*term.Z.T, term.index))]
        return _kinds(keys)

    def rows(self, chosen: Ints, copies: Floats, total: Floats, zero_blocks: int = 0) -> Rows:
        """`chosen` has a row of the design for each slot, padding included."""
        design, real = self.design, copies > 0
        mapped = design.X[chosen] @ self.to_b * real[:, None]
        Z, index = (
            zeros((len(self.firsts), len(chosen))),
            np.empty((len(self.firsts), len(chosen)), np.uint32),
        )
        columns = ((term.index, column) for term in design.terms for column in term.Z.T)
        for k, (levels, column) in enumerate(columns):
            Z[k], index[k] = column[chosen] * real, self.firsts[k] + levels[chosen]
        offset = pad(design.offset[chosen] * real - mapped[:, -1])
        return Rows(pad(mapped[:, :-1].T), offset, Z, index, self.first, pad(copies), pad(total), zero_blocks)


def _kinds(keys: list[Floats]) -> Ints:
    order = np.lexsort(keys)
    differs = np.zeros(len(order), dtype=bool)
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    kinds = np.empty(len(order), dtype=np.int64)
    kinds[order] = np.cumsum(differs)
    return kinds


def _merge(kinds: Ints, members: Ints, y: Floats) -> tuple[Ints, Floats, Floats, Ints]:
    """For each slot one row, its copies and their total, and then each member's slot.

    Neighbours are shuffled apart, since a sum that gains two rows in turn makes the second wait.
    """
    _, first, inverse = np.unique(kinds[members], return_index=True, return_inverse=True)
    numbers = np.arange(len(first))
    slots = np.argsort(numbers // _WINDOW + numbers * _GOLDEN % 1)
    chosen, slot = np.zeros(padded(len(first)), dtype=np.int64), slots[inverse]
    chosen[slots] = members[first]
    return chosen, np.bincount(slot, None, len(chosen)), np.bincount(slot, y[members], len(chosen)), slot


@cache
def _address(distribution: Distribution) -> int:
    return address_of(distribution.evaluate, _NO_ROWS, Terms(*zeros((5, 0))), 1.0, zeros((2, 0)))


def tabulate(family: Family, data: CountData, parts: list[Part]) -> Likelihood:
    y, form, pools = data.y, family.form, family.distribution.pools_counts
    inflated = bool(form.zero) and not form.truncated
    kinds = parts[0].kinds() if pools else _kinds([y, parts[0].kinds()])
    none = np.arange(0)
    zero_part = _NO_ROWS
    if form.zero:
        chosen, copies, total, zero_row = _merge(
            parts[1].kinds(), np.arange(len(y)), (y == 0) * float(form.truncated)
        )
        zero_part = parts[1].rows(chosen, copies, total)
    apart = (y == 0) & (inflated or form.truncated or not pools)
    zeros_apart = none if form.truncated else np.flatnonzero(apart)
    first = _merge(_kinds([zero_row, kinds]) if inflated else kinds, zeros_apart, y)
    rest = _merge(kinds, np.flatnonzero(~apart), y)
    chosen, copies, total = (np.concatenate(pair) for pair in zip(first[:3], rest[:3], strict=True))
    rows = parts[0].rows(chosen, copies, total, len(first[0]) // WIDTH)
    zero_rows = (zero_row[first[0]] if inflated else none).astype(np.uint32)
    tally = pad(np.array(np.unique(y[y > 1], return_counts=True)))
    return Likelihood(_address(family.distribution), form.truncated, (rows, zero_part), zero_rows, tally)
