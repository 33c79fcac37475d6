"""A data set as plain arrays: what tables are read into and what models work on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the dtype in most operations, so these two only tell the reader.
Floats = NDArray[Any]
Ints = NDArray[Any]
Values = dict[str, Any]
"""Numbers and arrays by name: one draw of some parameters, or a model's prior settings."""

MAX_COEFFICIENTS = 100
MAX_COUNT = 10**9
"""Past this, rounding error in a log likelihood starts to matter to a sampler."""


@dataclass(frozen=True, eq=False)
class Design:
    """All of a data set but its counts. Rows may come in any order.

    `group` and `subgroup` give each row's position in `groups` and `subgroups`, and are None for
    a model without that level. Every label has at least one row. A subgroup lies in one group.
    """

    X: Floats
    offset: Floats
    coefs: tuple[str, ...]
    group: Ints | None = None
    groups: tuple[str, ...] = ()
    subgroup: Ints | None = None
    subgroups: tuple[str, ...] = ()

    @property
    def rows(self) -> int:
        return len(self.X)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that a parameter can have."""
        return {dim: len(labels) for dim, labels in self.coords.items()}

    @property
    def coords(self) -> dict[str, tuple[str, ...] | range]:
        """The labels of each dimension that a parameter can have."""
        return {
            "coef": self.coefs,
            "coef2": self.coefs,
            "group": self.groups,
            "subgroup": self.subgroups,
            "obs": range(self.rows),
        }

    @property
    def group_of_subgroup(self) -> Ints:
        assert self.group is not None
        parent = np.zeros(len(self.subgroups), dtype=np.int64)
        parent[self.subgroup] = self.group
        return parent


@dataclass(frozen=True, eq=False)
class CountData:
    y: Ints
    design: Design
