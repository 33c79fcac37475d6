"""A search gives no answer if its test is too bold, or if its fits contradict its curve.

The tables withhold such an answer, and the report says why. Both ask the functions here.
"""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc, stdtr

from countlab.measures.monte_carlo import share_interval
from countlab.measures.significance import Null, is_null
from countlab.study.manifest import Scenario

TOO_BOLD = 1.5
"""A test is too bold if its false positives are clearly over this many times the nominal rate."""
_CLEAR_FALL = 4.5  # This is in standard errors.
_CONTRADICTING_TAIL = 1e-4


class FalsePositives(NamedTuple):
    """This is a test's false-positive rate, with its 95% Monte Carlo interval and its nominal rate."""

    rate: float
    lower: float
    upper: float
    nominal: float

    @classmethod
    def of(cls, rate: float, mcse: float, scenario: Scenario, label: str) -> "FalsePositives":
        """Describe the rate of the test of `label`, as it was found in a scenario without the effect."""
        lower, upper = share_interval(rate, mcse, scenario.replicates)
        return cls(rate, float(lower), float(upper), nominal_rate(scenario, label))

    @property
    def is_too_bold(self) -> bool:
        return self.lower > TOO_BOLD * self.nominal


def nominal_rate(scenario: Scenario, label: str) -> float:
    """Return the level of a test. One end of a 95% interval is a test at 2.5%."""
    is_two_sided = scenario.tests.get(label, {}).get("side", "both") == "both"
    rate = round(1 - scenario.levels[0], 10)
    return rate if is_two_sided else rate / 2


def effect_left(search: Mapping[str, Any], scenario: Scenario, truths: ArrayLike) -> float | None:
    """Return the mean of a method's `truths` in the `scenario` of a null check, if none of them is null.

    An averaged truth keeps an effect that acts through the zero part, a varying slope or a confounder.
    At a margin, the error of that averaging could put the truth on either side, so nothing is returned.
    """
    known = np.asarray(truths, dtype=float)
    known = known[np.isfinite(known)]
    null = Null(**scenario.tests.get(search["parameter"], {"against": 0}))
    if any(search["null"].values()) or not known.size or is_null(known, null).any():
        return None
    return float(known.mean())


def contradicted_point(search: Mapping[str, Any], points: pd.DataFrame, curve: pd.DataFrame) -> Any:
    """Return the row of `points` that lies furthest from the curve's band, if chance cannot explain it.

    Otherwise return None. The tables are a search's rows of `solution_points` and `solution_curves`.
    """
    is_power = search["measure"] == "power"
    points = points[np.isfinite(points["estimate"].astype(float))]
    if not is_power:
        points = points[points["n"] > points["failed"]]  # The curve was fitted to these alone.
    curve = curve.dropna(subset=["estimate", "lower", "upper"]).sort_values("value")
    if points.empty or curve.empty:
        return None
    lower, upper = (np.interp(points["value"], curve["value"], curve[end]) for end in ("lower", "upper"))
    seen, fits = points["estimate"].to_numpy(float), points["n"].to_numpy(int)
    if is_power:
        hits = np.rint(seen * fits)
        too_few = bdtr(hits, fits, np.minimum(lower, 0.95))
        too_many = bdtrc(hits - 1, fits, np.maximum(upper, 0.05))
        tails = np.minimum(too_few, too_many)
        order = np.argsort(points["value"].to_numpy())
        if search["span"]["from_high"] or curve["estimate"].iloc[-1] < curve["estimate"].iloc[0]:
            order = order[::-1]
        if _falls_at_the_end(hits[order], fits[order]):  # A curve that is made to rise can hide that.
            tails[order[-1]] = 0
    else:
        gaps = np.maximum(0.9 * lower - seen, seen - 1.1 * upper)
        errors = np.maximum(points["mcse"].to_numpy(float), 1e-12)
        tails = np.nan_to_num(stdtr(fits - 1, -gaps / errors), nan=1)
    return points.iloc[tails.argmin()] if tails.min() <= _CONTRADICTING_TAIL else None


def _falls_at_the_end(hits: np.ndarray, fits: np.ndarray) -> bool:
    """Say whether some run of points has clearly more power than all that follow it."""
    for start, split in combinations(range(len(hits)), 2):
        hits_before, fits_before = hits[start:split].sum(), fits[start:split].sum()
        hits_after, fits_after = hits[split:].sum(), fits[split:].sum()
        pooled = (hits_before + hits_after) / (fits_before + fits_after)
        error = math.sqrt(pooled * (1 - pooled) * (1 / fits_before + 1 / fits_after))
        if hits_before / fits_before - hits_after / fits_after > _CLEAR_FALL * error:
            return True
    return False
