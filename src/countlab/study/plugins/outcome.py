"""What came of running any method on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite, isnan
from typing import TYPE_CHECKING

from countlab.data import Floats
from countlab.errors import InputError

if TYPE_CHECKING:  # keeps numba out of the worker process
    from countlab.models.sampling import Draws

POINT_FIELDS = ("estimate", "se", "lower", "upper", "p_value")
TRIAL_REPLICATES = 10
IGNORED = "countlab ignores"
"""How the warning of a returned key that means nothing here begins."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One of `draws` (chain, draw, ...), `points` (`POINT_FIELDS`, ...) and `error` is set.

    After those fields, `points` may have the lower and the upper end of each further interval.
    """

    draws: dict[str, Floats] | None = None
    points: dict[str, Floats] | None = None
    error: str | None = None
    traceback: str = ""
    warnings: tuple[str, ...] = ()
    cpu_seconds: float = 0.0
    labels: dict[str, list[str]] = field(default_factory=dict)
    """For the draws of each vector that came with text labels."""
    chains: "Draws | None" = None
    """All that a sampler gave."""
    tests: dict[str, float] = field(default_factory=dict)
    """p-values, by labels such as `test[treated]`."""
    root: dict[str, Floats] | None = None
    """For some `points`, rows (error, ...) whose products add up to their covariance."""
    df: dict[str, Floats] | None = None
    """For the same, their degrees of freedom, with a first axis of one."""
    facts: dict[str, float] = field(default_factory=dict)
    """Any of `loglik`, `aic` and `singular`."""
    problem: str = ""
    """Why a fit that gave `points` counts as unconverged."""
    versions: dict[str, str] = field(default_factory=dict)
    """Those of R and its packages."""

    @property
    def values(self) -> dict[str, Floats]:
        return self.draws or self.points or {}

    @property
    def leading(self) -> int:
        """How many axes of each of the `values` come before the parameter's own."""
        return 2 if self.draws else 1


def with_t_intervals(outcome: Outcome, interval: float) -> Outcome:
    """A function's scalar that has degrees of freedom, and no interval of its own, gets Student's."""
    for name, df in (outcome.df or {}).items():
        if outcome.points and isfinite(df[0]) and isnan((point := outcome.points[name])[2]):
            from scipy.special import stdtrit  # slow to import

            margin = stdtrit(df[0], (1 + interval) / 2) * point[1]
            point[2:4] = point[0] - margin, point[0] + margin
    return outcome


def stop_if_hopeless(method: str, outcomes: Sequence[Outcome], replicates: int) -> None:
    """Raise if the method has failed on all its first replicates, of the `replicates` that it is to run."""
    first = outcomes[:TRIAL_REPLICATES]
    if first and len(first) >= min(TRIAL_REPLICATES, replicates) and all(one.error for one in first):
        detail = first[0].traceback.rstrip() or first[0].error
        raise InputError(f"Method '{method}' failed on each of its first {len(first)} replicates:\n{detail}")
