"""Tables of measures, each figure rounded to what its Monte Carlo error supports."""

from collections.abc import Mapping, Sequence

import pandas as pd

from countlab.measures.comparisons import COMPARISONS
from countlab.measures.monte_carlo import share_interval
from countlab.measures.performance import MEASURES
from countlab.measures.performance import SHARES as _SHARES
from countlab.report.numbers import MISSING, percent_range, to_error, with_error
from countlab.report.page import TextTable
from countlab.report.scenarios import Scenarios

FALSE_POSITIVES = "false_positives"
"""What a report calls `power` where the truth is null."""
REJECTIONS = ("power", FALSE_POSITIVES)
NAMES = MEASURES | {FALSE_POSITIVES: "False-positive rate"}
SHARES = (*_SHARES, FALSE_POSITIVES, "coverage_difference")
"""The measures that are stored as proportions and shown as percentages."""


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
    """A row for each parameter, scenario and value of `labels`, with a column for each titled measure.

    The frame holds the same figures, with each error in a column of its own.
    """
    rows = rows[rows["measure"].isin(list(measures))].dropna(subset="estimate")
    present = [measure for measure in measures if (rows["measure"] == measure).any()]
    cells: dict[tuple[str, ...], dict[str, tuple[float, float]]] = {}
    sizes: dict[tuple[str, ...], int] = {}
    counts: dict[tuple[tuple[str, ...], str], int] = {}
    for *names, measure, estimate, mcse, size in rows[
        ["parameter", "scenario", *labels, "measure", "estimate", "mcse", "n"]
    ].itertuples(index=False):
        scale = 100 if measure in SHARES else 1
        cells.setdefault(tuple(names), {})[measure] = (scale * estimate, scale * mcse)
        sizes.setdefault(tuple(names), int(size))
        counts[tuple(names), measure] = size

    parameters = {name: place for place, name in enumerate(rows["parameter"].unique())}
    places = {scenario: place for place, scenario in enumerate(scenarios.ids)}
    settings = {scenario: scenarios.values(scenario) for scenario in places}
    text, plain = [], []
    for key in sorted(cells, key=lambda key: (parameters[key[0]], places[key[1]])):
        names = [str(key[0]), *settings[key[1]], *map(str, key[2:])]
        figures = [cells[key].get(measure) for measure in present]
        shown = (
            _cell(name, *pair, counts[key, name]) if pair else ""
            for name, pair in zip(present, figures, strict=True)
        )
        text.append([*names, *shown, str(sizes[key])])
        parts = [part for pair in figures for part in (to_error(*pair) if pair else ("", ""))]
        plain.append([*names, *("" if part == MISSING else part for part in parts), sizes[key]])

    heads = ["Parameter", *map(scenarios.name, scenarios.keys), *(label.capitalize() for label in labels)]
    table = TextTable(
        caption, [*heads, *(measures[name] for name in present), "n"], text, len(heads), folded=folded
    )
    stems = [f"{name}_percent" if name in SHARES else name for name in present]
    columns = [column for stem in stems for column in (stem, f"{stem}_mcse")]
    return table, pd.DataFrame(plain, columns=["parameter", *scenarios.keys, *labels, *columns, "n"])


def _cell(measure: str, estimate: float, mcse: float, count: int) -> str:
    """A share of none or all has an error of 0 and is not certain, so it gets its 95% interval."""
    if measure not in (*_SHARES, FALSE_POSITIVES) or estimate not in (0, 100):
        return with_error(estimate, mcse)
    return f"{estimate:.0f} ({percent_range(share_interval(estimate / 100, 0, count)).replace('%', '')})"
