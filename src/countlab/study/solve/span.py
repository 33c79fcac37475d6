"""These functions choose the values that a search tries in each round, and how many fits each gets."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from countlab.data import Floats


class _Schedule(NamedTuple):
    """A search starts with so many fits, and each round multiplies their total by `growth`."""

    first_fits: int
    growth: float


# The rounds do not depend on the budget, but for the last. So a larger budget reuses every fit.
_USUAL_SCHEDULE = _Schedule(160, 2.5)
_QUICK_SCHEDULE = _Schedule(640, 4)  # Quick fits cost less than the launch of a round.
_FIRST_VALUES = 8
_MOST_CANDIDATES = 4000
_SAME = 0.04  # Values whose positions are this close tell the same.
NEAR = 1 / 3
"""A value is near the answer if it has this share of the fits of the value that has most."""


@dataclass(frozen=True)
class Span:
    """These are the values that a search may give. `step` lies between sizes, and is 0 for any other key.

    The least favourable end is `low`, or else `high` if `from_high`. With `may_turn` the fits decide. `gap`
    is how far that end lies from a size or an effect of nothing. `quick` fits take fewer rounds.
    """

    low: float
    high: float
    step: int = 0
    gap: float = 0.0
    from_high: bool = False
    may_turn: bool = False
    quick: bool = False

    @cached_property
    def candidates(self) -> Floats:
        """Return the round numbers in the span, from the least favourable."""
        if self.step:
            first, last = math.ceil(self.low / self.step), math.floor(self.high / self.step)
            spread = np.rint(np.geomspace(first, last, _MOST_CANDIDATES))
            every = np.arange(first, last + 1.0) if last - first < _MOST_CANDIDATES else np.unique(spread)
            return self.step * every
        decimals = math.ceil(math.log10(_MOST_CANDIDATES / 4 / (self.high - self.low)))
        within = np.round(np.arange(self.low, self.high, 10.0**-decimals / 2), decimals) + 0.0
        rising = np.unique([self.low, *within[(within > self.low) & (within < self.high)], self.high])
        return rising[::-1] if self.from_high else rising

    def positions(self, values: Floats) -> Floats:
        """Return each value's position on the curve: the log of a size, or twice the log of an effect."""
        if self.step:
            return np.log(values)
        return 2 * np.log(np.abs(values - (self.high if self.from_high else self.low)) + self.gap)


def first_round(span: Span, budget: int) -> dict[float, int]:
    """Return the number of fits at each value of the first round, which covers the whole span."""
    fits = _fits_after(0, budget, span)
    first, last = span.positions(span.candidates[[0, -1]])
    wanted = np.linspace(first, last, max(2, min(_FIRST_VALUES, fits // 2)))
    inner = [_round_value(span, position, (wanted[1] - wanted[0]) / 4, {}) for position in wanted[1:-1]]
    return _share(fits, [span.candidates[0], *inner, span.candidates[-1]])


def next_round(
    span: Span, done: Mapping[float, int], to_try: Sequence[Sequence[float]], budget: int
) -> dict[float, int]:
    """Return the fits by value after one more round. `to_try` lists values for each open question."""
    total = sum(done.values())
    grown = Counter(done)
    wanted = []
    for values in to_try:
        positions = span.positions(np.array(values))
        reach = min(_SAME, float(np.ptp(positions)) / 4)
        wanted += [_round_value(span, position, reach, done) for position in positions]
    if wanted:
        grown.update(_share(_fits_after(total, budget, span) - total, sorted(wanted)))
    return dict(sorted(grown.items()))


def null_fits(budget: int) -> int:
    """Return how many fits check an answer's false-positive rate."""
    return max(budget // 5, min(budget, 1000))


def most_rounds(span: Span, budget: int) -> int:
    """Return how many rounds spend the whole budget, the first one included."""
    total = rounds = 0
    while total < budget:
        total = _fits_after(total, budget, span)
        rounds += 1
    return rounds


def _fits_after(done: int, budget: int, span: Span) -> int:
    """Return the total number of fits after one more round."""
    schedule = _QUICK_SCHEDULE if span.quick else _USUAL_SCHEDULE
    if done:
        return min(round(done * schedule.growth), budget)
    return min(schedule.first_fits, max(budget // 4, 2 * _FIRST_VALUES), budget)


def _round_value(span: Span, position: float, reach: float, tried: Mapping[float, int]) -> float:
    """Return a value within reach of a position: one already tried, or else one with few digits."""
    distances = np.abs(span.positions(span.candidates) - position)
    near = np.flatnonzero(distances <= max(reach, distances.min()))

    def preference(k: int) -> tuple[bool, int, float]:
        value = span.candidates[k]
        return value not in tried, len(np.format_float_scientific(value).partition("e")[0]), distances[k]

    return span.candidates[min(near.tolist(), key=preference)]


def _share(fits: int, values: Sequence[float]) -> dict[float, int]:
    """Share some fits evenly among the values. A value that is listed twice gets two shares."""
    shares: dict[float, int] = Counter()
    for k, value in enumerate(values):
        shares[float(value)] += len(range(k, fits, len(values)))
    return {value: count for value, count in sorted(shares.items()) if count}
