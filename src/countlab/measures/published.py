"""Whether a paper's simulation results and ours differ by more than both Monte Carlo errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countlab.measures.performance import SHARES

FALSE_ALARM = 0.01
"""The most that a right study risks, over all its figures together."""
_KEYS = ["scenario", "method", "parameter", "measure"]


def judge(figures: Sequence[Mapping[str, Any]], performance: pd.DataFrame) -> pd.DataFrame:
    """A figure that the study could not measure differs, and has no estimate."""
    given = pd.DataFrame(figures).rename(
        columns={"value": "published", "n": "published_n", "mcse": "published_mcse"}
    )
    table = given.merge(performance[[*_KEYS, "estimate", "mcse", "n"]], on=_KEYS, how="left")
    numbers = table.drop(columns=[*_KEYS, "source"]).astype(float)
    z, p_value = np.transpose(
        [_compared(row, measure) for row, measure in zip(numbers.itertuples(), table["measure"], strict=True)]
    )
    verdict = np.where(p_value >= FALSE_ALARM / len(table), "agrees", "differs")
    columns = [*_KEYS, "published", "estimate", "z", "verdict", "mcse", "source"]
    return table.assign(z=z, verdict=verdict)[columns]


def _compared(row: Any, measure: str) -> tuple[float, float]:
    """z, and the p-value once the published figure has moved towards ours by its rounding and tolerance."""
    gap = row.estimate - row.published
    if np.isnan(gap) or not row.n:
        return np.nan, np.nan
    nearest = row.published + np.clip(gap, *np.array([-1, 1]) * (row.rounding + np.nan_to_num(row.tolerance)))
    if measure in SHARES:
        spread = row.published * (1 - row.published)
        theirs = row.published_n
        if np.isnan(theirs):
            theirs = (
                spread / row.published_mcse**2 if spread and row.published_mcse else 1e9 if spread else row.n
            )
        pooled = (row.estimate * row.n + row.published * theirs) / (row.n + theirs)
        error = np.sqrt(pooled * (1 - pooled) * (1 / row.n + 1 / theirs))
        # Fisher's exact test, since a share near 0 or 1 is far from normal.
        ours, n, theirs = round(row.estimate * row.n), round(row.n), max(1, round(theirs))
        return gap / error if error else 0.0, _fisher(ours, n, round(nearest * theirs), theirs)
    theirs = (
        row.mcse * np.sqrt(row.n / row.published_n) if np.isnan(row.published_mcse) else row.published_mcse
    )
    if not (error := np.hypot(row.mcse, theirs)):
        return 0.0, float(nearest == row.estimate)
    return gap / error, 2 * special.stdtr(row.n - 1, -abs(row.estimate - nearest) / error)


def _fisher(ours: int, n: int, theirs: int, their_n: int) -> float:
    from scipy.stats import hypergeom  # slow to import, and a report needs only the constant

    shape = n + their_n, ours + theirs, n
    return min(1, 2 * hypergeom.cdf(ours, *shape), 2 * hypergeom.sf(ours - 1, *shape))
