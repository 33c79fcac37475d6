"""In these tables of measures, each figure is rounded to what its Monte Carlo error supports."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from countlab.diagnostics import MAX_RHAT
from countlab.measures.comparisons import COMPARISONS
from countlab.measures.convergence import DIAGNOSTICS
from countlab.measures.identification import IDENTIFICATION
from countlab.measures.monte_carlo import share_interval
from countlab.measures.performance import CAVEATS, DESCRIPTIVES, MEASURES
from countlab.measures.performance import SHARES as _SHARES
from countlab.report.numbers import MISSING, percent_range, significant, to_error
from countlab.report.page import TextTable
from countlab.report.scenarios import Scenarios

FALSE_POSITIVES = "false_positives"
"""A report calls `power` by this name where the truth is null."""
REJECTIONS = ("power", FALSE_POSITIVES)
NAMES = MEASURES | CAVEATS | {FALSE_POSITIVES: "False-positive rate"}
EVERY_NAME = NAMES | DESCRIPTIVES | COMPARISONS | DIAGNOSTICS | IDENTIFICATION
del EVERY_NAME["partner"]  # It is no number.
PROPORTIONS = (*_SHARES, FALSE_POSITIVES, "unconverged")
SHARES = (*PROPORTIONS, "coverage_difference", "power_difference")
"""These measures are stored as proportions and shown as percentages."""
POWER = 0.8


def ideal_of(measure: str, interval: float) -> float | None:
    """Return the value at which a figure of a measure has its line: the ideal, the target or the limit."""
    if measure.endswith("coverage"):
        return interval
    if measure.endswith(("bias", "_difference", "_gain", "model_se_error")):
        return 0
    if measure.endswith(("_ratio", "exaggeration")) or measure.startswith(("recovery_", "rhat_chunked")):
        return 1
    return {"power": POWER, "rhat_rank_max": MAX_RHAT}.get(measure)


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


TITLES, COMPARISON_TITLES, DIAGNOSTIC_TITLES = map(_titled, (NAMES, COMPARISONS, DIAGNOSTICS))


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
                parts += [*_rounded(measure, figure.estimate, figure.mcse)]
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


def _rounded(measure: str, estimate: float, mcse: float) -> tuple[str, str]:
    """Return a figure and its error. An R-hat has none, and its third decimal matters."""
    if measure.startswith("rhat_"):
        return significant(estimate, 4), MISSING
    return to_error(estimate, mcse, measure in SHARES)


def _cell(measure: str, estimate: float, mcse: float, count: int) -> str:
    """Return a figure with its error. A share of none or all has an error of 0, so it gets its interval."""
    if measure not in PROPORTIONS or estimate not in (0, 100):
        figure, error = _rounded(measure, estimate, mcse)
        return figure if error == MISSING else f"{figure} ({error})"
    return f"{estimate:.0f} ({percent_range(share_interval(estimate / 100, 0, count)).replace('%', '')})"
