"""These are the moments of a formula model's rows over the population of its group effects.

Each takes many draws of the parameters at once, and gives an array of (draw, row).
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from countlab.data import DISPERSION, ZERO, Design, Floats, Values
from countlab.models.mixed.distributions import Given
from countlab.models.mixed.family import Family
from countlab.models.mixed.predictors import placed_terms

_REACH = 7.5  # The nodes span this many sds on each side.
_WIDEST = 10.0  # Past this sd, the nodes get no closer.
_AT_ONCE = 2**17
_LEAST_LOG_MEAN = -200.0


class _Normal(NamedTuple):
    """A linear predictor has a variance from the groupings that are `shared`, and one from the `others`."""

    mean: Floats
    shared: Floats
    others: Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """A row's rate is its expected count over its trials or its exposure.

    `values` have a first axis for the draws. Two rows have the effects of the `shared` groupings in common.
    """

    family: Family
    values: Values
    design: Design
    shared: Collection[str] = ()

    @cached_property
    def rate(self) -> Floats:
        return self._counted * self._count_rate

    @cached_property
    def variance_between(self) -> Floats:
        """This is the variance of the rate, given only the shared effects."""
        count = self._predictor("")
        if self._is_lognormal:
            between = self._count_rate**2 * np.expm1(count.shared)
        else:
            between = _variance_between(self._rate_at, count, self._count_rate)
        if not self.design.zero:
            return between
        of_zeros = _variance_between(lambda odds: _probability(-odds), self._predictor(ZERO), self._counted)
        return between * (of_zeros + self._counted**2) + of_zeros * self._count_rate**2

    @property
    def variance(self) -> Floats:
        """This is the variance of one trial, or else of the count."""
        if self.family.distribution.has_trials:
            return self.rate * (1 - self.rate)
        return self._mean_square - self.rate**2

    @property
    def covariance_of_trials(self) -> Floats:
        """This is the covariance of two trials in one row."""
        trials = np.asarray(self.design.trials, dtype=float)
        return (self._mean_square - trials * self.rate) / (trials * (trials - 1)) - self.rate**2

    @property
    def _is_lognormal(self) -> bool:
        return not (self.family.distribution.has_trials or self.family.form.truncated)

    @cached_property
    def _counted(self) -> Any:
        """This is the probability that the zero part leaves a row its count."""
        return _overall(lambda odds: _probability(-odds), self._predictor(ZERO)) if self.design.zero else 1.0

    @cached_property
    def _count_rate(self) -> Floats:
        count = self._predictor("")
        if self._is_lognormal:
            return np.exp(count.mean - self.design.offset + (count.shared + count.others) / 2)
        return _overall(self._rate_at, count)

    @property
    def _mean_square(self) -> Floats:
        def mean_square_at(linear: Floats) -> Floats:
            linear, distribution = np.maximum(linear, _LEAST_LOG_MEAN), self.family.distribution
            mean = self.design.trials * _probability(linear) if distribution.has_trials else np.exp(linear)
            return (distribution.variance(linear, self._given) + mean**2) / self._positive(linear)

        return self._counted * _overall(mean_square_at, self._predictor(""))

    def _rate_at(self, linear: Floats) -> Floats:
        linear = np.maximum(linear, _LEAST_LOG_MEAN)
        has_trials = self.family.distribution.has_trials
        rate = _probability(linear) if has_trials else np.exp(linear - self.design.offset)
        return rate / self._positive(linear)

    def _positive(self, linear: Floats) -> Any:
        """Return the share of the distribution that any truncation at zero leaves."""
        if not self.family.form.truncated:
            return 1.0
        return -np.expm1(self.family.distribution.log_zero(linear, self._given))

    @cached_property
    def _given(self) -> Given:
        if not (dispersion := self.family.distribution.dispersion):
            return Given(None, self.design.trials)
        if self.design.dispersion:
            found = np.exp(self._predictor(DISPERSION).mean)
        else:
            found = self._parameter(dispersion.name)[:, None]
        return Given(found.clip(1e-12, 1e12), self.design.trials)

    def _predictor(self, prefix: str) -> _Normal:
        part = self.design.parts[prefix]
        mean = self._parameter(f"{prefix}b") @ part.X.T + part.offset
        shared, others = np.zeros((2, *mean.shape))
        for placed in placed_terms(part):
            term, sds = placed.term, self._parameter(f"{prefix}sigma")[:, placed.sigma]
            covariance = sds[:, :, None] * sds[:, None, :]
            if len(term.coefs) > 1:
                covariance *= placed.correlation(self.values, prefix)
            variance = shared if term.factor in self.shared else others
            variance += np.maximum(np.einsum("ri,dij,rj->dr", term.Z, covariance, term.Z), 0)
        return _Normal(mean, shared, others)

    def _parameter(self, name: str) -> Floats:
        """Return a parameter's draws. An infinite one is made huge, so that 0 times it is 0."""
        if np.isnan(self.values[name]).any():
            raise KeyError(name)
        return np.clip(self.values[name], -1e150, 1e150)


def _probability(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-log_odds, 700)))


def _overall(function: Callable[[Floats], Floats], normal: _Normal) -> Floats:
    return _average(function, normal.mean, normal.shared + normal.others)


def _variance_between(function: Callable[[Floats], Floats], normal: _Normal, overall: Floats) -> Floats:
    """Return the variance over the shared effects of a function's mean over the others."""
    return _average(
        lambda mean: (_average(function, mean, normal.others) - overall) ** 2, normal.mean, normal.shared
    )


def _average(function: Callable[[Floats], Floats], mean: Floats, variance: Floats) -> Floats:
    """Return a function's mean over a normal distribution, to seven digits, by the trapezoid rule.

    The links bend within about one unit, so a larger sd needs closer nodes. A squared rate weighs most at
    twice the sd above the mean, so the nodes reach further on that side.
    """
    sd = np.sqrt(variance)
    widest = min(np.nan_to_num(sd).max(), _WIDEST)
    if not sd.any():
        return function(mean)
    step = min(0.9, 0.6 / max(widest, 0.1))
    nodes = step * np.arange(-np.ceil(_REACH / step), (_REACH + 2 * widest) / step + 1)
    nodes = nodes.reshape(-1, *[1] * mean.ndim)
    weights = np.exp(-(nodes**2) / 2)
    size = max(1, _AT_ONCE // mean.size)
    blocks = (slice(start, start + size) for start in range(0, len(nodes), size))
    return sum((weights[at] * function(mean + sd * nodes[at])).sum(axis=0) for at in blocks) / weights.sum()
