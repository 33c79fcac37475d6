"""Posterior predictive checks ask whether a fit gives counts like those that it was fitted to."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countlab.data import Floats, Ints
from countlab.errors import InputError
from countlab.fits.conditioning import Conditioning
from countlab.fits.fitted import Fitted
from countlab.fits.limits import affordable_draws
from countlab.fits.posterior import Posterior

FAILS, DOUBTFUL = 0.01, 0.05
"""A check gets each verdict if its two-sided p-value is below this."""

_MAX_BINS = 60


@dataclass(frozen=True, eq=False)
class PredictiveChecks:
    """Row 0 of `frequencies` and `statistics` is the data's, and each other row a replicate's.

    Bin k holds the counts from `edges[k]` to just below the next edge; the last has no end.
    """

    edges: Ints
    frequencies: Ints
    names: tuple[str, ...]
    statistics: Floats

    def table(self) -> pd.DataFrame:
        observed, replicated = self.statistics[0], self.statistics[1:]
        tail = np.minimum((replicated <= observed).sum(axis=0), (replicated >= observed).sum(axis=0))
        p_value = np.minimum(1, 2 * (tail + 1) / (len(replicated) + 1))
        median, lower, upper = np.quantile(replicated, [0.5, 0.025, 0.975], axis=0)
        verdict = np.select([p_value < FAILS, p_value < DOUBTFUL], ["fail", "doubtful"], "pass")
        columns = {"observed": observed, "median": median, "lower": lower, "upper": upper}
        index = pd.Index(self.names, name="statistic")
        return pd.DataFrame({**columns, "p_value": p_value, "verdict": verdict}, index)


def predictive_checks(fitted: Fitted, prior: bool = False) -> PredictiveChecks:
    """Simulate replicates that keep the groups' fitted effects, and draw those of single rows afresh.

    With `prior`, every parameter comes from the prior instead.
    """
    if fitted.data.y.dtype.kind == "f":
        raise InputError("Predictive checks need a model of the counts, and least squares has none.")
    model, y, design = fitted.model, fitted.data.y, fitted.data.design
    least = model.min_count
    rng = np.random.default_rng(fitted.seed)
    last = max(int(np.quantile(y, 0.995)) + 1, least + 4)
    bin_width = math.ceil((last - least) / _MAX_BINS)
    edges = np.arange(least, last + 1, bin_width)
    frequencies, statistics = [], []

    def record(counts: Ints) -> None:
        frequencies.append(np.bincount(np.searchsorted(edges[1:], counts, "right"), minlength=len(edges)))
        statistics.append(((counts == least).mean(), counts.var() / (counts.mean() or 1), counts.max()))

    record(y)
    conditioning = Conditioning(fitted, design, "pooled")
    for draw in fitted.with_effects.each_draw(affordable_draws(design.rows)):
        if not prior:
            record(np.asarray(model.draw_counts(conditioning.drawn(draw, rng), design, rng)))
        elif model.draw_prior and isinstance(fitted, Posterior):
            simulated, _ = model.simulate(model.draw_prior(fitted.priors, design, rng), design, rng)
            record(simulated.y)
        else:
            raise InputError("This fit has no prior to draw from.")
    smallest = {0: "zeros", 1: "ones"}.get(least, f"{least}s")
    names = (f"share of {smallest}", "dispersion", "maximum")
    return PredictiveChecks(edges, np.array(frequencies), names, np.array(statistics, dtype=float))
