"""The section on what `solve` found."""

import math
from collections import defaultdict
from dataclasses import replace

from countlab.report.folder import Folder
from countlab.report.numbers import counted
from countlab.report.page import Block, Finding, Section, TextTable
from countlab.report.solve.answers import Case, answers, cases, grid_of
from countlab.report.solve.figures import curves
from countlab.report.view import StudyView

_MOST_FINDINGS = 3
_MOST_PANELS = 12


def solutions(view: StudyView, folder: Folder) -> tuple[list[Finding], Section]:
    """The answers in words, and a section that starts with the curve. Both are empty without `solve`."""
    if not view.results.searches:
        return [], Section("The search", [])
    found, findings, grid = cases(view.results), answers(view.results), grid_of(view.results)
    panels = defaultdict(list)
    for case in found:
        panels[grid.label(case.solution.scenario)].append(case)
    measure = "power" if found[0].search["measure"] == "power" else "mean width of the intervals"
    caption = (
        f"The {measure} at each value tried; larger points have more fits. The curve has its 95% Monte Carlo "
        "band. The dashed line is the target, the dotted one the answer, and the thick bar its interval."
    )
    if len(panels) > _MOST_PANELS:
        caption += f" These are the first {_MOST_PANELS} of {counted(len(panels), 'scenario')}."
    blocks: list[Block] = [
        folder.picture("solution", curves(dict(list(panels.items())[:_MOST_PANELS])), caption),
        folder.table("solutions", _table(found, view), view.results.solutions),
        "In the sections below, each value tried is a scenario. The findings and figures rest on those "
        "near the answer, which have most of the fits. The tables have them all.",
    ]
    if len(findings) > _MOST_FINDINGS:
        findings = [_together(found, findings)]
    return [replace(each, size=math.inf) for each in findings], Section("The search", blocks)


def _together(found: list[Case], findings: list[Finding]) -> Finding:
    met = [case for case in found if not math.isnan(case.solution.value)]
    met.sort(key=lambda case: case.solution.value)
    key, doubts = found[0].search["key"], sum(each.tone == "warn" for each in findings)
    headline = f"No value of {key} in the range meets the target."
    if met:
        least, most = (case.number(case.solution.value) for case in (met[0], met[-1]))
        headline = f"Across {len(found)} cases, the target needs {key} from {least} to {most}."
    text = f"In {counted(doubts, 'case')} there is no answer, or it comes with a warning." if doubts else ""
    details = tuple(f"{each.headline} {each.text}" for each in findings[:100])
    return Finding("warn" if doubts else "note", headline, text, details, folded=len(details) > _MOST_PANELS)


def _table(found: list[Case], view: StudyView) -> TextTable:
    grid = grid_of(view.results)
    labels, rows = [*map(grid.name, grid.keys), "method", "target"], []
    for case in found:
        row = case.solution
        answer = (
            ["none in the range", ""] if math.isnan(row.value) else [case.number(row.value), case.interval]
        )
        target = f"{case.target} for {row.parameter}"
        rows.append([*grid.values(row.scenario), row.method, target, *answer, f"{row.fits:,}"])
    columns = [*labels, found[0].search["key"], "95% Monte Carlo interval", "fits"]
    return TextTable("The value that just meets the target.", columns, rows, labels=len(labels))
