"""Judge whether a published figure and ours differ by more than Monte Carlo error explains."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from countlab.data import Floats
from countlab.diagnostics import gelman_rubin, summarise
from countlab.measures.statistics import quantile_of

STANDARD_ERRORS = 3
_RESAMPLES = 200
_BLOCK_LENGTH = 10  # in autocorrelation times
_OF_THE_POSTERIOR = ("mean", "sd")


@dataclass(frozen=True)
class Agreement:
    """A published figure and ours agree if they differ by at most `allowed`. Lists count by their means."""

    published: Floats
    ours: Floats
    mcse: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return bool(abs(self.ours.mean() - self.published.mean()) <= self.allowed)


def agreement(
    draws: Floats, statistic: str, figure: float | list[float], ess: float | None, tolerance: float | None
) -> Agreement:
    """Compare a figure with the same statistic of our (chain, draw) array. `ess` is the published run's."""
    mcse = bootstrap_error(draws, statistic)
    their_mcse = mcse * math.sqrt(_effective_size(draws) / ess) if ess else 0.0
    published = np.atleast_1d(np.asarray(figure, dtype=float))
    allowed = STANDARD_ERRORS * math.hypot(mcse, their_mcse) + _rounding_error(float(published[0]))
    if tolerance and (statistic in _OF_THE_POSTERIOR or quantile_of(statistic) is not None):
        allowed = max(allowed, tolerance * float(draws.std()))
    return Agreement(published, np.atleast_1d(evaluate(draws, statistic)), mcse, allowed)


def evaluate(draws: Floats, statistic: str) -> Floats:
    """Return a statistic of (chain, draw, ...) arrays. For `acceptance`, the draws are acceptance rates."""
    if (probability := quantile_of(statistic)) is not None:
        return np.quantile(draws, probability, axis=(0, 1))
    if statistic in ("mean", "acceptance"):
        return draws.mean(axis=(0, 1))
    if statistic == "sd":
        return draws.std(axis=(0, 1), ddof=1)
    result = gelman_rubin(draws, as_printed=statistic == "rhat_as_printed")
    return np.asarray(getattr(result, "rhat" if statistic.startswith("rhat") else statistic))


def bootstrap_error(draws: Floats, statistic: str) -> float:
    """Return the statistic's Monte Carlo standard error, by resampling blocks of the chains.

    One method serves quantiles and diagnostics alike, and the latter have no formula.
    """
    chains, length = draws.shape
    block = int(np.clip(_BLOCK_LENGTH * draws.size / _effective_size(draws), 1, max(1, length // 4)))
    rng = np.random.default_rng(0)
    shape = (chains, math.ceil(length / block), 1)
    values = np.empty(_RESAMPLES)
    for index in range(_RESAMPLES):
        steps = (rng.integers(length, size=shape) + np.arange(block)) % length
        resampled = draws[rng.integers(chains, size=shape), steps].reshape(chains, -1)[:, :length]
        values[index] = evaluate(resampled, statistic).mean()
    return float(values.std(ddof=1))


def _effective_size(draws: Floats) -> float:
    size = float(summarise(draws)["ess_bulk"])
    return size if math.isfinite(size) else draws.size


def _rounding_error(figure: float) -> float:
    """Return half a unit in the last decimal place given. A whole number is taken as exact."""
    return 0.0 if figure.is_integer() else 0.5 * 10.0 ** int(Decimal(repr(figure)).as_tuple().exponent)
