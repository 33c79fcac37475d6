"""In these tables of measures, each figure is rounded to what its Monte Carlo error supports."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from countlab.measures.comparisons import COMPARISONS
from countlab.measures.monte_carlo import share_interval
from countlab.measures.performance import CAVEATS, MEASURES
from countlab.measures.performance import SHARES as _SHARES
from countlab.report.numbers import MISSING, percent_range, to_error, with_error
from countlab.report.page import TextTable
from countlab.report.scenarios import Scenarios

FALSE_POSITIVES = "false_positives"
"""A report calls `power` by this name where the truth is null."""
REJECTIONS = ("power", FALSE_POSITIVES)
NAMES = MEASURES | CAVEATS | {FALSE_POSITIVES: "False-positive rate"}
SHARES = (*_SHARES, FALSE_POSITIVES, "coverage_difference", "power_difference")
"""These measures are stored as proportions and shown as percentages."""


class _RowKey(NamedTuple):
    """This identifies a row of a table. `labels` has its further names, such as its method."""

    parameter: str
    scenario: str
    labels: tuple[str, ...]


class _Figure(NamedTuple):
    """This is one measure as it is shown, with the number of fits behind it."""

    estimate: float
    mcse: float
    fits: int


def _titled(measures: Mapping[str, str]) -> dict[str, str]:
    return {name: f"{title}, %" if name in SHARES else title for name, title in measures.items()}


TITLES, COMPARISON_TITLES = _titled(NAMES), _titled(COMPARISONS)


def measures_table(
    rows: pd.DataFrame,
    scenarios: Scenarios,
    measures: Mapping[str, str],
    caption: str,
    labels: Sequence[str] = ("method",),
    folded: bool = False,
) -> tuple[TextTable, pd.DataFrame]:
    """Return a row for each parameter, scenario and value of `labels`, with a column for each measure.

    A figure that rests on fewer fits than the others in its row says how many. The frame holds the same
    figures, with each error and each such count in a column of its own.
    """
    rows = rows[rows["measure"].isin(list(measures))].dropna(subset="estimate")
    present = [measure for measure in measures if (rows["measure"] == measure).any()]
    cells: dict[_RowKey, dict[str, _Figure]] = {}
    sizes: dict[_RowKey, int] = {}
    needed = rows[["parameter", "scenario", *labels, "measure", "estimate", "mcse", "n"]]
    for parameter, scenario, *others, measure, estimate, mcse, size in needed.itertuples(index=False):
        key = _RowKey(parameter, scenario, tuple(others))
        scale = 100 if measure in SHARES else 1
        cells.setdefault(key, {})[measure] = _Figure(scale * estimate, scale * mcse, size)
        sizes[key] = max(sizes.get(key, 0), int(size))

    parameters = {name: place for place, name in enumerate(rows["parameter"].unique())}
    places = {scenario: place for place, scenario in enumerate(scenarios.ids)}
    settings = {scenario: scenarios.values(scenario) for scenario in places}
    partial = [
        measure
        for measure in present
        if any(row[measure].fits < sizes[key] for key, row in cells.items() if measure in row)
    ]
    text, plain = [], []
    for key in sorted(cells, key=lambda key: (parameters[key.parameter], places[key.scenario])):
        names = [str(key.parameter), *settings[key.scenario], *map(str, key.labels)]
        shown, parts = [], []
        for measure in present:
            if figure := cells[key].get(measure):
                fewer = f", n = {figure.fits}" if figure.fits < sizes[key] else ""
                shown.append(_cell(measure, *figure) + fewer)
                parts += [*to_error(figure.estimate, figure.mcse, measure in SHARES)]
            else:
                shown.append("")
                parts += ["", ""]
        text.append([*names, *shown, str(sizes[key])])
        counts = [cells[key][measure].fits if measure in cells[key] else "" for measure in partial]
        plain.append([*names, *("" if part == MISSING else part for part in parts), sizes[key], *counts])

    heads = ["Parameter", *map(scenarios.name, scenarios.keys), *(label.capitalize() for label in labels)]
    table = TextTable(
        caption, [*heads, *(measures[name] for name in present), "n"], text, len(heads), folded=folded
    )
    stems = [f"{name}_percent" if name in SHARES else name for name in present]
    columns = [column for stem in stems for column in (stem, f"{stem}_mcse")]
    columns += ["n", *(f"{measure}_n" for measure in partial)]
    return table, pd.DataFrame(plain, columns=["parameter", *scenarios.keys, *labels, *columns])


def _cell(measure: str, estimate: float, mcse: float, count: int) -> str:
    """Return a figure with its error. A share of none or all has an error of 0, so it gets its interval."""
    if measure not in (*_SHARES, FALSE_POSITIVES) or estimate not in (0, 100):
        return with_error(estimate, mcse, measure in SHARES)
    return f"{estimate:.0f} ({percent_range(share_interval(estimate / 100, 0, count)).replace('%', '')})"
