"""These are the keys of a study's `design` block, and of a table."""

import re
from datetime import date
from typing import Annotated, Any

from pydantic import Field, field_validator

from countlab.study.keys.checking import Count, Keys, Number, Whole, evaluate_constant
from countlab.study.keys.covariates import Covariate, Expression

Sizes = Count | Annotated[list[Count], Field(min_length=1)]


class InlineData(Keys):
    """A table written in the study file."""

    values: dict[str, list[Any]]
    """The columns, by name."""
    frequency: list[Whole] | None = None
    """How many times each row occurs."""
    stand_in: str | None = None
    """If these values only stand in for the real data, a sentence that says how."""


class TableSettings(Keys):
    """A user's table, and how to read it."""

    data: str | InlineData | None = None
    """A file (relative to the study file), an rdatasets name such as `MASS::epil`, or inline values."""
    formula: str | None = None
    """Such as `y ~ x1 + offset(log(effort))`."""
    group: str | None = None
    """The column that names each row's group."""
    subgroup: str | None = None
    """The column that names each row's subgroup."""
    weights: str | None = None
    """The column that says how often each row occurred."""
    drop_missing: bool = False
    """Leave out rows with a missing value in a column used."""
    read: dict[str, str | bool | list[str]] = Field(default_factory=dict)
    """Options that settle an ambiguous file, such as `encoding` or `sheet`, and its `missing` codes.
    `as_typed: true` says that labels such as NA and numbers such as -999 are meant as they stand."""


class DesignSettings(TableSettings):
    """The size and covariates of each simulated data set."""

    factors: dict[str, Count | Annotated[list[Any], Field(min_length=1)]] | None = None
    """For a formula model, a row for each combination of these levels: n stands for 1 to n. With `data`,
    how many levels of a column to take."""
    groups: Count | None = None
    """How many groups. With `data`, its groups are thinned or repeated to make this many."""
    subgroups: Sizes | None = None
    """Subgroups in each group: one number, or one for each group."""
    observations: Sizes | Expression | None = None
    """Rows in each combination of the factors, or in each lowest group: one number, one for each, or an
    expression such as `5 + people`."""
    keep: Expression | None = None
    """An expression that is true for the rows that are observed. It may read the counts."""
    redraw: Expression | None = None
    """Draw a data set again if this is true, as in `sum(y) <= 2`. It reads the columns and the counts through
    `sum`, `mean`, `min` and `max`."""
    copula: str | None = None
    """A standard normal column z. Each count is then the quantile of its distribution at Phi(z)."""
    coefficients: Count | None = None
    """How many, the intercept included. Default: as the truth needs, or 2 under `truth: prior`."""
    covariates: dict[str, Covariate] | None = None
    """Columns by name, each drawn or worked out from others. For a model with fixed levels, the default is
    independent standard normals x1, x2 and so on."""
    correlation: Number | list[list[Number]] = 0.0
    """Of the normal scores behind the covariates: one number for every pair, or a matrix."""
    offset: Covariate | None = None
    """The distribution of the offset, on the log scale."""

    @field_validator("observations", mode="before")
    @classmethod
    def _work_out_size(cls, size: Any) -> Any:
        return evaluate_constant(size)

    @field_validator("factors")
    @classmethod
    def _check_levels(cls, factors: dict[str, Any] | None) -> dict[str, Any] | None:
        listed = {name: levels for name, levels in (factors or {}).items() if isinstance(levels, list)}
        for name, given in listed.items():
            levels = listed[name] = _worked_out(given)
            if not all(isinstance(each, str | int | float | date) and str(each) != "nan" for each in levels):
                raise ValueError(f"the levels of {name} must be numbers or text")
            if not all(type(level) in (int, float) and abs(level) < 2**53 for level in levels):
                listed[name] = [str(level) for level in levels]
            if len(set(listed[name])) < len(levels):
                raise ValueError(f"{name} names a level twice")
        return factors and factors | listed

    @field_validator("offset")
    @classmethod
    def _check_offset(cls, offset: Covariate | None) -> Covariate | None:
        if offset and offset.distribution == "categorical":
            raise ValueError("must be a number for each row, so it cannot be categorical")
        return offset

    @property
    def drawn(self) -> dict[str, Covariate]:
        """Return the covariates and the offset, by the names of their columns."""
        return (self.covariates or {}) | ({"offset": self.offset} if self.offset else {})

    def key_of(self, column: str) -> str:
        """Return the key that describes one of the `drawn` columns."""
        return f"design.covariates.{column}" if column in (self.covariates or ()) else "design.offset"


def _worked_out(levels: list[Any]) -> list[Any]:
    """Return levels such as [0, 1/2, log(3)] as numbers.

    Labels such as 1-2 and 2019/20 look like arithmetic too. So there must be no such range, and either a call
    of a function or a plain number.
    """
    numbers = list(map(evaluate_constant, levels))
    texts = [level for level in levels if isinstance(level, str)]
    are_labels = any(re.fullmatch(r"[\d.\s]+(-[\d.\s]+)*|TRUE|FALSE", text) for text in texts)
    has_number = len(texts) < len(levels) or any("(" in text for text in texts)
    are_numbers = all(type(each) in (int, float) for each in numbers)
    return numbers if are_numbers and has_number and not are_labels else levels
