"""What came of running any method on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from countlab.data import Floats
from countlab.errors import InputError

if TYPE_CHECKING:  # keeps numba out of the worker process
    from countlab.models.sampling import Draws

POINT_FIELDS = ("estimate", "se", "lower", "upper")
TRIAL_REPLICATES = 10


@dataclass(frozen=True, eq=False)
class Outcome:
    """One of `draws` (chain, draw, ...), `points` (the four `POINT_FIELDS`, ...) and `error` is set."""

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

    @property
    def values(self) -> dict[str, Floats]:
        return self.draws or self.points or {}

    @property
    def leading(self) -> int:
        """How many axes of each of the `values` come before the parameter's own."""
        return 2 if self.draws else 1


def stop_if_hopeless(method: str, outcomes: Sequence[Outcome], replicates: int) -> None:
    """Raise if the method has failed on all its first replicates, of the `replicates` that it is to run."""
    first = outcomes[:TRIAL_REPLICATES]
    if first and len(first) >= min(TRIAL_REPLICATES, replicates) and all(one.error for one in first):
        detail = first[0].traceback.rstrip() or first[0].error
        raise InputError(f"Method '{method}' failed on each of its first {len(first)} replicates:\n{detail}")
