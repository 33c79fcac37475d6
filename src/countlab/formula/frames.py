"""Turn a data set into a data frame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import Categories, CountData
from countlab.formula.columns import Column, labels_key

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "Intercept"

_RESERVED = ("y", "offset", "group", "subgroup")


def to_frame(data: CountData, named: bool | None = None) -> "pd.DataFrame":
    """Return a data set as a data frame.

    It has `y`, a column for each coefficient but the intercept, and any of `offset`, `group` and
    `subgroup`.

    With `named`, which suits a formula model, it has the counts and what the formulas read, by their names.
    """
    import pandas as pd  # slow to import, and most jobs do without

    design = data.design
    if named or (named is None and (design.terms or len(design.parts) > 1)):
        hidden = {design.response, *map(labels_key, design.columns)}
        shown = {name: _frame_column(each) for name, each in design.columns.items() if name not in hidden}
        return pd.DataFrame({design.response: data.y, **shown})
    columns: dict[str, Any] = {"y": data.y}
    columns |= {
        name: design.X[:, k] for k, name in enumerate(column_names(design.coefs)) if name != INTERCEPT
    }
    if design.offset.any():
        columns["offset"] = design.offset
    if design.group is not None:
        columns["group"] = np.array(design.groups, dtype=object)[design.group]
    if design.subgroup is not None:
        parents = [design.groups[k] for k in design.group_of_subgroup]
        inner = [
            label.removeprefix(f"{parent}/") for label, parent in zip(design.subgroups, parents, strict=True)
        ]
        columns["subgroup"] = np.array(inner, dtype=object)[design.subgroup]
    return pd.DataFrame(columns)


def _frame_column(column: Column) -> Any:
    """Return labels as a categorical, which keeps the baseline first, and whole numbers as integers."""
    import pandas as pd

    if isinstance(column, Categories):
        return pd.Categorical.from_codes(column.codes, pd.Index(column.levels))
    whole = (column == np.rint(column)).all() and np.abs(column).max(initial=0) < 2**53
    return column.astype(np.int64) if whole else column


def column_names(coefs: Sequence[str]) -> list[str]:
    """Return each coefficient's column in `to_frame`. A covariate `y` must not take the counts' place."""
    names: list[str] = []
    for k, name in enumerate(coefs):
        while name in (*_RESERVED, *names) or (name != coefs[k] and name in coefs):
            name += "2"
        names.append(name)
    return names
