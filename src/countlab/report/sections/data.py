"""The page of a study of real data: each method's one fit."""

from countlab.report.figures import chains, counts
from countlab.report.folder import Folder
from countlab.report.numbers import level, significant
from countlab.report.page import Block, Finding, Section, Table
from countlab.report.subject import Subject
from countlab.study.definition.settings import InlineData

_TRACE_ROWS = 8
_MOST_FITS = 6  # in figures; the table has them all
_SUMMARY = {"mean": "Mean", "sd": "sd", "lower": "Lower", "median": "Median", "upper": "Upper"}


def findings(subject: Subject) -> list[Finding]:
    """The estimates of the first exact method."""
    rows = subject.estimates[subject.estimates["parameter"].isin(subject.drawn)].dropna(subset="mean")
    exact = rows[rows["method"].map(lambda name: subject.methods[name].exact).astype(bool)]
    found = []
    if len(exact):
        first = exact.iloc[0]
        own = exact[(exact["scenario"] == first["scenario"]) & (exact["method"] == first["method"])]
        details = tuple(
            f"{row.parameter}{subject.gloss(row.parameter)}: {significant(row.mean)}, "
            f"from {significant(row.lower)} to {significant(row.upper)}"
            for row in own.itertuples()
        )
        headline = f"Estimates from “{first['method']}”{subject.scenarios.at(first['scenario'])}"
        found.append(Finding("note", f"{headline}, with {level(subject.level)} intervals.", "", details))
    if note := stand_in(subject):
        found.append(Finding("note", "The counts stand in for the real data.", note))
    return found


def stand_in(subject: Subject) -> str | None:
    return subject.study.data.stand_in if isinstance(subject.study.data, InlineData) else None


def observed(subject: Subject, folder: Folder) -> Section:
    y = subject.counts
    text = (
        f"{len(y):,} counts with a total of {y.sum():,} and a mean of {y.mean():.4g}; {(y == 0).sum():,} "
        "are zero."
    )
    if stand_in(subject):
        return Section(
            "The data", [f"{text} Point the study's “data” key at the data file to see their histogram."]
        )
    return Section(
        "The data", [text, folder.picture("histogram", counts.histogram(y), "The observed counts.")]
    )


def posterior(subject: Subject, folder: Folder) -> Section:
    fits = subject.fits[subject.fits["status"] != "failed"].head(_MOST_FITS)
    draws = {
        f"{fit.method}{subject.scenarios.at(fit.scenario)}": subject.draws(fit.scenario, fit.method, 0)
        for fit in fits.itertuples()
    }
    shown = {
        name: {label: own[label] for label in subject.drawn if label in own} for name, own in draws.items()
    }
    shown = {name: own for name, own in shown.items() if own}
    blocks: list[Block] = [folder.table("summary", _summary(subject)), *subject.cut_note]
    if shown:
        curves = {
            label: {name: chains.density(own[label]) for name, own in shown.items() if label in own}
            for label in dict.fromkeys(label for own in shown.values() for label in own)
        }
        blocks.append(folder.picture("densities", chains.densities(curves), "Posterior densities."))
    for number, (name, own) in enumerate(shown.items(), 1):
        figure = chains.traces_and_densities(dict(list(own.items())[:_TRACE_ROWS]))
        blocks.append(folder.picture(f"traces_{number}", figure, f"The chains of “{name}”, one colour each."))
    return Section("The posterior", blocks)


def _summary(subject: Subject) -> Table:
    heads = ["Method", *map(subject.scenarios.name, subject.scenarios.keys), "Parameter"]
    rows = [
        [
            row["method"],
            *subject.scenarios.values(row["scenario"]),
            row["parameter"],
            *(significant(row[column]) for column in _SUMMARY),
            *(significant(row[column], 4) for column in ("rhat_chunked", "rhat_rank")),
            *(significant(row[column], 2) for column in ("ess_bulk", "ess_tail")),
        ]
        for _, row in subject.estimates.iterrows()
    ]
    columns = [*heads, *_SUMMARY.values(), "Chunked R-hat", "Rank R-hat", "Bulk ESS", "Tail ESS"]
    return Table(
        f"Summaries, with the ends of the {level(subject.level)} interval", columns, rows, len(heads)
    )
