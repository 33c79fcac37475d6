"""Likelihood-ratio statistics, for any solution that can be fitted again."""

from itertools import islice

import numpy as np
from numpy.random import Generator

from countlab.estimators.solution import Refit, Solution
from countlab.estimators.terms import TermColumns

_TIE = 1e-6  # Counts are discrete, so a resample can give the very same statistic.


def _without(columns: list[int]) -> dict[int, float]:
    return dict.fromkeys(sorted(columns), 0.0)


def ratio_statistic(refit: Refit, term: TermColumns) -> float:
    """Return twice what a term adds to the objective, in the model without the terms that contain it.

    It is NaN unless both fits converge.
    """
    larger = refit(_without(term.containing), None)
    smaller = refit(_without(term.containing + term.own), None)
    if larger.objective < smaller.objective - 1e-6:  # The larger fit stopped at a lesser optimum.
        larger = refit(_without(term.containing), smaller)
    statistic = 2 * (larger.objective - smaller.objective)
    return (
        max(statistic, 0.0) if larger.converged and smaller.converged and np.isfinite(statistic) else np.nan
    )


def bootstrap_p_value(
    solution: Solution, term: TermColumns, statistic: float, resamples: int, rng: Generator
) -> float:
    """Hold a statistic against those of data sets that are simulated from the fit without the term."""
    assert solution.refit and solution.resample
    null = solution.refit(_without(term.containing + term.own), None)
    simulated = np.array(
        [ratio_statistic(refit, term) for refit in islice(solution.resample(null, rng), resamples)]
    )
    return float((1 + (simulated >= statistic - _TIE).sum()) / (1 + np.isfinite(simulated).sum()))
