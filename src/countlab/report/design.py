"""A picture of one simulated design: who is treated when, and who is seen."""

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
    if not (scenario.formula and scenario.design):
        return None
    wanted = [*(each["parameter"] for each in searches.values()), *map(label_of_test, scenario.terms)]
    return outline(design, list(scenario.design.get("factors") or ()), wanted)


def names_of(found: Outline) -> tuple[str, str]:
    """Of its two axes."""
    return words.of_key(words.FACTORS + found.unit), words.of_key(
        words.FACTORS + found.time
    ) if found.time else "rows"


def picture(study: Manifest) -> str:
    """As text, for a scenario of middling size. It is empty where there is nothing to show."""
    scenario = list(study.scenarios.values())[len(study.scenarios) // 3 if study.searches else 0]
    if not (scenario.formula and scenario.design):
        return ""
    if not (
        found := outline_of(
            scenario, open_source(scenario, Path(study.folder)).draw(0)[0].design, study.searches
        )
    ):
        return ""
    shown = (
        np.unique(np.linspace(0, size - 1, most).round().astype(int))
        for size, most in zip(found.rows.shape, (_MOST_UNITS, _MOST_TIMES), strict=True)
    )
    marks = np.where(
        found.rows == 0, " ", np.where(found.treated == 0, "o", np.where(found.treated == 1, "#", "+"))
    )[np.ix_(*shown)]
    with words.using(study.study.get("labels", {})):
        units, times = names_of(found)
    some = f" ({len(marks)} of {len(found.rows):,})" * (len(marks) < len(found.rows))
    key = [f"# has {found.coef}", "o has not"] if found.coef else ["o is seen"]
    key += ["+ has both"] * bool((marks == "+").any()) + ["a gap is not seen"] * bool(
        (marks == " ").any() and found.time
    )
    lines = [f"  {'design:':<16}one data set, with {units}{some} down and {times} across: {', '.join(key)}"]
    return (
        "\n".join(lines + [(" " * 18 + (" " * (marks.shape[1] <= 30)).join(row)).rstrip() for row in marks])
        + "\n"
    )
