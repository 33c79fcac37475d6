"""A `Fit` by any estimator but the posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from countlab.api.result import Fit
from countlab.estimators.options import Analysis
from countlab.estimators.terms import TermTest
from countlab.fits import verdicts
from countlab.fits.approximation import approximate
from countlab.fits.effects import effects_table
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted
from countlab.fits.residual_checks import residual_notice
from countlab.models.checks import check_interval

if TYPE_CHECKING:
    import xarray as xr

    from countlab.report.fit.page import FitPage


class EstimatedFit(Fit):
    """Its predictions and checks use draws from the normal approximation, which are made on first use."""

    def __init__(self, estimated: Estimated):
        self._estimated, self._analysis = estimated, estimated.analysis

    @cached_property
    def _fitted(self) -> Fitted:
        return approximate(self._estimated)

    def _to_tree(self) -> xr.DataTree:
        return self._estimated.to_tree()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return self._estimated.summary()

    @cached_property
    def _notes(self) -> list[str]:
        fit = self._estimated
        found = [
            verdicts.figures(fit),
            verdicts.convergence_problem(fit),
            verdicts.singularity(fit),
            verdicts.too_few_groups(fit),
            verdicts.poor_approximation(fit),
            verdicts.intervals(fit),
            verdicts.risk_ratios(fit),
        ]
        if failed := residual_notice(self._fitted):
            found += [*failed, verdicts.what_checks_mean(fit)]
        return list(filter(None, found))

    @property
    def loglik(self) -> float:
        return float(self._estimated.estimates.loglik)

    @property
    def aic(self) -> float:
        return float(self._estimated.estimates.aic)

    @property
    def bic(self) -> float:
        count, rows = self._estimated.estimates.parameter_count, self._estimated.data.design.observations
        return float(count * np.log(rows) - 2 * self.loglik)

    @property
    def singular(self) -> bool:
        return self._estimated.estimates.singular

    @property
    def converged(self) -> bool:
        return self._estimated.estimates.converged

    @property
    def verdict(self) -> str:
        fit = self._estimated
        return (
            verdicts.convergence_problem(fit)
            or f"The fit has converged. {verdicts.singularity(fit) or ''}".strip()
        )

    def summary(
        self, parameters: str | Sequence[str] | None = None, *, interval: float = 0.95
    ) -> pd.DataFrame:
        check_interval(interval)
        names = [parameters] if isinstance(parameters, str) else parameters or ()
        return self._estimated.summary([self._estimated.model.parameter(name) for name in names], interval)

    def effects(self, factor: str | None = None, *, interval: float = 0.95) -> pd.DataFrame:
        check_interval(interval)
        return effects_table(
            self._fitted, factor, interval, lambda name: self.summary(name, interval=interval)
        )

    def _tests(self, analysis: Analysis, seed: int | None, part: str) -> Mapping[str, TermTest]:
        return self._estimated.tests(analysis, self._seed(seed), part)

    def _seed(self, seed: int | None) -> int:
        return self._estimated.seed if seed is None else super()._seed(seed)

    def _page(self) -> FitPage:
        from countlab.fits.assessment import Assessment
        from countlab.report.fit.estimated import EstimatedPage

        summary = self._estimated.summary(self._estimated.model.parameters)
        return EstimatedPage(Assessment(self._fitted, summary), self._estimated, self.tests())

    def __repr__(self) -> str:
        return f"<countlab.Fit: {self._estimated.description}>"
