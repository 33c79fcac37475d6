"""An outline shows one data set's units and times, which rows are seen, and which are treated."""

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
    """This is the coefficient whose column tells the treated rows from the others."""
    rows: Ints
    treated: Floats


def two_valued(design: Design, wanted: Sequence[str]) -> list[int]:
    """Return the fixed columns that have two values, with those that a `wanted` label names first."""
    low, high = design.X.min(axis=0), design.X.max(axis=0)
    found = np.flatnonzero((low < high) & ((low == design.X) | (high == design.X)).all(axis=0)).tolist()
    inside = [label.partition("[")[2][:-1] for label in wanted]

    def rank(k: int) -> tuple[bool, bool, int]:
        coef = design.coefs[k]
        return coef not in inside, not any(mentions(coef, each) for each in inside if each), -coef.count(":")

    return sorted(found, key=rank)


def main_factors(design: Design, factors: Sequence[str]) -> list[str]:
    """Return the factors, with the first grouping first, and then those with most levels."""
    rows = ModelFrame(design.columns, design.rows)
    grouped = [term.factor.split(":")[0] for term in design.terms]
    names = [name for name in dict.fromkeys([*factors, *grouped]) if rows.has(name)]
    return sorted(names, key=lambda name: (name not in grouped[:1], -len(rows.categories(name).levels)))


def outline(design: Design, factors: Sequence[str], wanted: Sequence[str]) -> Outline | None:
    """Return a design's outline, or None if it has no factors or too many cells to draw."""
    if not design.rows or not (names := main_factors(design, factors)):
        return None
    rows = ModelFrame(design.columns, design.rows)
    unit_name = names[0]
    time_name = names[1] if len(names) > 1 else None
    unit = rows.categories(unit_name).codes
    if time_name is not None:
        time = rows.categories(time_name).codes
    else:
        order = np.argsort(unit, kind="stable")
        time = np.empty(design.rows, dtype=np.int64)
        time[order] = np.arange(design.rows) - np.searchsorted(unit[order], unit[order])
    units, times = unit.max() + 1, time.max() + 1
    if units * times > 10**7:
        return None
    cell = unit * times + time
    columns = two_valued(design, wanted)
    is_treated = design.X[:, columns[0]] > design.X[:, columns[0]].min() if columns else np.zeros(design.rows)
    count = np.bincount(cell, minlength=units * times).reshape(units, times)
    treated = np.bincount(cell, is_treated, units * times).reshape(units, times)
    first_treated = np.where(treated.any(axis=1), (treated > 0).argmax(axis=1), times)
    if time_name is None:  # Units that start together are drawn from the largest to the smallest.
        order = np.lexsort((-count.sum(axis=1), first_treated))
    else:
        order = np.argsort(first_treated, kind="stable")
    coef = design.coefs[columns[0]] if columns else None
    return Outline(unit_name, time_name, coef, count[order], (treated / np.maximum(count, 1))[order])
