"""These findings say, for each method, what the data leave open, what is shrunk, and how its chains fare."""

import pandas as pd

from countlab.fits.labels import without_mirrors
from countlab.report.findings.chains import Length, length_findings, mixing_findings
from countlab.report.findings.identification import identification_findings, undrawn_prior_findings
from countlab.report.findings.shrinkage import shrinkage_findings
from countlab.report.page import Finding
from countlab.report.view import StudyView


def findings(view: StudyView) -> list[Finding]:
    """Return the findings that rest on recovery, `identification.csv` and `convergence.csv`."""
    results, found = view.results, []
    convergence = results.convergence
    parameters = [each for each in convergence["parameter"].unique() if each not in view.study.estimands]
    convergence = convergence[convergence["parameter"].isin(without_mirrors(parameters))]
    for name in view.methods:
        who, scenarios = name if len(view.methods) > 1 else "", view.scenarios.seen_by(name)
        chains, open_rows, measures, partners, fits = (
            _of_method(view, table, name)
            for table in (
                convergence,
                view.undetermined,
                view.performance,
                results.identification,
                results.fits,
            )
        )
        found += identification_findings(open_rows, scenarios, who)
        found += undrawn_prior_findings(partners, scenarios, who)
        found += map(view.qualified, shrinkage_findings(measures, scenarios, view.interval, view.pooled, who))
        lengths = {
            id_: Length(**method.mcmc)
            for id_ in fits["scenario"].unique()
            if (method := results.settings[id_].methods[name]).samples
        }
        found += length_findings(lengths, fits, chains, scenarios, who) or mixing_findings(
            chains, partners, scenarios, who
        )
    return found


def _of_method(view: StudyView, table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a method's rows in its distinct scenarios."""
    return view.near(table[(table["method"] == name) & table["scenario"].isin(view.scenarios.distinct[name])])
