"""What a fit says of rows: new counts for known and new groups, and the likelihood of the fitted ones."""

from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats
from countlab.errors import InputError
from countlab.fits.carrying import Carrier, Effects
from countlab.fits.empty_cells import inestimable_rows
from countlab.fits.fitted import Fitted
from countlab.fits.limits import check_stored
from countlab.models.structure import predictors_of, takes_terms

_WIDEST = 4  # an sd this many times the mean says that a few draws decide it
_BLOCK = 40  # draws


def predict(fitted: Fitted, design: Design, rng: Generator, effects: Effects) -> dict[str, np.ndarray]:
    """Arrays of (chain, draw, row): counts `y` and, if the model gives them, their means `expected`."""
    fitted = fitted.with_effects
    model, carrier = fitted.model, Carrier(fitted, design, effects)
    shape = _row_draws_shape(fitted, design, "The predictions", 2)
    counts, means = np.empty(shape, dtype=np.result_type(fitted.data.y, np.int64)), np.empty(shape)
    for where, draw in zip(np.ndindex(shape[:2]), fitted.each_draw(), strict=True):
        values = carrier.drawn(draw, rng)
        counts[where] = model.draw_counts(values, design, rng)
        if model.expected_counts:
            means[where] = model.expected_counts(values, design)
    return {"y": counts, "expected": means} if model.expected_counts else {"y": counts}


def prediction_columns(
    fitted: Fitted, design: Design, rng: Generator, effects: Effects, interval: float
) -> dict[str, Any]:
    drawn = {
        name: each.reshape(-1, design.rows) for name, each in predict(fitted, design, rng, effects).items()
    }
    ends = [(1 - interval) / 2, (1 + interval) / 2]
    carrier = Carrier(fitted, design, effects)
    new = {} if carrier.typical else carrier.new_rows()
    means = drawn.get("expected", drawn["y"])
    columns: dict[str, Any] = {"mean": steady_mean(means) if "expected" in drawn else means.mean(axis=0)}
    if "expected" in drawn:
        columns["mean_lower"], columns["mean_upper"] = np.quantile(means, ends, axis=0)
    counts = np.quantile(
        drawn["y"], [0.5, *ends], axis=0, method="inverted_cdf", overwrite_input="expected" in drawn
    )
    columns |= dict(zip(("median", "lower", "upper"), counts, strict=True))

    # A new group's mean count grows as exp(variance / 2), which has no posterior mean.
    if new and (rows := np.any(list(new.values()), axis=0)).any():
        if carrier.integrates and "expected" in drawn:
            over_groups = [carrier.expected(draw, rng)[rows] for draw in fitted.with_effects.each_draw()]
        else:
            over_groups = [
                block[:, rows].mean(axis=0) for block in np.array_split(means, max(1, len(means) // _BLOCK))
            ]
        columns["mean"][rows] = np.median(over_groups, axis=0)
    if not fitted.is_posterior:
        probes = fitted.for_intervals()
        expected = np.array([carrier.expected(draw, rng) for draw in probes.each_draw()])
        size = 1 if design.trials is None else np.maximum(design.trials, 1)
        found = size * probes.centre_and_ends(expected / size, interval, predictors_of(fitted.model)[0].link)
        known = ~np.any([np.zeros(design.rows), *new.values()], axis=0)
        columns["mean"], columns["mean_lower"][known], columns["mean_upper"][known] = (
            found[0],
            *found[1:, known],
        )
    if (empty := inestimable_rows(fitted, design)).any():
        columns = {name: np.where(empty, np.nan, values) for name, values in columns.items()}
    return columns | {f"new_{grouping}": rows for grouping, rows in new.items()}


def steady_mean(draws: Floats) -> Floats:
    """The mean of each column of positive draws, or its median where the tail is too long to have one."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = draws.mean(axis=0)
        wild = ~(draws.std(axis=0) <= _WIDEST * mean)
    mean[wild] = np.median(draws[:, wild], axis=0)
    return mean


def pointwise_log_likelihood(fitted: Fitted) -> Floats:
    """An array of (chain, draw, row). An effect that belongs to a single row is integrated out."""
    model, design = fitted.model, fitted.data.design
    if model.log_likelihood is None:
        raise InputError(f"Model '{model.name}' has no log likelihood.")
    found = np.empty(_row_draws_shape(fitted, design, "The log likelihood", 1))
    carrier = Carrier(fitted, design, "pooled")
    if any((carrier.positions[model.parameter(name).dims[0]] >= 0).any() for name in fitted.thinned):
        raise InputError(
            f"The log likelihood needs every draw of {' and '.join(fitted.thinned)}, and this trace has one "
            f"in {fitted.every:,}. Fit again with log_likelihood=True (--log-likelihood)."
        )
    for where, draw in zip(np.ndindex(found.shape[:2]), fitted.each_draw(), strict=True):
        found[where] = model.log_likelihood(carrier.known(draw) if takes_terms(model) else draw, fitted.data)
    return found


def _row_draws_shape(fitted: Fitted, design: Design, what: str, arrays: int) -> tuple[int, int, int]:
    check_stored(arrays * fitted.total_draws * design.rows, what, "Use fewer rows, or keep fewer draws.")
    return fitted.draws.mcmc.chains, fitted.draws.mcmc.draws, design.rows
