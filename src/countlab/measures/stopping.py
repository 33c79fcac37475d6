"""Work out how many replicates a target for the Monte Carlo error needs.

A run that stops as soon as its error looks small enough favours lucky streaks: high coverage has a
small binomial error. So each round is large, and aims well past what the last one suggests.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.measures.performance import MEASURES, SHARES

if TYPE_CHECKING:  # checking a study file needs its pilot's size, and no pandas
    import pandas as pd

TARGET_MEASURES = tuple(MEASURES)
_SHARES_OF_ALL_FITS = set(SHARES) - {"wrong_sign"}
_SMALLEST_PILOT = 100
_MARGIN = 2  # standard errors by which a round overshoots the variance that it has seen
_LEAST_GROWTH = 1.25
_FEWEST_TRIAL_FITS = 10


def expected_mcse(replicates: int, interval: float) -> dict[str, float]:
    """Return the errors to expect: of a nominal coverage, of power at worst, and of bias in empirical SEs."""
    return {
        "bias": 1 / sqrt(replicates),
        "coverage": sqrt(interval * (1 - interval) / replicates),
        "power": 0.5 / sqrt(replicates),
    }


def pilot_size(targets: Mapping[str, float], maximum: int, interval: float) -> int:
    """Return the first round's size. For a share, a coverage near the nominal one meets its target there."""
    size = float(_SMALLEST_PILOT)
    for name, target in targets.items():
        if name in _SHARES_OF_ALL_FITS:
            nominal = interval * (1 - interval)
            size = max(size, _share_variance_bound(interval, nominal / target**2) / target**2)
    return min(ceil(size), maximum)


def next_size(performance: pd.DataFrame, targets: Mapping[str, float], done: int, maximum: int) -> int:
    """Return the replicates that one scenario should have after the next round, or `done` if it may stop."""
    rows = performance.assign(variance_error=_relative_variance_error(performance))
    rows = rows[rows["measure"].isin(list(targets)) & (rows["n"] > 0)]
    needed = [
        # Failed fits buy nothing, and are taken to stay as common as they were.
        _variance_bound(row) / targets[row.measure] ** 2 * done / row.n
        for row in rows.itertuples()
        if not row.mcse <= targets[row.measure]
    ]
    if not needed or done >= maximum:
        return done
    wanted = np.nanmax([*needed, _LEAST_GROWTH * done])
    return ceil(min(wanted, maximum))


def likely_size(
    trial: pd.DataFrame, targets: Mapping[str, float], fits: int, pilot: int, maximum: int, interval: float
) -> int:
    """Return the replicates that a scenario will end with, given the measures of a few trial `fits`.

    A coverage is taken as nominal unless the trial clearly says otherwise: the worst of several
    would else mostly show its noise.
    """
    if fits < _FEWEST_TRIAL_FITS:
        return pilot
    rows = trial[trial["n"] > 1]
    noise = _MARGIN * np.sqrt(interval * (1 - interval) / rows["n"])
    nominal = rows["measure"].str.endswith("coverage") & (rows["estimate"] >= interval - noise)
    estimate = rows["estimate"].mask(nominal, interval)
    variance = (rows["mcse"] ** 2 * rows["n"]).mask(nominal, interval * (1 - interval))
    count = rows["n"] * pilot / fits
    return next_size(
        rows.assign(estimate=estimate, mcse=np.sqrt(variance / count), n=count), targets, pilot, maximum
    )


def targets_met(performance: pd.DataFrame, targets: Mapping[str, float]) -> pd.DataFrame:
    """Return each scenario's largest Monte Carlo error, over methods and parameters, beside its target."""
    rows = performance[performance["measure"].isin(list(targets))]
    worst = rows.groupby(["scenario", "measure"], sort=False, as_index=False)["mcse"].max()
    worst.insert(2, "target", worst["measure"].map(dict(targets)).astype(float))
    return worst.assign(met=worst["mcse"] <= worst["target"])


def _relative_variance_error(performance: pd.DataFrame) -> pd.Series:
    """Return, for each row, the relative error of its parameter's empirical variance. Skew makes it large."""
    relative = 2 * performance["mcse"] / performance["estimate"]
    cells = [performance[key] for key in ("scenario", "method", "parameter") if key in performance]
    return relative.where(performance["measure"] == "empirical_se").groupby(cells).transform("max")


def _variance_bound(row: Any) -> float:
    """Return an upper limit for the variance that one replicate adds."""
    seen = row.mcse**2 * row.n
    if row.measure in _SHARES_OF_ALL_FITS:
        return np.fmax(_share_variance_bound(row.estimate, row.n), seen)
    return seen * (1 + _MARGIN * np.fmax(row.variance_error, sqrt(2 / row.n)))


def _share_variance_bound(share: float, count: float) -> float:
    """Return an upper limit for the variance of one trial, given the share of hits in `count` trials."""
    rarer = min(share, 1 - share)
    rarer = min(rarer + _MARGIN * sqrt(rarer * (1 - rarer) / count), 0.5)
    return rarer * (1 - rarer)
