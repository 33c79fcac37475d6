"""A pattern says where the entries of the precision matrix, and of its Cholesky factor, are stored.

A link is an entry below the diagonal that may differ from 0.

The columns come in three runs. First are the stages: one for each varying coefficient of the largest
factor, and of each factor that those before it are nested in. No two columns of a stage are ever
linked, so they are eliminated together. A serial term has several stages, each of which takes every other
time that is left (cyclic reduction). Then comes the dense corner, with the effects of the crossed
factors and the fixed coefficients. A last row holds the linear term, which the factor then solves for.

The corner's last rows are its border, whose links to the stages are stored densely. The first stage may begin
with bundles: blocks of columns that each have one link, and all to the same row, as a group's own rows do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countlab.data import Ints, Serial
from countlab.kernels.jit import entry, inlined
from countlab.kernels.lanes import WIDTH, padded

TILE = 4
"""The border's rows are multiplied this many at a time."""
_DENSE_SPEEDUP = 25  # A dense product is this many times faster than one through lists of positions.


class Pattern(NamedTuple):
    """The flat storage holds the stages' diagonal, the border's links, the other links and the corner."""

    staged: int  # This counts the stages' columns, padded stage by stage.
    size: int  # This counts the corner's columns, without the linear term.
    border: int  # This counts the border's rows, with the linear term.
    width: int  # The corner is stored this wide, and its upper triangle holds the transposed factor.
    links_at: int
    corner_at: int
    bundles: Ints  # Each bundle has its row, and the place of that row's diagonal.
    stages: Ints  # Each stage, and one past the last, has its first column, unbundled link and update.
    column: Ints  # Each link has a column and a row.
    row: Ints
    updates: Ints  # Each has two links of one column, and the entry that loses their product.

    @property
    def length(self) -> int:
        return self.corner_at + self.width**2


class Varying(NamedTuple):
    """This describes one varying coefficient. Those of different parts are taken to be independent."""

    part: str
    levels: int
    level: Ints  # This gives the level of each row.
    serial: Serial | None = None


def positions(pattern: Pattern, first: Ints | int, second: Ints | int) -> Ints:
    """Return where the entries of these rows and columns are stored. The two may come in either order."""
    both = np.empty((2, *np.broadcast(first, second).shape), np.int64)
    both[0], both[1] = first, second
    _locate(pattern, both.reshape(2, -1))
    return both[0]


@entry
def _locate(pattern: Pattern, both: Ints) -> None:
    """Overwrite the first of each pair of indices with the place of their entry."""
    for k in range(both.shape[1]):
        both[0, k] = position(pattern, both[0, k], both[1, k])


@inlined
def position(pattern: Pattern, first: int, second: int) -> int:
    """Return where one entry is stored. Its row and column may come in either order."""
    row, column, staged = max(first, second), min(first, second), pattern.staged
    in_border = row - (staged + pattern.size + 1 - pattern.border)
    if column >= staged:
        return pattern.corner_at + (column - staged) * pattern.width + row - staged
    if in_border >= 0 or row == column:
        return max(1 + in_border, 0) * staged + column
    link, count = 0, len(pattern.column)
    while count > 1:  # This is a binary search, since the links are sorted by column and then by row.
        half, count = count // 2, count - count // 2
        at = np.int64(pattern.column[link + half]) * 2**32 + pattern.row[link + half]
        link += half * (at <= column * 2**32 + row)
    return pattern.links_at + link


def analyse(varying: Sequence[Varying], fixed: int) -> tuple[Pattern, list[Ints]]:
    """Return the pattern, and for each varying coefficient the column of each level."""
    staged: list[int] = []
    crossed: list[int] = []
    for k in sorted(range(len(varying)), key=lambda k: (-varying[k].levels, bool(varying[k].serial))):
        if all(_is_nested(varying[j], varying[k]) for j in staged):
            staged.append(k)
        else:
            crossed.append(k)
    placed = [np.empty(each.levels, dtype=np.int64) for each in varying]
    edges = [0]
    for k in staged:
        own = varying[k]
        later = varying[staged[min(1, len(staged) - 1)]]
        may_bundle = k == staged[0] and not own.serial and own.levels >= WIDTH * later.levels
        levels_by_stage = [_in_bundles(own, later)] if may_bundle else _stages(own)
        for levels in levels_by_stage:
            placed[k][levels] = edges[-1] + np.arange(len(levels))
            edges.append(edges[-1] + padded(len(levels)))
    if staged and edges[-1] % (4 * WIDTH) == 0:
        edges[-1] += WIDTH  # Otherwise the border's rows would compete for the same lines of the cache.
    columns, size = edges[-1], 0
    for k in crossed:
        placed[k] = columns + size + np.arange(varying[k].levels)
        size += varying[k].levels
    size += fixed

    keys = [
        _key(placed[k][varying[k].level], placed[later][varying[later].level])
        for place, k in enumerate(staged)
        for later in (staged + crossed)[place + 1 :]
        if varying[later].part == varying[k].part
    ]
    chained = [(placed[k], *serial.chained()) for k in staged if (serial := varying[k].serial)]
    for at, order, gaps in chained:
        keys.append(_key(*np.sort([at[order[1:]], at[order[:-1]]], axis=0))[gaps[1:] > 0])
    links = np.unique(np.concatenate([np.arange(0), *keys]))
    column, row = np.divmod(_with_fill_in(links, edges) if chained else links, 2**32)
    border = fixed + 1
    all_dense = columns * (size + 1) ** 2 / _DENSE_SPEEDUP + _listed_cost(column[row < columns], size + 1)
    if all_dense < columns * border**2 / _DENSE_SPEEDUP + _listed_cost(column, border):
        column, row = column[row < columns], row[row < columns]
        border = size + 1

    link, partner, first_update = _pairs(column)
    first_link = np.searchsorted(column, edges)
    bundled = _bundled(column, row, edges[1] if staged else 0)
    first_link[0] = bundled
    stages = np.column_stack([edges, first_link, first_update[first_link]])
    links_at = columns * (1 + -(-border // TILE) * TILE)
    width = padded(size + 1 + -border % TILE)
    pattern = Pattern(
        staged=columns,
        size=size,
        border=border,
        width=width,
        links_at=links_at,
        corner_at=links_at + padded(len(column)),
        bundles=np.empty((0, 2), np.int64),
        stages=stages,
        column=column.astype(np.uint32),
        row=row.astype(np.uint32),
        updates=np.empty((0, 3), np.uint32),
    )
    updates = np.column_stack(
        [links_at + link, links_at + partner, positions(pattern, row[link], row[partner])]
    )
    bundles = np.column_stack([row[:bundled:WIDTH], updates[:bundled:WIDTH, 2]])
    return pattern._replace(bundles=bundles, updates=updates.astype(np.uint32)), placed


def _in_bundles(inner: Varying, outer: Varying) -> Ints:
    """Order the inner levels, with those first that fill blocks with others of their outer level.

    The outer levels take turns, since a sum that gains two terms in turn makes the second wait.
    """
    parent = np.zeros(inner.levels, dtype=np.int64)
    parent[inner.level] = outer.level
    order, sizes = np.argsort(parent, kind="stable"), np.bincount(parent)
    turn = (np.arange(inner.levels) - np.repeat(sizes.cumsum() - sizes, sizes)) // WIDTH
    turn[turn == np.repeat(sizes // WIDTH, sizes)] = inner.levels
    return order[np.argsort(turn, kind="stable")]


def _bundled(column: Ints, row: Ints, most: int) -> int:
    """Return how many of the first links make up bundles."""
    links = np.bincount(column, minlength=most)[: min(most, len(row)) // WIDTH * WIDTH].reshape(-1, WIDTH)
    rows = row[: links.size].reshape(links.shape)
    return WIDTH * int(np.logical_and.accumulate(((links == 1) & (rows == rows[:, :1])).all(axis=1)).sum())


def _stages(varying: Varying) -> list[Ints]:
    """Return the levels in each of a coefficient's stages. Only a serial one has several."""
    if not varying.serial:
        return [np.arange(varying.levels)]
    order, gaps = varying.serial.chained()
    numbers = np.arange(len(order))
    rank = numbers - np.maximum.accumulate(numbers * (gaps == 0)) + 1
    return [order[rank & -rank == power] for power in np.unique(rank & -rank)]


def _pairs(column: Ints) -> tuple[Ints, Ints, Ints]:
    """Pair each link with itself and with those before it in its column.

    Return the two links of every pair, and where each link's pairs start.
    """
    partners = np.arange(len(column)) - np.searchsorted(column, column) + 1
    starts = np.append(0, np.cumsum(partners))
    link = np.repeat(np.arange(len(column)), partners)
    return link, link - (np.arange(len(link)) - starts[link]), starts


def _with_fill_in(links: Ints, edges: list[int]) -> Ints:
    """Return the links with those that elimination adds. Terms that are only nested add none."""
    done = []
    for end in edges[1:]:
        own, links = np.split(links, [np.searchsorted(links, end * 2**32)])
        column, row = np.divmod(own, 2**32)
        link, partner, _ = _pairs(column)
        links = np.union1d(
            links, _key(row[partner], row[link])[(partner < link) & (row[partner] < edges[-1])]
        )
        done.append(own)
    return np.concatenate(done)


def _key(column: Ints, row: Ints) -> Ints:
    """Pack each column and row into one number, which sorts by column and then by row."""
    return column.astype(np.int64) * 2**32 + row


def _is_nested(inner: Varying, outer: Varying) -> bool:
    """Return whether each inner level, or series, lies in one outer level.

    Different parts count as nested.
    """
    unit = inner.serial.series[inner.level] if inner.serial else inner.level
    parent = np.zeros(inner.levels, dtype=np.int64)
    parent[unit] = outer.level
    return inner.part != outer.part or bool((parent[unit] == outer.level).all())


def _listed_cost(column: Ints, border: int) -> int:
    """Return twice the number of products that the links of these columns take part in."""
    return int(np.square(np.bincount(column)).sum()) + 2 * border * len(column)
