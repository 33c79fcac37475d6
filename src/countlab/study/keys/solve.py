"""These are the keys of a study's `solve` block."""

from typing import Any

from pydantic import field_validator

from countlab.study.keys.checking import Keys, Number, Positive, Share

_LARGEST_END = 1e12


class Solve(Keys):
    """Find the value of one key that just meets a target of power or of interval width."""

    vary: str
    """The dotted key of a size or an effect, such as `design.factors.site` or `truth.b[treated]`."""
    between: list[Number]
    """The lowest and the highest value to try."""
    parameter: str
    """The scalar or the estimand whose intervals count, or a test such as `test[treated]`."""
    power: Share | None = None
    """The least share of fits that must be significant."""
    width: Positive | None = None
    """The largest mean width of the intervals."""
    null_check: bool | None = None
    """Simulate the answer's design again without the effect, and give no answer if the test is too bold.
    Default: on, wherever it applies."""
    cost: str | None = None
    """What a design costs, such as `500 * site + 20 * rows`. A factor stands for its number of levels."""

    @field_validator("between")
    @classmethod
    def _check_range(cls, ends: list[float]) -> list[float]:
        if len(ends) != 2 or len(set(ends)) != 2:
            raise ValueError("must be two different numbers, such as [4, 200]")
        first, second = ends
        if max(map(abs, ends)) > _LARGEST_END or abs(second - first) < 1 / _LARGEST_END:
            raise ValueError(
                f"must lie within {_LARGEST_END:g} of 0, with ends at least {1 / _LARGEST_END:g} apart"
            )
        if first > second:
            raise ValueError(f"must give the lower end first: [{second:g}, {first:g}]")
        return ends

    @field_validator("power", mode="before")
    @classmethod
    def _refuse_percentage(cls, power: Any) -> Any:
        if isinstance(power, int | float) and 1 < power < 100:
            raise ValueError(f"must be a share, such as {power / 100:g}, not {power:g}")
        return power
