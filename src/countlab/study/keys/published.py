"""A study's `published` block gives figures to set beside the results."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from countlab.errors import suggest
from countlab.measures.statistics import STATISTICS, quantile_of
from countlab.study.keys.checking import Keys, Number, Positive

Figures = dict[str, dict[str, Number | list[Number]]]


class Published(Keys):
    """One published table."""

    source: str
    """Who published it, and where."""
    method: str | None = None
    """The method to compare it with. Default: the first for `values`, and a table's column `method`."""
    ess: Positive | None = None
    """The effective sample size of the published run. Default: its figures have no Monte Carlo error."""
    tolerance: Positive | None = None
    """How far apart two right answers may be, in posterior standard deviations."""
    note: str | None = None
    """A remark to print with the table."""
    table: str | None = None
    """A CSV file with a simulation study's figures. It has a column for each key that varies, and `method`,
    `parameter`, `measure`, `value`, and `n` or `mcse` unless it is exact. `tolerance` allows a known gap."""
    values: Figures = Field(default_factory=dict)
    """For one fit: each parameter's figures by statistic: mean, sd, median, a quantile such as
    `2.5%`, rhat_chunked, rhat_as_printed, n_eff, n_eff_chunks (a list) or acceptance."""

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if (self.table is None) != ("values" in self.model_fields_set):
            raise ValueError("must have either `values` or a `table`")
        return self

    @field_validator("values")
    @classmethod
    def _check_statistics(cls, values: Figures) -> Figures:
        for parameter, figures in values.items():
            for name, figure in figures.items():
                if name not in STATISTICS and quantile_of(name) is None:
                    raise ValueError(
                        f"{parameter} has the unknown statistic '{name}'. "
                        f"{suggest(name, [*STATISTICS, '2.5%'])}"
                    )
                if isinstance(figure, list) != (name == "n_eff_chunks") or figure == []:
                    form = "a list of numbers" if name == "n_eff_chunks" else "one number"
                    raise ValueError(f"{name} of {parameter} must be {form}")
        return values
