"""Verdicts say how far coverage and bias are off, and whether Monte Carlo error explains it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc, ndtr, ndtri, stdtr

from countlab.data import Floats
from countlab.measures.monte_carlo import effective_trials, share_interval
from countlab.report.numbers import stated

FALSE_ALARM = 0.05
LEAST_REPLICATES = 20
"""A t test of all but a gross bias needs this many, since a few skewed estimates would fool it."""
SHORTFALL, GRAVE_SHORTFALL = 0.03, 0.1
NOTABLE_BIAS, GRAVE_BIAS = 0.5, 1
"""These are in empirical standard errors. The first costs a 95% interval about as much as `SHORTFALL`."""
_LARGEST_MCSE = 0.025  # A scenario's coverage can earn a tick only if its Monte Carlo error is at most this.
RULED_OUT = 0.05  # A tick rules out this shortfall, over all scenarios together.
_ROUNDING = 1e-9

RULE = (
    f"A coverage or bias is beyond Monte Carlo error when a two-sided test rejects at {stated(FALSE_ALARM)}, "
    "after Bonferroni's correction over a method's parameters and scenarios. It is reported if it is also "
    f"large: coverage {100 * SHORTFALL:g} points short, in one scenario or over all, or a bias of "
    f"{NOTABLE_BIAS:g} empirical standard errors. A tick needs neither to be seen in any scenario, a Monte "
    f"Carlo standard error of at most {100 * _LARGEST_MCSE:g} points in each, and a shortfall of "
    f"{100 * RULED_OUT:g} points over all to be ruled out. In between, the replicates are too few to tell."
)


def judge(performance: pd.DataFrame, nominal: float) -> pd.DataFrame:
    """Return a row for each method, parameter and scenario that has a completed fit.

    `shortfall` and `shift` say how far coverage and bias are off, and `coverage_clear` and `bias_clear` that
    chance does not explain it. `low` and `biased` are both clear and large, and `sound` earns a tick.
    """
    measures = ["bias", "empirical_se", "coverage", "model_se_error", "width"]
    indexed = performance.set_index(["method", "parameter", "scenario"])
    cells = pd.DataFrame(index=indexed.index.unique())
    for measure in measures:
        rows = indexed.loc[indexed["measure"] == measure, ["estimate", "mcse", "n"]]
        cells[[measure, f"{measure}_mcse", f"{measure}_n"]] = rows.reindex(cells.index)
    cells = cells[cells["bias_n"] > 0].astype(float).reset_index()

    # A true sd of 0 has intervals and no coverage. Every estimate lies above it, so its bias is no fault.
    cells["boundary"] = cells["width"].notna() & cells["coverage"].isna()
    cells["shift"] = (cells["bias"] / cells["empirical_se"]).mask(cells["boundary"])
    cells["shortfall"] = nominal - cells["coverage"]
    by_method = cells.groupby("method")["parameter"]
    corrected_level = FALSE_ALARM / 2 / (by_method.transform("size") + by_method.transform("nunique"))
    one_sided_p = stdtr(cells["bias_n"] - 1, -cells["bias"].abs() / cells["bias_mcse"])
    testable = (cells["bias_n"] >= LEAST_REPLICATES) | (cells["shift"].abs() > 2 * GRAVE_BIAS)
    cells["bias_clear"] = (one_sided_p < corrected_level) & testable & ~cells["boundary"]
    cells["biased"] = cells["bias_clear"] & (cells["shift"].abs() > NOTABLE_BIAS)

    effective = effective_trials(cells["coverage"], cells["coverage_mcse"], cells["coverage_n"])
    trials = np.fmax(cells["coverage_n"], effective.round()).fillna(0).astype(int)
    hits = (cells["coverage"].fillna(0) * trials).round().astype(int)
    few = bdtr(hits, trials, nominal) < corrected_level
    many = bdtrc(hits - 1, trials, nominal) < corrected_level
    cells["coverage_clear"] = few | many
    cells["low"] = few & is_large(cells["shortfall"])
    cells["high"] = many & is_large(-cells["shortfall"])
    parameter = [cells["method"], cells["parameter"]]
    hits, trials = (column.groupby(parameter).transform("sum") for column in (hits, trials))
    cells["overall"] = hits / trials
    cells["low_overall"] = (bdtr(hits, trials, nominal) < corrected_level) & is_large(
        nominal - cells["overall"]
    )

    cells["enough"] = cells["bias_n"] >= replicates_for(_LARGEST_MCSE, nominal)
    cells["suspect"] = is_large(cells["shortfall"]) | (cells["shift"].abs() > NOTABLE_BIAS)
    lower, _ = share_interval(cells["overall"], 0, trials)
    doubtful = lower < nominal - RULED_OUT
    cells["sound"] = cells["enough"] & ~cells["suspect"] & ~doubtful
    cells["loss"] = np.fmax(cells["shortfall"], coverage_lost(cells["shift"], nominal))
    return cells


def is_large(gap: pd.Series) -> pd.Series:
    """Say whether each gap between two shares is large enough to report."""
    return gap > SHORTFALL - _ROUNDING


def coverage_lost(shift: ArrayLike, nominal: float) -> Floats:
    """Return the coverage that a bias would cost a normal interval of the right width."""
    z = ndtri((1 + nominal) / 2)
    return nominal - ndtr(np.subtract(z, shift)) + ndtr(np.subtract(-z, shift))


def replicates_for(mcse: float, nominal: float) -> int:
    """Return how many replicates give a coverage this Monte Carlo standard error."""
    return max(LEAST_REPLICATES, int(np.ceil(nominal * (1 - nominal) / mcse**2 - _ROUNDING)))
