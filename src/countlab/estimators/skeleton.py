"""What a design's group terms alone decide of the compiled likelihood. A study's replicates share it."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from countlab.data import Design, Ints, Serial
from countlab.kernels.lanes import zeros
from countlab.models.mixed.layout import lay_out
from countlab.models.mixed.serial import link_series
from countlab.models.mixed.sparse.pattern import positions


class Skeleton:
    """`columns` has, for each part and varying coefficient, the place in v of each level's effect.

    `entries` has, for each parameter of the group terms, its row and column in C, or -1 for a serial rho.
    """

    def __init__(self, parts: Mapping[str, Design], joint: bool):
        self.pattern, self.columns = pattern, _ = lay_out(parts, 0, joint)
        self.entries: list[tuple[int, int]] = []
        self.firsts: list[int] = []
        """Where each term's entries start."""
        self.is_plain = np.ones(pattern.staged + pattern.size)
        """Which effects have a precision of 1: all but the serial ones."""
        serial: list[tuple[Serial, Ints, int]] = []
        columns, before = [each for part in self.columns.values() for each in part], 0
        for term in (term for part in parts.values() for term in part.terms):
            self.firsts.append(len(self.entries))
            self.entries += [(before + i, before + j) for i in range(len(term.coefs)) for j in range(i + 1)]
            if term.serial:
                self.entries.append((-1, -1))
                self.is_plain[columns[before]] = 0
                serial.append((term.serial, columns[before], self.firsts[-1]))
            before += len(term.coefs)
        self.series, self.identity = link_series(pattern, serial), zeros(pattern.length)
        self.identity[positions(pattern, *[np.flatnonzero(self.is_plain)] * 2)] = 1


def skeleton_of(parts: Mapping[str, Design], joint: bool) -> Skeleton:
    key = [
        (len(t.coefs), len(t.levels), *(a.tobytes() for a in (t.index, *(t.serial or ())[1:])))
        for part in parts.values()
        for t in part.terms
    ]
    kept = _room((joint, *((prefix, len(part.terms)) for prefix, part in parts.items()), *key))
    if not kept:
        kept.append(Skeleton(parts, joint))
    return kept[0]


@lru_cache(4)
def _room(key: tuple) -> list[Skeleton]:
    return []
