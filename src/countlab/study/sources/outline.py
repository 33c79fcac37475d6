"""One data set in outline: its units, their times, which rows are seen, and which of them are treated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countlab.data import Design, Floats, Ints
from countlab.fits.labels import mentions
from countlab.formula.columns import ModelFrame


class Outline(NamedTuple):
    """The arrays are (unit, time). Without a second factor, a unit's rows stand for its times."""

    unit: str
    time: str | None
    coef: str | None
    """The coefficient whose column tells the treated rows from the others."""
    rows: Ints
    treated: Floats


def two_valued(design: Design, wanted: Sequence[str]) -> list[int]:
    """The fixed columns that have two values. Those that a `wanted` label names come first."""
    low, high = design.X.min(axis=0), design.X.max(axis=0)
    found = np.flatnonzero((low < high) & ((low == design.X) | (high == design.X)).all(axis=0)).tolist()
    inside = [label.partition("[")[2][:-1] for label in wanted]

    def rank(k: int) -> tuple[bool, bool, int]:
        coef = design.coefs[k]
        return coef not in inside, not any(mentions(coef, each) for each in inside if each), -coef.count(":")

    return sorted(found, key=rank)


def main_factors(design: Design, factors: Sequence[str]) -> list[str]:
    """The groupings first, and then the factors with most levels."""
    rows, grouped = (
        ModelFrame(design.columns, design.rows),
        [term.factor.split(":")[0] for term in design.terms],
    )
    names = [name for name in dict.fromkeys([*factors, *grouped]) if rows.has(name)]
    return sorted(names, key=lambda name: (name not in grouped[:1], -len(rows.categories(name).levels)))


def outline(design: Design, factors: Sequence[str], wanted: Sequence[str]) -> Outline | None:
    """None for a design without factors."""
    if not design.rows or not (names := main_factors(design, factors)):
        return None
    rows = ModelFrame(design.columns, design.rows)
    unit = rows.categories(names[0]).codes
    if len(names) > 1:
        time = rows.categories(names[1]).codes
    else:
        order, time = np.argsort(unit, kind="stable"), np.empty(design.rows, dtype=np.int64)
        time[order] = np.arange(design.rows) - np.searchsorted(unit[order], unit[order])
    if (unit.max() + 1) * (time.max() + 1) > 10**7:
        return None
    cell, shape = unit * (time.max() + 1) + time, (unit.max() + 1, time.max() + 1)
    columns = two_valued(design, wanted)
    on = design.X[:, columns[0]] > design.X[:, columns[0]].min() if columns else np.zeros(design.rows)
    count, treated = (np.bincount(cell, each, shape[0] * shape[1]).reshape(shape) for each in (None, on))
    first = np.where(treated.any(axis=1), (treated > 0).argmax(axis=1), shape[1])
    order = np.lexsort((-count.sum(axis=1) * (len(names) == 1), first))
    coef = design.coefs[columns[0]] if columns else None
    return Outline(
        names[0],
        names[1] if len(names) > 1 else None,
        coef,
        count[order],
        (treated / np.maximum(count, 1))[order],
    )
