"""This module draws one simulated design as text: who is treated when, and who is seen."""

from pathlib import Path

import numpy as np

from countlab.data import Design
from countlab.fits.labels import label_of_test
from countlab.report import words
from countlab.study.manifest import Manifest, Scenario
from countlab.study.sources.outline import Outline, outline
from countlab.study.sources.source import open_source

_MOST_UNITS, _MOST_TIMES = 24, 60


def outline_of(scenario: Scenario, design: Design, searches: dict) -> Outline | None:
    """Return the outline of a formula model's design, with the tested coefficient as its treatment."""
    if not (scenario.formula and scenario.design):
        return None
    wanted = [*(each["parameter"] for each in searches.values()), *map(label_of_test, scenario.terms)]
    return outline(design, list(scenario.design.get("factors") or ()), wanted)


def names_of(found: Outline) -> tuple[str, str]:
    """Return the names of an outline's two axes."""
    units = words.of_key(words.FACTORS + found.unit)
    times = words.of_key(words.FACTORS + found.time) if found.time else "rows"
    return units, times


def picture(study: Manifest) -> str:
    """Draw a scenario of middling size as text, which is empty if there is nothing to show."""
    scenario = list(study.scenarios.values())[len(study.scenarios) // 3 if study.searches else 0]
    if not (scenario.formula and scenario.design):
        return ""
    data, _ = open_source(scenario, Path(study.folder)).draw(0)
    found = outline_of(scenario, data.design, study.searches)
    if not found:
        return ""
    shown = (
        np.unique(np.linspace(0, size - 1, most).round().astype(int))
        for size, most in zip(found.rows.shape, (_MOST_UNITS, _MOST_TIMES), strict=True)
    )
    marks = np.select([found.rows == 0, found.treated == 0, found.treated == 1], [" ", "o", "#"], "+")
    marks = marks[np.ix_(*shown)]
    with words.using(study.study.get("labels", {})):
        units, times = names_of(found)
    if len(marks) < len(found.rows):
        units += f" ({len(marks)} of {len(found.rows):,})"
    key = [f"# has {found.coef}", "o has not"] if found.coef else ["o is seen"]
    if (marks == "+").any():
        key.append("+ has both")
    if found.time and (marks == " ").any():
        key.append("a gap is not seen")
    lines = [f"  {'design:':<16}one data set, with {units} down and {times} across: {', '.join(key)}"]
    separator = " " if marks.shape[1] <= 30 else ""
    lines += [(" " * 18 + separator.join(row)).rstrip() for row in marks]
    return "\n".join(lines) + "\n"
