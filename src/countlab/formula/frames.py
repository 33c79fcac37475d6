"""Turn a data set into a data frame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import Categories, CountData
from countlab.formula.columns import Columns, is_logical, labels_key
from countlab.formula.suspects import has_suspects

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "Intercept"

_RESERVED = ("y", "offset", "group", "subgroup")


def to_frame(data: CountData, named: bool | None = None) -> "pd.DataFrame":
    """Return a data set as a data frame.

    It has `y`, a column for each coefficient but the intercept, and any of `offset`, `group` and
    `subgroup`.

    With `named`, which suits a formula model, it has the counts and what the formulas read, by their names.
    A frame whose values could be taken for slips is marked `as_typed`, so that `fit` does not refuse it.
    """
    import pandas as pd  # This is slow to import, and most jobs do without.

    design = data.design
    if named or design.factors is not None or (named is None and (design.terms or len(design.parts) > 1)):
        hidden = {design.response, *map(labels_key, design.columns)}
        shown = {name: _frame_column(design.columns, name) for name in design.columns if name not in hidden}
        frame = pd.DataFrame({design.response: data.y, **shown})
        checked = list(design.columns.values())
    else:
        frame = pd.DataFrame(_matrix_columns(data))
        checked = [*design.X.T]
        for codes, labels in ((design.group, design.groups), (design.subgroup, design.subgroups)):
            if codes is not None:
                checked.append(Categories(codes, list(labels)))
    if design.rows and any(map(has_suspects, checked)):
        frame.attrs["as_typed"] = True
    return frame


def _matrix_columns(data: CountData) -> dict[str, Any]:
    """Return the counts, the columns of the design matrix, and any offset, group and subgroup."""
    design = data.design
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
    return columns


def _frame_column(columns: Columns, name: str) -> Any:
    """Return labels as a categorical, which keeps the baseline first, and whole numbers as integers."""
    import pandas as pd

    column = columns[name]
    if isinstance(column, Categories):
        return pd.Categorical.from_codes(column.codes, pd.Index(column.levels))
    if is_logical(columns, name):
        return column.astype(bool)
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
