"""Brost's three simulations. His write-ups print no results, so the true values are the yardstick."""

import pandas as pd
from matplotlib.figure import Figure
from scipy.special import bdtr

from countlab.io.labels import parameter_of
from countlab.report.figures.replicates import estimates_against_truth
from countlab.report.folder import Folder
from countlab.report.numbers import level, significant, to_error
from countlab.report.page import Finding, Section, Table, Tone
from countlab.report.reproduction.tutorials import printed_beside_right
from countlab.report.subject import Subject
from countlab.study.performance.agreement import bootstrap_error

_TONES: dict[str, Tone] = {"covers": "good", "misses": "warn", "as expected": "good", "too few": "bad"}
_RARE = 0.01  # a count of covering intervals this unlikely, were they independent, is too few


def simulation(subject: Subject, folder: Folder) -> Section:
    method = next(iter(subject.methods))
    name = subject.model.name
    scalars = _scalars(subject, method)
    levels = _levels(scalars, subject.level)
    short = [row[0] for row in levels.rows if row[-1] == "too few"]
    finding = Finding(
        "warn" if short else "good",
        f"{subject.title}: {scalars['covers'].sum()} of {len(scalars)} true values lie in their "
        f"{level(subject.level)} intervals.",
        f"That is too few for {', '.join(short)}." if short else "No level has fewer than chance explains.",
    )
    caption = f"True against estimated coefficients at every level, with {level(subject.level)} intervals."
    return Section(
        f"Brost's {name}",
        [
            finding,
            f"{subject.study.aims} His write-up prints no results, so there is no figure to match: the true "
            "values take their place, and about one interval in twenty should miss.",
            folder.table(f"{name}_population", _population(subject, method, scalars)),
            folder.table(f"{name}_levels", levels),
            folder.picture(name, _coefficients(subject, scalars), caption),
        ],
    )


def _scalars(subject: Subject, method: str) -> pd.DataFrame:
    """A row for each distinct scalar of the one fit, with the parameter that it belongs to."""
    rows = subject.results.summaries(subject.first.id, method, 0).dropna(subset="truth")
    rows = rows.assign(family=rows["parameter"].map(parameter_of), scenario=subject.first.id, method=method)
    rows = rows[~rows["parameter"].str.endswith("x1, Intercept]")]  # the mirror image of another entry
    return rows.assign(covers=rows["truth"].between(rows["lower"], rows["upper"]))


def _coefficients(subject: Subject, scalars: pd.DataFrame) -> Figure:
    names = [parameter.name for parameter in subject.model.parameters if parameter.log_rate]
    rows = scalars[scalars["family"].isin(names)]
    return estimates_against_truth(rows.assign(parameter=rows["family"]), subject.scenarios, intervals=True)


def _population(subject: Subject, method: str, scalars: pd.DataFrame) -> Table:
    draws = subject.draws(subject.first.id, method, 0)
    rows = [
        [
            row.parameter,
            f"{row.truth:g}",
            *to_error(row.mean, bootstrap_error(draws[row.parameter], "mean")),
            f"{significant(row.lower)} to {significant(row.upper)}",
            "covers" if row.covers else "misses",
        ]
        for row in scalars[scalars["parameter"].isin(subject.population)].itertuples()
    ]
    columns = ["Parameter", "Brost's value", "Our mean", "Our MC error", "Our interval", "Verdict"]
    return Table("Population-level parameters", columns, rows, tones=_TONES)


def _levels(scalars: pd.DataFrame, nominal: float) -> Table:
    rows = [
        [
            str(family),
            f"{own['covers'].sum()} of {len(own)}",
            significant(((own["mean"] - own["truth"]) ** 2).mean() ** 0.5, 2),
            "too few" if bdtr(own["covers"].sum(), len(own), nominal) < _RARE else "as expected",
        ]
        for family, own in scalars.groupby("family", sort=False)
    ]
    columns = ["Parameter", "Intervals that cover", "Root mean squared error", "Verdict"]
    return Table("Every level", columns, rows, tones=_TONES)


def sign_error(subject: Subject, folder: Folder) -> Section:
    printed, right = (subject.draws(subject.first.id, method, 0) for method in ("as_printed", "tuned"))
    both = pd.concat([_scalars(subject, method) for method in ("tuned", "as_printed")])
    means = both.pivot(index=["family", "parameter"], columns="method", values="mean")
    sds = both[both["method"] == "tuned"].set_index(["family", "parameter"])["sd"]
    shifts = ((means["as_printed"] - means["tuned"]) / sds).abs().groupby("family").mean()
    finding = Finding(
        "note",
        "The sign error in zip_nested moves the group level.",
        f"On average it shifts a group's coefficients by {shifts['beta']:.2f} posterior sd and the "
        f"population's by {shifts['mu_beta']:.2f}. A subgroup's coefficients, which its own rows pin down, "
        f"move by {shifts['alpha']:.2f}.",
    )
    text = (
        "The write-up's conditional for a group's coefficients subtracts the prior term where it should "
        "add it. Each group is then drawn towards minus the population mean, and not towards that mean."
    )
    caption = "True against estimated coefficients under both samplers."
    return Section(
        "The sign error",
        [
            finding,
            text,
            *printed_beside_right("sign", printed, right, subject.drawn, subject.drawn, folder),
            folder.picture("sign_coefficients", _coefficients(subject, both), caption),
        ],
    )
