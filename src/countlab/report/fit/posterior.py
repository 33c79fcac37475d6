"""The page of a posterior, which adds its priors and its chains."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from countlab.diagnostics import RULE
from countlab.fits.assessment import Assessment, PriorAssessment
from countlab.fits.posterior import Posterior
from countlab.fits.summary import tail_notice
from countlab.report.figures.chains import traces_and_densities
from countlab.report.fit import figures, tables
from countlab.report.fit.findings import posterior_findings
from countlab.report.fit.page import FitPage
from countlab.report.numbers import setting
from countlab.report.page import Block, Section, TextTable

_MAX_TRACES, _MAX_PRIORS = 12, 24


class PosteriorPage(FitPage):
    about_estimates = "Posterior means, with 95% equal-tailed intervals."
    centre = "posterior medians"
    fitted: Posterior

    def __init__(self, fitted: Posterior, summary: pd.DataFrame):
        super().__init__(Assessment(fitted, summary))
        self.prior = PriorAssessment(fitted)

    def _draw_figures(self) -> dict[str, Figure]:
        made = {"traces": traces_and_densities(self._traced()), **super()._draw_figures()}
        if compared := self.prior.comparisons:
            flagged = {flag.name for flag in self.prior.flags}
            shown = sorted(compared, key=lambda each: (each.name not in flagged, each.parameter.log_rate))
            made["priors"] = figures.prior_and_posterior(
                [each for each in compared if each in shown[:_MAX_PRIORS]]
            )
        return made

    def _findings(self) -> list[Block]:
        return [*posterior_findings(self.fitted, self.summary, self.prior)]

    def _notes_on_estimates(self) -> list[str]:
        return tail_notice(self.fitted, self.summary)

    def _last_sections(self) -> list[Section]:
        return [Section("Prior and posterior", self._priors()), Section("Chains", self._chains())]

    def _priors(self) -> list[Block]:
        found = self.prior
        caption = "Each posterior with its prior, on one scale. A vague prior lies flat along the bottom."
        blocks = self._picture("priors", caption)
        if found.statements:
            columns, rows = (
                ["Parameter", "Prior", "95% of it gives", "Key"],
                list(map(list, found.statements)),
            )
            blocks.append(TextTable("Each prior, in the covariates' own units.", columns, rows, labels=4))
        if found.sensitivity is not None:
            blocks.append(
                tables.sensitivity(found.sensitivity.loc[self.fitted.distinct_names(*self.fitted.population)])
            )
        if found.checks:
            blocks.append(tables.predictive_checks(found.checks, "prior"))
        if blocks:
            meanings = {prior.key: prior.description for prior in self.fitted.model.priors}
            rows = [[key, meanings.get(key, ""), setting(value)] for key, value in self.fitted.priors.items()]
            folded = bool(found.statements)
            blocks.append(
                TextTable("The prior's settings", ["Key", "Meaning", "Value"], rows, labels=3, folded=folded)
            )
        return blocks

    def _traced(self) -> dict[str, np.ndarray]:
        """Return the draws of the first population-level scalars, and the scalar that mixes worst."""
        fitted = self.fitted
        worst = self.summary["ess_bulk"].fillna(0).idxmin()
        names = fitted.distinct_names(*fitted.population)[: _MAX_TRACES - 1]
        scalars = {name: draws for p in fitted.parameters for name, draws in fitted.scalars(p).items()}
        return {name: scalars[name] for name in (*names, worst)}

    def _chains(self) -> list[Block]:
        draws, effort = self.fitted.draws, ""
        if draws.sweeps_per_draw:
            warmup, kept = (
                " to ".join(f"{end:,}" for end in sorted({min(each), max(each)}))
                for each in (draws.warmup_sweeps, draws.sweeps_per_draw)
            )
            effort = f"Each chain made {warmup} sweeps of warm-up, and then {kept} for each draw. "
        caption = "One colour a chain, for the first population-level scalars and the one that mixes worst."
        return [effort + RULE, *self._picture("traces", caption)]
