"""From a solution to errors, intervals and tests. One fit and a study's replicates both come this way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats
from countlab.estimators.options import Analysis
from countlab.estimators.points import Points
from countlab.estimators.ratio import bootstrap_p_value, ratio_statistic
from countlab.estimators.solution import Estimates, Solution
from countlab.estimators.terms import TermColumns, TermTest, degrees_of_freedom
from countlab.estimators.wald import factor_of_coefficients, referred_to_f, wald_points, wald_statistic

TermsByPart = Mapping[str, Mapping[str, TermColumns]]
"""The fixed terms by name, for the prefix of each part of the model."""


@dataclass(frozen=True, eq=False)
class Inference:
    """What one analysis makes of one solution."""

    analysis: Analysis
    design: Design
    terms: TermsByPart
    estimates: Estimates
    solution: Callable[[], Solution]
    """A saved fit has only its estimates, and fits its data again if this is called."""

    @cached_property
    def df(self) -> Floats:
        """The degrees of freedom of each scalar's interval."""
        if self.analysis.df == "none":
            return np.full(len(self.estimates.kinds), np.inf)
        found = []
        for name, value in self.estimates.values.items():
            prefix = name.removesuffix("b")
            if name.endswith("b") and prefix in self.design.parts:
                found.append(self._coefficient_df(prefix))
            else:
                found.append(np.full(np.size(value), np.inf))
        return np.concatenate(found)

    def _coefficient_df(self, prefix: str) -> Floats:
        return degrees_of_freedom(self.analysis.df, self.design.parts[prefix], self.terms[prefix])

    def points(self, intervals: Sequence[float]) -> Points:
        """Return each scalar's estimate, standard error, intervals and p-value."""
        return wald_points(self.estimates, intervals, self.df)

    def tests(self, terms: Mapping[str, TermColumns], rng: Callable[[], Generator]) -> dict[str, TermTest]:
        """Test some terms of the count part. Only the bootstrap asks for random numbers."""
        if not terms:
            return {}
        df = self._coefficient_df("")
        return {label: self._test(term, df, rng) for label, term in terms.items()}

    def _test(self, term: TermColumns, df: Floats, rng: Callable[[], Generator]) -> TermTest:
        estimates, test = self.estimates, self.analysis.test
        if test == "wald":
            statistic = wald_statistic(estimates.values["b"], factor_of_coefficients(estimates), term)
            return referred_to_f(statistic, term, df)
        solution = self.solution()
        assert solution.refit
        statistic = ratio_statistic(solution.refit, term) / solution.scale
        if test == "lrt" or np.isnan(statistic):
            return referred_to_f(statistic, term, df)
        p_value = bootstrap_p_value(solution, term, statistic, self.analysis.resamples, rng())
        return TermTest(len(term.own), np.nan, statistic, p_value)

    @property
    def usable_covariance_factor(self) -> Floats:
        """The estimates' covariance factor, with NaN for each scalar that has no standard error."""
        estimates = self.estimates
        return np.where(estimates.diverges | estimates.at_boundary, np.nan, estimates.covariance_factor)


def infer(solution: Solution, analysis: Analysis, design: Design, terms: TermsByPart) -> Inference:
    """Apply an analysis to a solution."""
    return Inference(analysis, design, terms, solution.estimates, lambda: solution)
