"""Measure how often an interval rules out a null value, and how far such a result can be trusted.

The errors of sign and size are those of Gelman and Carlin, "Beyond power calculations" (2014).
"""

from collections.abc import Iterator
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from countlab.data import Floats
from countlab.measures.monte_carlo import Measure, ratio_of, share_of
from countlab.measures.quantities import Side

SIDES = get_args(Side)
_ROUNDING = 1e-12


class Null(NamedTuple):
    """A test rules out the value `against` if an interval lies on this `side`. NaN means no test."""

    against: float = 0.0
    side: str = "both"


ZERO_EFFECT = Null()


def is_significant(lower: ArrayLike, upper: ArrayLike, null: Null) -> Floats:
    """Return which intervals rule out the null value. None does where an end or that value is NaN."""
    above, below = np.greater(lower, null.against), np.less(upper, null.against)
    return np.asarray({"above": above, "below": below, "both": above | below}[null.side])


def is_null(truth: ArrayLike, null: Null) -> Floats:
    """Return where a significant result is false: the truth is the null value, or on the side not tested."""
    effect = _effect(truth, null)
    return np.asarray({"above": effect <= 0, "below": effect >= 0, "both": effect == 0}[null.side])


def _effect(truth: ArrayLike, null: Null) -> Floats:
    """Return the truth less the null value, with a mere rounding error taken as 0."""
    effect = np.subtract(truth, null.against)
    return np.where(np.abs(effect) <= _ROUNDING * max(1, abs(null.against)), 0, effect)


def significance(truth: Floats, mean: Floats, lower: Floats, upper: Floats, null: Null) -> Iterator[Measure]:
    """Yield the power, the share of wrong signs and the exaggeration, from (replicate, unit) arrays.

    The last two need a real effect, and two significant fits. Their `n` counts only those fits.
    """
    if np.isnan(null.against):
        return
    significant = is_significant(lower, upper, null)
    yield share_of("power", significant)
    effect = _effect(truth, null)
    detected = significant & (effect != 0)
    if detected.any(axis=1).sum() < 2 or is_null(truth, null).all():
        return

    def total(values: Floats) -> Floats:
        return np.where(detected, values, 0).sum(axis=1)[detected.any(axis=1)]

    yield ratio_of("wrong_sign", total((lower > null.against) != (effect > 0)), total(detected), ddof=0)
    # A ratio of means: where the truth varies and can be near the null, a mean of ratios has no limit.
    yield ratio_of("exaggeration", total(np.abs(mean - null.against)), total(np.abs(effect)))
