"""A data set as a data frame."""

from typing import Any

import numpy as np
import pandas as pd

from countlab.data import CountData, Design

INTERCEPT = "Intercept"


def to_frame(data: CountData) -> pd.DataFrame:
    """Columns `y`, one for each coefficient but the intercept, and any of `offset`, `group`, `subgroup`."""
    return pd.DataFrame({"y": data.y, **design_columns(data.design)})


def design_columns(design: Design) -> dict[str, Any]:
    columns: dict[str, Any] = {
        name: design.X[:, k] for k, name in enumerate(design.coefs) if name != INTERCEPT
    }
    if design.offset.any():
        columns["offset"] = design.offset
    if design.group is not None:
        columns["group"] = np.array(design.groups, dtype=object)[design.group]
    if design.subgroup is not None:
        parents = [design.groups[k] for k in design.group_of_subgroup]
        own = [label.removeprefix(f"{up}/") for label, up in zip(design.subgroups, parents, strict=True)]
        columns["subgroup"] = np.array(own, dtype=object)[design.subgroup]
    return columns
