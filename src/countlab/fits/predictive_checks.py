"""Posterior predictive checks ask whether a fit gives counts like those that it was fitted to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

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
_MAX_PROBABILITY_BINS, _ROWS_PER_BIN = 10, 20
_DRAWS_FOR_BINS = 20


@dataclass(frozen=True, eq=False)
class PredictiveChecks:
    """Each array has a row for the data, and then one for each replicate."""

    names: tuple[str, ...]
    statistics: Floats
    sampled_rows: int | None = field(default=None, kw_only=True)
    """This is the size of the random sample that they describe, unless they describe every row."""

    def table(self) -> pd.DataFrame:
        observed, replicated = self.statistics[0], self.statistics[1:]
        tail = np.minimum((replicated <= observed).sum(axis=0), (replicated >= observed).sum(axis=0))
        p_value = np.minimum(1, 2 * (tail + 1) / (len(replicated) + 1))
        median, lower, upper = np.quantile(replicated, [0.5, 0.025, 0.975], axis=0)
        verdict = np.select([p_value < FAILS, p_value < DOUBTFUL], ["fail", "doubtful"], "pass")
        columns = {"observed": observed, "median": median, "lower": lower, "upper": upper}
        index = pd.Index(self.names, name="statistic")
        table = pd.DataFrame({**columns, "p_value": p_value, "verdict": verdict}, index)
        return table.assign(sampled_rows=self.sampled_rows) if self.sampled_rows else table


@dataclass(frozen=True, eq=False)
class CountChecks(PredictiveChecks):
    """These checks of counts add the `frequencies` of each data set, with a column for each bin.

    Bin k holds the counts from `edges[k]` to just below the next edge, and the last has no end.
    """

    edges: Ints
    frequencies: Ints


@dataclass(frozen=True, eq=False)
class BinaryChecks(PredictiveChecks):
    """These checks of 0s and 1s add each data set's `shares` of successes, by bins of fitted probability."""

    shares: Floats


def predictive_checks(fitted: Fitted, prior: bool = False) -> CountChecks | BinaryChecks:
    """Compare the data with replicates from the fit, or with `prior` from the prior."""
    if fitted.data.y.dtype.kind == "f":
        raise InputError("Predictive checks need a model of the counts, and least squares has none.")
    checks = _binary_checks(fitted, prior) if fitted.is_binary else _count_checks(fitted, prior)
    return replace(checks, sampled_rows=fitted.sampled_rows)


def _count_checks(fitted: Fitted, prior: bool) -> CountChecks:
    """Check counts against replicates that keep the groups' effects, and draw those of single rows afresh."""
    least, data = fitted.model.min_count, fitted.checked.data
    last = max(int(np.quantile(data.y, 0.995)) + 1, least + 4)
    bin_width = math.ceil((last - least) / _MAX_BINS)
    edges = np.arange(least, last + 1, bin_width)
    frequencies, statistics = [], []
    for counts in _data_and_replicates(fitted, Conditioning(fitted, data.design, "pooled"), prior):
        frequencies.append(np.bincount(np.searchsorted(edges[1:], counts, "right"), minlength=len(edges)))
        statistics.append(((counts == least).mean(), counts.var() / (counts.mean() or 1), counts.max()))
    smallest = {0: "zeros", 1: "ones"}.get(least, f"{least}s")
    names = (f"share of {smallest}", "dispersion", "maximum")
    return CountChecks(names, np.array(statistics, dtype=float), edges, np.array(frequencies))


def _binary_checks(fitted: Fitted, prior: bool) -> BinaryChecks:
    """Check 0s and 1s against replicates in new groups, since a fitted effect echoes its group's few rows."""
    design = fitted.checked.data.design
    terms = [(prefix, term) for prefix, part in design.parts.items() for term in part.terms]
    conditioning = Conditioning(fitted, design, without=[prefix + term.labels[0] for prefix, term in terms])
    groupings = {}
    for _, term in terms:
        if term.serial:
            groupings[term.serial.by] = term.serial.series[term.index]
        elif len(term.levels) < fitted.data.design.observations:
            groupings[term.factor] = term.index
    # A sample of the rows may miss some levels.
    groupings = {factor: np.unique(level, return_inverse=True)[1] for factor, level in groupings.items()}
    bins = _probability_bins(fitted, conditioning)
    shares, statistics = [], []
    for outcomes in _data_and_replicates(fitted, conditioning, prior):
        shares.append(_shares_by(bins, outcomes))
        unanimous = [np.mean(_shares_by(level, outcomes) % 1 == 0) for level in groupings.values()]
        statistics.append((outcomes.mean(), *unanimous))
    names = ("share of successes", *(f"share of {factor} with one outcome" for factor in groupings))
    return BinaryChecks(names, np.array(statistics), np.array(shares))


def _shares_by(level: Ints, outcomes: Ints) -> Floats:
    return np.bincount(level, outcomes) / np.bincount(level)


def _probability_bins(fitted: Fitted, conditioning: Conditioning) -> Ints:
    """Return each row's bin, among a few of about equal size in the order of the fitted probabilities."""
    rng = np.random.default_rng(fitted.seed)
    draws = fitted.with_effects.each_draw(_DRAWS_FOR_BINS)
    probability = np.round(sum(conditioning.expected(draw, rng) for draw in draws), 10)
    count = int(np.clip(len(probability) // _ROWS_PER_BIN, 2, _MAX_PROBABILITY_BINS))
    if len(np.unique(probability)) > count:
        probability = np.quantile(probability, np.arange(1, count) / count).searchsorted(probability)
    return np.unique(probability, return_inverse=True)[1]


def _data_and_replicates(fitted: Fitted, conditioning: Conditioning, prior: bool) -> Iterator[Ints]:
    """Yield the data's counts, and then those of each replicate."""
    model, design = fitted.model, conditioning.design
    rng = np.random.default_rng(fitted.seed)
    yield fitted.checked.data.y
    for draw in fitted.with_effects.each_draw(affordable_draws(design.rows)):
        if not prior:
            yield np.asarray(model.draw_counts(conditioning.drawn(draw, rng), design, rng))
        elif model.draw_prior and isinstance(fitted, Posterior):
            simulated, _ = model.simulate(
                model.draw_prior(fitted.priors, fitted.data.design, rng), design, rng
            )
            yield simulated.y
        else:
            raise InputError("This fit has no prior to draw from.")
