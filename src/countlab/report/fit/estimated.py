"""The page of a fit by any estimator but the posterior."""

import pandas as pd

from countlab.fits import verdicts
from countlab.fits.assessment import Assessment
from countlab.fits.estimated import Estimated
from countlab.report.fit import tables
from countlab.report.fit.page import FitPage
from countlab.report.numbers import MISSING, significant
from countlab.report.page import Block, Finding, TextTable


class EstimatedPage(FitPage):
    about_estimates = "Estimates, with their standard errors and 95% intervals."
    centre = "estimates"

    def __init__(self, found: Assessment, fit: Estimated, tests: pd.DataFrame):
        super().__init__(found)
        self.fit, self.tests = fit, tests

    def _findings(self) -> list[Block]:
        if problem := verdicts.convergence_problem(self.fit):
            if self.fit.estimates.stalled:
                found = [Finding("bad", "The estimates cannot be trusted.", problem)]
            else:
                found = [Finding("warn", "Some estimates are infinite.", problem)]
        else:
            found = [Finding("good", "The fit has converged.", verdicts.figures(self.fit))]
        if text := verdicts.singularity(self.fit):
            found.append(Finding("note", "An estimate lies on its boundary.", text))
        if text := verdicts.too_few_groups(self.fit):
            found.append(Finding("warn", "There are too few groups.", text))
        if text := verdicts.poor_approximation(self.fit):
            found.append(Finding("warn", "The likelihood is only roughly approximated.", text))
        if text := verdicts.what_checks_mean(self.fit):
            found.append(Finding("note", "The errors are sandwiches.", text))
        return [*found]

    def _notes_on_estimates(self) -> list[str]:
        return list(filter(None, [verdicts.intervals(self.fit), verdicts.risk_ratios(self.fit)]))

    def _means(self) -> list[Block]:
        blocks = super()._means()
        if blocks and self.fit.estimates.diverges.any():
            blocks.append(
                "A mean or ratio that an infinite estimate takes to its limit has a profile-likelihood "
                f"interval, where one can be found. A table has {MISSING} for what the fit cannot give."
            )
        return blocks

    def _estimates(self) -> list[Block]:
        rows = [
            [
                str(term),
                str(df),
                "" if pd.isna(below) else f"{below:,g}",
                significant(statistic),
                tables.p_value(p),
            ]
            for term, df, below, statistic, p in self.tests.itertuples()
        ]
        test = self.fit.estimator.describe_test(self.fit.analysis)
        caption = f"Each term after all that do not contain it, by the {test}."
        table = TextTable(caption, ["Term", "df", "Denominator df", "Statistic", "p"], rows)
        return [*super()._estimates(), table] if rows else super()._estimates()
