"""The same table in any order of its rows can be put in one order, which its contents settle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Categories, CountData, Design, GroupTerm, Ints


def in_standard_order(data: CountData) -> tuple[CountData, Ints]:
    """Sort the rows by their counts and columns, and the groups by their first rows. Return the order too."""
    order = standard_order(data)
    return CountData(data.y[order], _groups_by_first_row(data.design.take(order))), order


def standard_order(data: CountData) -> Ints:
    """Return the order that sorts the rows by their counts and columns."""
    keys = [each for each in (data.design.frequencies, data.design.trials) if each is not None]
    for _, column in sorted(data.design.columns.items()):
        if isinstance(column, Categories):
            keys.append(np.argsort(np.argsort(column.levels))[column.codes])
        else:
            keys.append(column)
    return np.lexsort([*keys, data.y])


def _groups_by_first_row(design: Design) -> Design:
    changes: dict[str, Any] = {"terms": tuple(map(_levels_by_first_row, design.terms))}
    if design.zero:
        changes["zero"] = _groups_by_first_row(design.zero)
    for tier in ("group", "subgroup"):
        if (positions := getattr(design, tier)) is not None:
            changes[tier], old = pd.factorize(positions)
            changes[f"{tier}s"] = tuple(getattr(design, f"{tier}s")[k] for k in old)
    return replace(design, **changes)


def _levels_by_first_row(term: GroupTerm) -> GroupTerm:
    index, old = pd.factorize(term.index)
    serial = term.serial
    if serial:
        serial = serial._replace(series=pd.factorize(serial.series[old])[0], times=serial.times[old])
    return replace(term, index=index, levels=tuple(term.levels[k] for k in old), serial=serial)
