"""A distribution in one form: its counts, their probabilities and their means."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import ZERO, CountData, Design, Floats, Ints, Values
from countlab.models.interface import Model
from countlab.models.mixed.distributions import Distribution
from countlab.models.mixed.forms import Form
from countlab.models.mixed.predictors import predictor
from countlab.models.mixed.quadrature import log_average, normal_average
from countlab.models.shared.counts import rates
from countlab.models.structure import COUNT, ZERO_PART, Predictor

_LEAST_LOG_MEAN = -200.0  # a truncated count's distribution has long reached its limit


@dataclass(frozen=True)
class Family:
    distribution: Distribution
    form: Form

    @property
    def name(self) -> str:
        return self.form.prefix + self.distribution.name

    @property
    def title(self) -> str:
        title = f"{self.form.title} {self.distribution.title} regression".strip()
        return title[0].upper() + title[1:]

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (COUNT, replace(ZERO_PART, event=self.form.zero)) if self.form.zero else (COUNT,)

    def _dispersion(self, values: Values) -> Any:
        return self.distribution.dispersion and values[self.distribution.dispersion.name]

    def draw_counts(self, values: Values, design: Design, rng: Generator) -> Ints:
        draw = self.distribution.draw_positive if self.form.truncated else self.distribution.draw
        log_mean = np.maximum(predictor(values, design, "")[0], _LEAST_LOG_MEAN)
        y = draw(log_mean, self._dispersion(values), rng)
        if design.zero and self.form.zero:
            y[rng.logistic(size=len(y)) < predictor(values, design.zero, ZERO)[0]] = 0
        return y

    def log_likelihood(self, values: Values, data: CountData) -> Floats:
        y, design = data.y, data.design
        mean, variance = predictor(values, design, "")
        counted = np.maximum(y, int(self.form.truncated))
        log_pmf = self._log_pmf(self._dispersion(values))
        found = np.where(y == counted, log_average(log_pmf, counted, mean, variance), -np.inf)
        if design.zero and self.form.zero:
            log_odds, variance = predictor(values, design.zero, ZERO)
            found += _log_probability(-log_odds, variance)
            found = np.where(y > 0, found, np.logaddexp(found, _log_probability(log_odds, variance)))
        return found

    def _log_pmf(self, dispersion: Any) -> Callable[[Ints, Floats], Floats]:
        def log_pmf(y: Ints, log_mean: Floats) -> Floats:
            if not self.form.truncated:
                return self.distribution.log_pmf(y, log_mean, dispersion)
            log_mean = np.maximum(log_mean, _LEAST_LOG_MEAN)
            positive = -np.expm1(self.distribution.log_zero(log_mean, dispersion))
            return self.distribution.log_pmf(y, log_mean, dispersion) - np.log(positive)

        return log_pmf

    def expected_counts(self, values: Values, design: Design) -> Floats:
        def added_by_truncation(log_mean: Floats) -> Floats:
            log_mean = np.maximum(log_mean, _LEAST_LOG_MEAN)
            log_zero = self.distribution.log_zero(log_mean, self._dispersion(values))
            return rates(log_mean + log_zero) / -np.expm1(log_zero)

        mean, variance = predictor(values, design, "")
        expected = rates(mean + variance / 2)
        if self.form.truncated:
            expected += normal_average(added_by_truncation, mean, variance)
        if design.zero and self.form.zero:
            log_odds, variance = predictor(values, design.zero, ZERO)
            expected *= np.exp(_log_probability(-log_odds, variance))
        return expected


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaModel(Model):
    family: Family


def family_of(model: Model) -> Family | None:
    """None for any model but a distribution in one of the four forms."""
    return model.family if isinstance(model, FormulaModel) else None


def _log_probability(log_odds: Floats, variance: Floats) -> Floats:
    return np.log(normal_average(lambda each: 1 / (1 + rates(-each)), log_odds, variance))
