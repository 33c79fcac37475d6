"""What came of running a user's function on one data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from countlab.data import Floats
from countlab.errors import InputError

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


def stop_if_hopeless(method: str, outcomes: Sequence[Outcome], replicates: int) -> None:
    """Raise if the method has failed on all its first replicates, of the `replicates` that it is to run."""
    first = outcomes[:TRIAL_REPLICATES]
    if first and len(first) >= min(TRIAL_REPLICATES, replicates) and all(one.error for one in first):
        detail = first[0].traceback.rstrip() or first[0].error
        raise InputError(f"Method '{method}' failed on each of its first {len(first)} replicates:\n{detail}")
