"""A study's `published` block: figures to set beside the results."""

import re

from pydantic import field_validator

from countlab.errors import suggest
from countlab.study.definition.keys import Keys, Number, Positive

STATISTICS = {
    "mean": "mean",
    "sd": "sd",
    "median": "median",
    "rhat_chunked": "chunked Gelman-Rubin",
    "rhat_as_printed": "Gelman-Rubin as printed",
    "n_eff": "effective size",
    "n_eff_chunks": "effective size by chunk",
    "acceptance": "acceptance rate",
}
"""What can be compared, besides quantiles such as `2.5%`, and its name in a report."""

Figures = dict[str, dict[str, Number | list[Number]]]


def quantile_of(statistic: str) -> float | None:
    """The probability that `median` or `2.5%` stands for."""
    if match := re.fullmatch(r"(\d{1,2}(?:\.\d+)?) ?%", statistic):
        return float(match[1]) / 100
    return 0.5 if statistic == "median" else None


class Published(Keys):
    """One published table."""

    source: str
    """Who published it, and where."""
    method: str | None = None
    """The method to compare it with. Default: the first."""
    ess: Positive | None = None
    """The effective sample size of the published run. Default: its figures have no Monte Carlo error."""
    tolerance: Positive | None = None
    """How far apart two right answers may be, in posterior standard deviations."""
    note: str | None = None
    """A remark to print with the table."""
    values: Figures
    """For each parameter, its figures by statistic: mean, sd, median, a quantile such as `2.5%`,
    rhat_chunked, rhat_as_printed, n_eff, n_eff_chunks (a list) or acceptance."""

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
