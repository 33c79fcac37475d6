"""How the methods compare in pairs, what they cost, and what they have no estimate of."""

from countlab.report.findings.comparisons import comparison_findings
from countlab.report.folder import Folder
from countlab.report.numbers import listed, significant
from countlab.report.page import Finding, Section, Table
from countlab.report.subject import Subject
from countlab.report.tables import COMPARISON_TITLES, measures_table


def findings(subject: Subject) -> list[Finding]:
    found = [
        Finding(
            "warn",
            f"“{name}” targets the wrong posterior.",
            f"Its sampler, {method.sampler}, keeps the errors of a write-up, for reproduction and as a "
            "control.",
        )
        for name, method in subject.methods.items()
        if not method.exact
    ]
    if subject.study.kind == "recovery":
        found += _counterparts(subject)
        if len(subject.comparisons):
            found += comparison_findings(
                subject.comparisons, subject.fits.groupby("method")["cpu_seconds"].mean()
            )
    return found


def _counterparts(subject: Subject) -> list[Finding]:
    """What a method estimates that has no true value, and the reverse."""
    estimated = subject.estimates.dropna(subset="mean")
    found = []
    for name, rows in estimated.groupby("method", sort=False):
        compared = set(rows.dropna(subset="truth")["parameter"])
        missing = [label for label in subject.population if label not in compared]
        spare = [label for label in rows["parameter"].unique() if label not in compared]
        parts = [
            *([f"gives no estimate of {listed(missing)}"] if missing else []),
            *([f"estimates {listed(spare)}, with no counterpart in {subject.model.name}"] if spare else []),
        ]
        if parts:
            text = "Nothing is compared there. A method's “parameters” key maps names that mean the same."
            found.append(Finding("note", f"“{name}” {', and '.join(parts)}.", text))
    return found


def comparisons(subject: Subject, folder: Folder) -> Section:
    if not len(subject.comparisons):
        return Section("", [])
    seconds = subject.fits.groupby("method", sort=False)["cpu_seconds"]
    costs = [
        [str(name), f"{len(own):,}", *(significant(value) for value in (own.mean(), own.max(), own.sum()))]
        for name, own in seconds
    ]
    cost = Table("CPU seconds", ["Method", "Fits", "Mean", "Longest", "In all"], costs)
    paired = measures_table(
        subject.comparisons,
        subject.scenarios,
        {measure: title for measure, title in COMPARISON_TITLES.items() if measure != "cpu_difference"},
        "Each method less its reference, with paired Monte Carlo standard errors in brackets",
        ("method", "reference"),
        folded=(subject.comparisons["measure"] == "bias_difference").sum() > 20,
    )
    text = (
        "Every method saw the same data sets, so differences are taken replicate by replicate, on those that "
        "both methods completed. The gain in precision is that of the inverse empirical variance."
    )
    return Section(
        "Methods compared", [text, folder.table("cost", cost), folder.table("comparisons", *paired)]
    )
