"""Where the entries of the coefficients' precision matrix, and of its Cholesky factor, are stored.

The columns come in three runs. First are the stages: one for each varying coefficient of the largest
factor, and of each factor that those before it are nested in. No two columns of a stage are ever
linked, so they are eliminated together. Then comes the dense corner, with the effects of the crossed
factors and the fixed coefficients. A last row holds the linear term, which the factor then solves for.

The corner's last rows are its border, whose links to the stages are stored densely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countlab.data import Ints
from countlab.kernels.lanes import WIDTH, padded

TILE = 4
"""The border's rows are multiplied this many at a time."""
_DENSE_GAIN = 25  # how many times faster a dense product is than one through lists of positions


class Pattern(NamedTuple):
    """The flat storage holds the stages' diagonal, the border's links, the other links and the corner."""

    staged: int  # columns, padded stage by stage
    size: int  # of the corner, less the linear term
    border: int  # rows, with the linear term
    width: int  # of the corner's storage, whose upper triangle holds the transposed factor
    links_at: int
    corner_at: int
    stages: Ints  # the first column, link and update of each, and of one past the last
    column: Ints  # of each link
    row: Ints
    updates: Ints  # two links of one column, and the entry that loses their product

    @property
    def length(self) -> int:
        return self.corner_at + self.width**2


class Varying(NamedTuple):
    """One varying coefficient. Those of different parts are taken to be independent."""

    part: str
    levels: int
    level: Ints  # of each row


def positions(pattern: Pattern, first: Ints | int, second: Ints | int) -> Ints:
    """Where the entries of these rows and columns lie, in either order."""
    row, column, staged = np.maximum(first, second), np.minimum(first, second), pattern.staged
    in_border = row - (staged + pattern.size + 1 - pattern.border)
    found = np.where(in_border >= 0, (1 + in_border) * staged + column, column)
    if (linked := (in_border < 0) & (row > column) & (column < staged)).any():
        keys = _key(pattern.column, pattern.row)
        found[linked] = pattern.links_at + np.searchsorted(keys, _key(column[linked], row[linked]))
    return np.where(
        column < staged, found, pattern.corner_at + (column - staged) * pattern.width + row - staged
    )


def analyse(varying: Sequence[Varying], fixed: int) -> tuple[Pattern, list[int]]:
    """The pattern, and the first column of each varying coefficient."""
    staged: list[int] = []
    crossed: list[int] = []
    for k in sorted(range(len(varying)), key=lambda k: -varying[k].levels):
        (staged if all(_is_nested(varying[j], varying[k]) for j in staged) else crossed).append(k)
    order = staged + crossed
    edges = np.cumsum([0, *(padded(varying[k].levels) if k in staged else varying[k].levels for k in order)])
    if staged and edges[len(staged)] % (4 * WIDTH) == 0:
        edges[len(staged) :] += WIDTH  # or the border's rows would compete for the same lines of the cache
    firsts = [int(edges[order.index(k)]) for k in range(len(varying))]
    columns, size = int(edges[len(staged)]), int(edges[-1] - edges[len(staged)]) + fixed

    keys = [
        _key(firsts[k] + varying[k].level, firsts[later] + varying[later].level)
        for place, k in enumerate(staged)
        for later in order[place + 1 :]
        if varying[later].part == varying[k].part
    ]
    column, row = np.divmod(np.unique(np.concatenate([np.arange(0), *keys])), 2**32)
    border = fixed + 1
    all_dense = columns * (size + 1) ** 2 / _DENSE_GAIN + _listed_cost(column[row < columns], size + 1)
    if all_dense < columns * border**2 / _DENSE_GAIN + _listed_cost(column, border):
        column, row, border = column[row < columns], row[row < columns], size + 1

    # Each link is paired with itself and with those before it in its column.
    partners = np.arange(len(column)) - np.searchsorted(column, column) + 1
    first_update = np.append(0, np.cumsum(partners))
    link = np.repeat(np.arange(len(column)), partners)
    partner = link - (np.arange(len(link)) - first_update[link])
    first_link = np.searchsorted(column, edges[: len(staged) + 1])
    stages = np.column_stack([edges[: len(staged) + 1], first_link, first_update[first_link]])
    links_at = columns * (1 + -(-border // TILE) * TILE)
    width = padded(size + 1 + -border % TILE)
    shape = columns, size, border, width, links_at, links_at + padded(len(column))
    pattern = Pattern(*shape, stages, column.astype(np.uint32), row.astype(np.uint32), np.arange(0))
    updates = [links_at + link, links_at + partner, positions(pattern, row[link], row[partner])]
    return pattern._replace(updates=np.column_stack(updates).astype(np.uint32)), firsts


def _key(column: Ints, row: Ints) -> Ints:
    return column.astype(np.int64) * 2**32 + row


def _is_nested(inner: Varying, outer: Varying) -> bool:
    parent = np.zeros(inner.levels, dtype=np.int64)
    parent[inner.level] = outer.level
    return inner.part != outer.part or bool((parent[inner.level] == outer.level).all())


def _listed_cost(column: Ints, border: int) -> int:
    """Twice the products that the links of these columns take part in."""
    return int(np.square(np.bincount(column)).sum()) + 2 * border * len(column)
