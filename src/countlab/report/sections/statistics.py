"""This section has the statistics, which have no true value, and says what each method chose."""

from countlab.measures.performance import DESCRIPTIVES
from countlab.report import words
from countlab.report.folder import Folder
from countlab.report.numbers import listed, percent_range
from countlab.report.page import Block, Finding, Section
from countlab.report.tables import measures_table
from countlab.report.view import StudyView
from countlab.study.replicates.statistics import label_of_choice


def definitions(view: StudyView) -> str:
    """Return a list such as `error = se(b[x])`, which is empty if the study names no statistics."""
    given = view.first.statistics
    return (
        listed((f"{words.of_parameter(name)} = {text}" for name, text in given.items()), len(given))
        if given
        else ""
    )


def statistics(view: StudyView, folder: Folder) -> Section:
    if view.statistics.empty:
        return Section("", [])
    text = "Each statistic is worked out from one fit, and is summarised over the fits in which it is finite."
    if defined := definitions(view):
        text += f" Here {defined}."
    if any(method.settings.choose for method in view.methods.values()):
        text += " The mean of chosen[...] is the share of data sets on which that method was chosen."
    caption = "The statistics, with Monte Carlo standard errors in brackets"
    folded = (view.statistics["measure"] == "mean").sum() > 24
    table = measures_table(view.statistics, view.scenarios, DESCRIPTIVES, caption, view.row_labels, folded)
    blocks: list[Block] = [text, folder.table("statistics", *table)]
    return Section("Statistics", blocks)


def findings(view: StudyView) -> list[Finding]:
    """Say how often each candidate was chosen, and name any statistic that no fit gave."""
    means, found = view.near(view.statistics[view.statistics["measure"] == "mean"]), []
    for name, method in view.methods.items():
        own = means[means["method"] == name].groupby("parameter")["estimate"]
        shares = [
            f"“{each}” on {percent_range(own.get_group(label_of_choice(each)))}"
            for each in method.settings.choose
            if label_of_choice(each) in own.groups
        ]
        if shares:
            text = (
                "Its intervals and tests are those of the chosen fit, and make no allowance for the choice. "
                "What only some of these methods give is measured where one of those was chosen."
            )
            found.append(Finding("note", f"“{name}” chose {listed(shares)} of the data sets.", text))
    if missing := [name for name in view.first.statistics if name not in set(view.statistics["parameter"])]:
        text = "A statistic is missing in a fit that lacks anything that it reads. Check their spelling."
        found.append(Finding("warn", f"No fit gave a finite value of {words.of_parameters(missing)}.", text))
    return found
