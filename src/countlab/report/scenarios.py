"""A reader knows scenarios by the settings that differ between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from countlab.models.prior_families import with_words
from countlab.report import words
from countlab.report.numbers import setting

MANY_CASES = 12
"""Of more cases than this, a finding gives the usual one before the worst."""
_LARGE_GRID = 120


@dataclass(frozen=True, eq=False)
class Scenarios:
    """`factors` has a row for each scenario ID, in nested-loop order, and a column a varied setting."""

    factors: pd.DataFrame
    distinct: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """These are each method's scenarios, less those that repeat the results of an earlier one."""

    @classmethod
    def of(cls, table: pd.DataFrame, keys: Sequence[str]) -> "Scenarios":
        """Take the scenarios from any table with a `scenario` column and the grid's `keys`."""
        rows = table.drop_duplicates("scenario").set_index("scenario").rename_axis(None)
        factors = pd.DataFrame({key: _as_factor(_worded(key, rows[key])) for key in keys}, index=rows.index)
        factors = factors[[key for key in keys if factors[key].nunique() > 1]]
        if len(factors) > 1 and (factors.columns.empty or factors.duplicated().any()):
            factors["scenario"] = _as_factor(rows.index.to_series())
        return cls(factors.sort_values(list(factors.columns)))

    def among(self, table: pd.DataFrame) -> "Scenarios":
        """Return only the scenarios that have rows in a table."""
        factors = self.factors[self.factors.index.isin(table["scenario"])]
        return Scenarios(
            factors.assign(**{key: each.cat.remove_unused_categories() for key, each in factors.items()})
        )

    def seen_by(self, method: str) -> "Scenarios":
        """Return a method's distinct scenarios, with only the settings that tell those apart."""
        factors = self.factors.loc[list(self.distinct.get(method, self.ids))]
        if len(factors) == len(self):
            return self
        return Scenarios(factors[[key for key in factors if factors[key].nunique() > 1]])

    def without_repeats(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of each method's distinct scenarios."""
        pairs = [(method, scenario) for method, ids in self.distinct.items() for scenario in ids]
        return table[pd.MultiIndex.from_frame(table[["method", "scenario"]]).isin(pairs)]

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def ids(self) -> list[str]:
        return list(self.factors.index)

    @property
    def keys(self) -> list[str]:
        return list(self.factors.columns)

    @property
    def is_large(self) -> bool:
        """Say whether the scenarios are too many to show one by one, and can be summarised by each key."""
        return len(self) > _LARGE_GRID and len(self.keys) > 1

    def name(self, key: str) -> str:
        return words.of_key(key)

    def values(self, scenario: str, keys: Sequence[str] | None = None) -> list[str]:
        return [self.factors.at[scenario, key] for key in (self.keys if keys is None else keys)]

    def label(self, scenario: str, keys: Sequence[str] | None = None) -> str:
        """Return a label such as `groups = 10, alpha = 2`, which is empty if there is one scenario."""
        shown = self.keys if keys is None else keys
        return ", ".join(f"{self.name(key)} = {self.factors.at[scenario, key]}" for key in shown)

    def at(self, scenario: str) -> str:
        """Return the label as a phrase to end a sentence with."""
        return f" at {self.label(scenario)}" if self.keys else ""


def _worded(key: str, column: pd.Series) -> pd.Series:
    """Return a setting's values, with whole priors in words."""
    return column.map(with_words) if "priors" in key.split(".") else column


def _as_factor(column: pd.Series) -> pd.Categorical:
    """Return values as text, ordered as numbers if they all are, and otherwise as they first come."""
    absent = "not set" if str(column.name).startswith("truth.such_that[") else "default"
    text = pd.Series([absent if pd.isna(v) is True else setting(v) for v in column], dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    order = text[numbers.sort_values().index] if numbers.notna().all() else text
    return pd.Categorical(text, categories=order.unique(), ordered=True)
