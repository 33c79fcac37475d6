"""Find how small an error in a normal posterior a calibration study would have caught."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from countlab.measures.calibration.bands import GRID, band, chance_of_leaving

POWER = 0.8
_NODES = np.linspace(-6, 6, 241)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def power(total: int, draws: int, threshold: float, bias: float = 0.0, sd_ratio: float = 1.0) -> float:
    """Return the chance of failing, for draws `bias` true sds too high and `sd_ratio` times as spread."""
    from scipy.special import bdtr, ndtr

    share_below = ndtr((_NODES - bias) / sd_ratio)
    rank_cdf = bdtr(np.arange(draws + 1)[:, None], draws, share_below) @ _WEIGHTS
    cdf = np.interp(GRID, np.linspace(0, 1, draws + 2), [0, *rank_cdf])
    return chance_of_leaving(total, *band(total, threshold), cdf)


@lru_cache(maxsize=256)
def detectable(total: int, draws: int, threshold: float) -> tuple[float, float]:
    """Return the least bias, and the sd ratio nearest below 1, that are caught with `POWER`, or NaN."""
    bias = _least_detectable(lambda bias: power(total, draws, threshold, bias=bias), 0.0, 4.0)
    return bias, _least_detectable(lambda ratio: power(total, draws, threshold, sd_ratio=ratio), 1.0, 0.05)


def _least_detectable(power_at: Callable[[float], float], no_error: float, gross_error: float) -> float:
    """Return the error at which the power is `POWER`, or NaN if none in this range has that power."""
    from scipy.optimize import brentq

    if not power_at(no_error) < POWER < power_at(gross_error):
        return np.nan
    return brentq(lambda error: power_at(error) - POWER, no_error, gross_error, xtol=1e-3)
