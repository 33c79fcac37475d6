"""The residuals are those of Dunn and Smyth, "Randomized quantile residuals" (1996).

They are taken at one plausible draw. Under a right model that makes them independent and uniform however few
rows a group has (Johnson, "Bayesian model assessment using pivotal quantities", 2007). Averaged over the
posterior, they would crowd towards a half.
"""

import zlib
from dataclasses import astuple, dataclass, replace

import numpy as np

from countlab.data import CountData, Floats
from countlab.fits.approximation import Approximated, approximate
from countlab.fits.conditioning import Conditioning
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted
from countlab.fits.limits import affordable_draws
from countlab.fits.plausible_draw import plausible_draw, uses_stored_draw
from countlab.fits.posterior import Posterior
from countlab.fits.prediction import mean_or_median
from countlab.fits.row_order import in_standard_order

_SIMULATIONS = 400  # Any number gives uniform residuals, and more give finer tails.


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each field has one value a row. All but `residual` describe the counts that the draw would give."""

    residual: Floats
    mean: Floats
    variance: Floats
    probability_of_least: Floats
    """This is the probability of a zero, or of a one in a truncated model."""


def quantile_residuals(fitted: Fitted, seed: int | None = None, every_row: bool = False) -> Residuals:
    """Return each count's quantile among those simulated for its row, with ties broken at random.

    Neither the fit's own seed nor the order of the rows plays a part, so the same data get the same verdict.
    The rows are those of `fitted.checked`, or with `every_row` all the copies of rows with frequencies.
    """
    rows = fitted.data.repeated() if every_row else fitted.checked.data
    if uses_stored_draw(fitted):
        return _simulated_residuals(fitted, rows, seed)
    rows, order = in_standard_order(rows)
    data = rows if fitted.data.design.frequencies is None else in_standard_order(fitted.data)[0]
    if isinstance(fitted, Approximated):
        # The axes of the normal approximation can turn with the order of the rows, so it is made again.
        source = fitted.source
        ordered: Fitted = approximate(Estimated.fit(source.analysis, source.model, data, source.coding, 0))
    else:
        ordered = replace(fitted, data=data)
    return Residuals(
        *(each[np.argsort(order)] for each in astuple(_simulated_residuals(ordered, rows, seed)))
    )


def _simulated_residuals(fitted: Fitted, rows: CountData, seed: int | None) -> Residuals:
    model, y, design = fitted.model, rows.y, rows.design
    # The stream depends on the counts, since one unlucky stream would raise alarms in many data sets.
    checksum = zlib.crc32(y.astype("<f8").tobytes())
    rng = np.random.default_rng(np.random.SeedSequence(seed or 0, spawn_key=(2**31, checksum)))
    draw = plausible_draw(fitted, rng)
    conditioning = Conditioning(fitted, design, "pooled")
    count = min(_SIMULATIONS, affordable_draws(design.rows))
    below, tied, least, total, squares = np.zeros((5, design.rows))
    for _ in range(count):
        counts = np.asarray(model.draw_counts(conditioning.drawn(draw, rng), design, rng), dtype=float)
        below += counts < y
        tied += counts == y
        least += counts == model.min_count
        total += counts
        squares += counts**2
    residual = (below + rng.random(design.rows) * (tied + 1)) / (count + 1)
    mean = conditioning.expected(draw, rng) if model.expected_counts else total / count
    variance = np.maximum(squares / count - (total / count) ** 2, 1 / count)
    return Residuals(residual, mean, variance, least / count)


def fitted_values(fitted: Fitted) -> Floats:
    """Return each row's fitted mean count, without any effect that belongs to that row alone."""
    rng = np.random.default_rng(fitted.seed)
    conditioning = Conditioning(fitted, fitted.data.design, "pooled")
    if not isinstance(fitted, Posterior):
        return conditioning.expected(next(fitted.for_intervals().each_draw()), rng)
    fitted = fitted.with_effects
    draws = np.array(
        [conditioning.expected(draw, rng) for draw in fitted.each_draw(affordable_draws(len(fitted.data.y)))]
    )
    return mean_or_median(draws) if fitted.model.expected_counts else draws.mean(axis=0)
