"""How the methods compare in pairs, what they cost, and what they have no estimate of."""

import pandas as pd
from scipy.special import stdtr

from countlab.fits.labels import UNMATCHED_SUFFIX
from countlab.report.findings.verdicts import FALSE_ALARM, LEAST_REPLICATES
from countlab.report.folder import Folder
from countlab.report.numbers import listed, significant
from countlab.report.page import Finding, Section, TextTable
from countlab.report.tables import COMPARISON_TITLES, measures_table
from countlab.report.view import StudyView

_DIRECTIONS = {
    "bias_difference": ("Lower estimates", "Higher estimates"),
    "rmse_difference": ("Smaller RMSE", "Larger RMSE"),
    "coverage_difference": ("Lower coverage", "Higher coverage"),
}
_MOST_PAIRS = 6


def findings(view: StudyView) -> list[Finding]:
    found = [
        Finding(
            "warn",
            f"“{name}” targets the wrong posterior.",
            f"Its sampler, {method.sampler}, keeps the errors of a write-up, for reproduction and as a "
            "control.",
            size=1,
        )
        for name, method in view.methods.items()
        if not method.exact
    ]
    found += [
        Finding("warn", "This study comes with a caution.", text, size=1) for text in view.results.cautions
    ]
    if names := view.by_median:
        text = "A posterior with so long a tail has no mean or sd, so its median is the estimate."
        found.append(
            Finding(
                "note",
                f"{listed(names)} {'is' if len(names) == 1 else 'are'} measured by the posterior median.",
                text,
            )
        )
    if view.study.kind == "recovery":
        found += _counterparts(view)
        if len(view.comparisons):
            found += comparison_findings(view.comparisons, view.fits.groupby("method")["cpu_seconds"].mean())
    return found


def _counterparts(view: StudyView) -> list[Finding]:
    """What a method estimates that has no true value, and the reverse."""
    estimated = view.estimates.dropna(subset="mean")
    found = []
    for name, rows in estimated.groupby("method", sort=False):
        compared = set(rows.dropna(subset="truth")["parameter"])
        missing = [label for label in view.population if label not in compared and view.generates(label)]
        spare = [label for label in rows["parameter"].unique() if label not in compared]
        parts = [
            *([f"gives no estimate of {listed(missing)}"] if missing else []),
            *(
                [
                    f"estimates {listed(label.replace(UNMATCHED_SUFFIX, '') for label in spare)}, with no "
                    f"counterpart in {view.model.name}"
                ]
                if spare
                else []
            ),
        ]
        if parts:
            text = "Nothing is compared there. A method's “parameters” key maps names that mean the same."
            found.append(Finding("note", f"“{name}” {', and '.join(parts)}.", text))
    return found


def comparisons(view: StudyView, folder: Folder) -> Section:
    if not len(view.comparisons):
        return Section("", [])
    seconds = view.fits.groupby("method", sort=False)["cpu_seconds"]
    spent = seconds.agg(["size", "mean", "max", "sum"]).itertuples()
    costs = [[str(name), f"{count:,}", *map(significant, times)] for name, count, *times in spent]
    cost = TextTable("CPU seconds", ["Method", "Fits", "Mean", "Longest", "In all"], costs)
    paired = measures_table(
        view.comparisons,
        view.scenarios,
        {measure: title for measure, title in COMPARISON_TITLES.items() if measure != "cpu_difference"},
        "Each method less its reference, with paired Monte Carlo standard errors in brackets",
        ("method", "reference"),
        folded=(view.comparisons["measure"] == "bias_difference").sum() > 20,
    )
    text = (
        "Every method saw the same data sets, so differences are taken replicate by replicate, on those that "
        "both methods completed. The gain in precision is that of the inverse empirical variance."
    )
    return Section(
        "Methods compared", [text, folder.table("cost", cost), folder.table("comparisons", *paired)]
    )


def comparison_findings(comparisons: pd.DataFrame, cpu: pd.Series) -> list[Finding]:
    """A finding for each method against the first. `cpu` is each method's mean CPU seconds a fit."""
    tested = comparisons[
        comparisons["measure"].isin(list(_DIRECTIONS)) & (comparisons["n"] >= LEAST_REPLICATES)
    ]
    pairs = list(tested.groupby(["method", "reference"], sort=False))
    pairs = [pair for pair in pairs if pair[0][1] == pairs[0][0][1]][:_MOST_PAIRS]
    return [_pair(rows, method, reference, cpu) for (method, reference), rows in pairs]


def _pair(rows: pd.DataFrame, method: str, reference: str, cpu: pd.Series) -> Finding:
    p_values = 2 * stdtr(rows["n"] - 1, -rows["estimate"].abs() / rows["mcse"])
    clear = rows[p_values < FALSE_ALARM / len(rows)]
    cost = f"A fit costs {significant(cpu[method], 2)} CPU seconds against {significant(cpu[reference], 2)}."
    if clear.empty:
        headline = f"“{method}” and “{reference}” agree within paired Monte Carlo error."
        return Finding("note", headline, f"Neither bias, RMSE nor coverage differs clearly. {cost}")
    details = []
    for measure, words in _DIRECTIONS.items():
        for word, sign in zip(words, (-1, 1), strict=True):
            subset = clear[(clear["measure"] == measure) & (sign * clear["estimate"] > 0)]
            if len(subset):
                scale, unit = (100, " points") if measure == "coverage_difference" else (1, "")
                largest = significant(scale * subset["estimate"].abs().max(), 2)
                details.append(
                    f"{word} for {listed(subset['parameter'].unique())}, by up to {largest}{unit}."
                )
    text = f"These differences, in one scenario or more, exceed paired Monte Carlo error. {cost}"
    return Finding(
        "note", f"“{method}” differs from “{reference}” on the same data sets.", text, tuple(details)
    )
