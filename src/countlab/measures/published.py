"""Judge whether a paper's simulation results and ours differ by more than both Monte Carlo errors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from countlab.measures.monte_carlo import share_interval
from countlab.measures.performance import CAVEATS, SHARES

FALSE_ALARM = 0.01
"""This bounds the chance that any figure of a right study is said to differ."""
_CELL = ["scenario", "method", "parameter"]
_KEYS = [*_CELL, "measure"]
_OF_SIGNIFICANT_FITS = ("wrong_sign", "exaggeration")
_SIZES = ("empirical_se", "mse", "rmse", "model_se", "width", "exaggeration", "sd")
_UNMOVED_BY_WILD_FITS = (*(name for name in SHARES if name != "bias_eliminated_coverage"), "median_bias")
_FEWEST_FITS = 20
_EXACT = 1e9  # An exact share counts as one of so many trials.
_WIDEST_SHARE_INTERVAL = 0.3
_LARGEST_RELATIVE_ERROR = 0.25


def judge(figures: Sequence[Mapping[str, Any]], performance: pd.DataFrame) -> pd.DataFrame:
    """Return each published figure beside ours, with a verdict.

    The verdict is `agrees`, `differs`, `inconclusive` or `not measured`, and the last two have a `reason`.
    A figure that comes with a `reason` is of a case that the study did not run.
    """
    given = pd.DataFrame(figures).rename(
        columns={"value": "published", "n": "published_n", "mcse": "published_mcse"}
    )
    given["reason"] = given["reason"].fillna("") if "reason" in given else ""
    table = given.merge(performance[[*_KEYS, "estimate", "mcse", "n"]], on=_KEYS, how="left")
    table.loc[table["reason"] != "", ["estimate", "mcse", "n"]] = np.nan
    table = table.join(_context(performance), on=_CELL)
    numeric = ["published", "published_n", "published_mcse", "tolerance", "rounding"]
    table[numeric] = table[numeric].astype(float)
    # The paper's n counts all of its fits, and these measures rest on the significant ones.
    table.loc[table["measure"].isin(_OF_SIGNIFICANT_FITS), "published_n"] *= table["power"]
    # The mean of a statistic that is only ever 0 or 1 is a share, and shows it by its binomial error.
    binomial = table["estimate"] * (1 - table["estimate"]) / table["n"]
    is_binary = np.isclose(table["mcse"] ** 2, binomial, 1e-9, 0) & table["published"].between(0, 1)
    table["is_share"] = table["measure"].isin(SHARES) | ((table["measure"] == "mean") & is_binary)
    verdicts = pd.DataFrame([_verdict(row, FALSE_ALARM / len(table)) for row in table.itertuples()])
    columns = [*_KEYS, "published", "estimate", "z", "verdict", "mcse", "source", "reason"]
    return table.drop(columns="reason").join(verdicts)[columns]


class _Verdict(NamedTuple):
    verdict: str
    z: float = np.nan
    reason: str = ""


def _context(performance: pd.DataFrame) -> pd.DataFrame:
    """Return each parameter's caveats, its power, and the relative error of its empirical SE or sd."""
    wide = performance.pivot(index=_CELL, columns="measure", values=["estimate", "mcse"])
    wanted = [*CAVEATS, "power", "empirical_se", "sd"]
    estimates, errors = (wide[name].reindex(columns=wanted) for name in ("estimate", "mcse"))
    relative = errors / estimates
    return estimates.assign(unsteadiness=relative["empirical_se"].fillna(relative["sd"]))


def _verdict(row: Any, threshold: float) -> _Verdict:
    """Judge one figure. It differs if its p-value is under the threshold."""
    if np.isnan(row.estimate):
        return _Verdict("not measured", reason=row.reason or _why_missing(row))
    if not row.is_share and not np.isfinite(row.estimate + row.mcse):
        return _Verdict("inconclusive", reason="Our figure has no finite Monte Carlo error.")
    if row.wild > 0 and row.measure not in _UNMOVED_BY_WILD_FITS:
        return _Verdict("inconclusive", reason="A few wild estimates make most of our figure and its error.")
    z, p_value = _z_and_p_value(row)
    if p_value < threshold:
        return _Verdict("differs", z)
    if _is_too_rough(row):
        return _Verdict("inconclusive", z, "Our Monte Carlo error is too large to tell.")
    return _Verdict("agrees", z)


def _why_missing(row: Any) -> str:
    """Say why the study has no figure of its own."""
    if row.infinite > 0:
        return "Some of our estimates are infinite, so they have no moments."
    if row.unbounded > 0 and row.measure == "width":
        return "Some of our intervals have an infinite end."
    return "Our fits do not give this measure."


def _is_too_rough(row: Any) -> bool:
    """Say whether our figure is so imprecise that it would agree with very different ones too."""
    if row.n < _FEWEST_FITS:
        return True
    if row.is_share:
        lower, upper = share_interval(row.estimate, row.mcse, row.n)
        return bool(upper - lower > _WIDEST_SHARE_INTERVAL)
    if row.measure in _SIZES:
        return row.mcse > _LARGEST_RELATIVE_ERROR * (abs(row.published) + row.rounding)
    if row.measure == "model_se_error":
        return row.mcse > _LARGEST_RELATIVE_ERROR * (100 + row.published)
    # The error of a bias or a mean is only as well known as the spread.
    return row.measure != "median" and row.unsteadiness > _LARGEST_RELATIVE_ERROR


def _z_and_p_value(row: Any) -> tuple[float, float]:
    """Return z for the difference between our figure and the published one, and a p-value.

    For the p-value, the published figure first moves towards ours by its rounding and its tolerance.
    """
    difference = row.estimate - row.published
    allowance = row.rounding + np.nan_to_num(row.tolerance)
    nearest = row.published + np.clip(difference, -allowance, allowance)
    if row.is_share:
        their_n = _published_trials(row)
        pooled = (row.estimate * row.n + row.published * their_n) / (row.n + their_n)
        error = np.sqrt(pooled * (1 - pooled) * (1 / row.n + 1 / their_n))
        z = difference / error if error else 0.0
        # The test is Fisher's exact one, since a share near 0 or 1 is far from normal.
        their_n = max(1, round(their_n))
        return z, _fisher(round(row.estimate * row.n), round(row.n), round(nearest * their_n), their_n)
    their_mcse = row.published_mcse
    if np.isnan(their_mcse):  # Without an n either, the figure is exact.
        their_mcse = np.nan_to_num(row.mcse * np.sqrt(row.n / row.published_n))
    error = np.hypot(row.mcse, their_mcse)
    if not error:
        return 0.0, float(np.isclose(nearest, row.estimate, 1e-9, 0))
    return difference / error, 2 * special.stdtr(row.n - 1, -abs(row.estimate - nearest) / error)


def _published_trials(row: Any) -> float:
    """Return the number of trials behind a published share, as given or as its error implies."""
    if not np.isnan(row.published_n):
        return row.published_n
    if np.isnan(row.published_mcse):
        return _EXACT
    variance = row.published * (1 - row.published)
    if not variance:  # A share of 0 or 1 has no error that could tell.
        return row.n
    if not row.published_mcse:
        return _EXACT
    return variance / row.published_mcse**2


def _fisher(ours: int, n: int, theirs: int, their_n: int) -> float:
    """Return twice the smaller tail of Fisher's exact test, for two counts of successes."""
    from scipy.stats import hypergeom  # slow to import, and a report needs only the constant

    shape = n + their_n, ours + theirs, n
    return min(1, 2 * hypergeom.cdf(ours, *shape), 2 * hypergeom.sf(ours - 1, *shape))
