"""Judge whether a paper's simulation results and ours differ by more than both Monte Carlo errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countlab.measures.performance import SHARES

FALSE_ALARM = 0.01
"""This bounds the chance that any figure of a right study is said to differ."""
_KEYS = ["scenario", "method", "parameter", "measure"]


def judge(figures: Sequence[Mapping[str, Any]], performance: pd.DataFrame) -> pd.DataFrame:
    """Return each published figure beside ours, with a verdict.

    A figure that the study could not measure differs, and has no estimate.
    """
    given = pd.DataFrame(figures).rename(
        columns={"value": "published", "n": "published_n", "mcse": "published_mcse"}
    )
    table = given.merge(performance[[*_KEYS, "estimate", "mcse", "n"]], on=_KEYS, how="left")
    numbers = table.drop(columns=[*_KEYS, "source"]).astype(float)
    z, p_value = np.transpose(
        [
            _z_and_p_value(row, measure)
            for row, measure in zip(numbers.itertuples(), table["measure"], strict=True)
        ]
    )
    verdict = np.where(p_value >= FALSE_ALARM / len(table), "agrees", "differs")
    columns = [*_KEYS, "published", "estimate", "z", "verdict", "mcse", "source"]
    return table.assign(z=z, verdict=verdict)[columns]


def _z_and_p_value(row: Any, measure: str) -> tuple[float, float]:
    """Return z for the difference between our figure and the published one, and a p-value.

    For the p-value, the published figure first moves towards ours by its rounding and its tolerance.
    """
    difference = row.estimate - row.published
    if np.isnan(difference) or not row.n:
        return np.nan, np.nan
    allowance = row.rounding + np.nan_to_num(row.tolerance)
    nearest = row.published + np.clip(difference, -allowance, allowance)
    if measure in SHARES:
        their_n = _published_trials(row)
        pooled = (row.estimate * row.n + row.published * their_n) / (row.n + their_n)
        error = np.sqrt(pooled * (1 - pooled) * (1 / row.n + 1 / their_n))
        z = difference / error if error else 0.0
        # The test is Fisher's exact one, since a share near 0 or 1 is far from normal.
        their_n = max(1, round(their_n))
        return z, _fisher(round(row.estimate * row.n), round(row.n), round(nearest * their_n), their_n)
    their_mcse = row.published_mcse
    if np.isnan(their_mcse):
        their_mcse = row.mcse * np.sqrt(row.n / row.published_n)
    error = np.hypot(row.mcse, their_mcse)
    if not error:
        return 0.0, float(nearest == row.estimate)
    return difference / error, 2 * special.stdtr(row.n - 1, -abs(row.estimate - nearest) / error)


def _published_trials(row: Any) -> float:
    """Return the number of trials behind a published share, as given or as its error implies."""
    if not np.isnan(row.published_n):
        return row.published_n
    variance = row.published * (1 - row.published)
    if not variance:  # A share of 0 or 1 has no error that could tell.
        return row.n
    if not row.published_mcse:  # The share is exact.
        return 1e9
    return variance / row.published_mcse**2


def _fisher(ours: int, n: int, theirs: int, their_n: int) -> float:
    """Return twice the smaller tail of Fisher's exact test, for two counts of successes."""
    from scipy.stats import hypergeom  # slow to import, and a report needs only the constant

    shape = n + their_n, ours + theirs, n
    return min(1, 2 * hypergeom.cdf(ours, *shape), 2 * hypergeom.sf(ours - 1, *shape))
