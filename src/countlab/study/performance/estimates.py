"""A method's stored summaries at the interval levels that the study asks for, and as rows of a table."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countlab.study.identity import canonical
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.storage.summaries import ENDS, STATISTICS, Summaries, read_summaries
from countlab.study.storage.traces import read_draws


def load_summaries(
    results: Path, scenario: Scenario, method: Method, replicates: range, units: float = 0
) -> Summaries:
    """Levels that the fits did not store come from the traces, or from a point estimate's standard error."""
    stored = read_summaries(results / method.summaries, replicates, units)
    positions = [stored.levels.index(level) if level in stored.levels else 0 for level in scenario.levels]
    ends = {end: stored.values[end][positions] for end in ENDS}
    lacking = [k for k, level in enumerate(scenario.levels) if level not in stored.levels]
    points = stored.fits["points"].astype(bool)
    if lacking and method.traces:
        _from_traces(results / method.traces, replicates, stored, scenario.levels, lacking, ends)
    if points.any():
        from countlab.study.plugins import summarise_points

        given = [stored.values["mean"], stored.values["sd"], *(stored.values[end][0] for end in ENDS)]
        found = summarise_points(np.array(given)[:, points], scenario.levels, scenario.levels[0])
        for end in ENDS:
            ends[end][:, points] = found[end]
    return replace(stored, levels=scenario.levels, values=stored.values | ends)


def _from_traces(
    folder: Path, replicates: range, stored: Summaries, levels: list[float], lacking: list[int], ends: dict
) -> None:
    from countlab.diagnostics import summarise  # needs numba, which the usual levels do without

    for end in ENDS:
        ends[end][lacking] = np.nan
    for row, draws in enumerate(read_draws(folder, replicates)):
        columns = [k for k, scalar in enumerate(stored.scalars) if scalar.label in draws]
        if columns:
            stacked = np.stack([draws[stored.scalars[k].label] for k in columns], axis=-1)
            found = summarise(stacked, [levels[k] for k in lacking])
            for end in ENDS:
                ends[end][np.array(lacking)[:, None], row, columns] = found[end]


def as_rows(summaries: Summaries, replicates: range, lower_levels: bool = False) -> pd.DataFrame:
    """One row for each replicate and scalar, sorted, with the intervals of the main level."""
    scalars = summaries.scalars
    columns = [k for k, scalar in enumerate(scalars) if lower_levels or not scalar.pool]
    if not lower_levels:
        columns.sort(key=lambda k: scalars[k].label)
    table: dict[str, Any] = {
        "replicate": np.repeat(replicates, len(columns)),
        "parameter": [scalars[k].label for k in columns] * len(replicates),
    }
    for name in ("truth", *STATISTICS):
        values = summaries.values[name]
        table[name] = (values[0] if name in ENDS else values)[:, columns].ravel()
    return pd.DataFrame(
        table | {name: summaries.fits[name].repeat(len(columns)) for name in ("status", "reason")}
    )


def label(
    frame: pd.DataFrame, study: Manifest, scenario: Scenario, method: str | None = None
) -> pd.DataFrame:
    """The frame with the scenario, the values of the grid's keys and the method in front."""
    front = {"scenario": scenario.id, **factor_cells(study, scenario)}
    if method is not None:
        front["method"] = method
    return pd.concat([pd.DataFrame(front, index=frame.index), frame], axis=1)


def factor_cells(study: Manifest, scenario: Scenario) -> dict[str, Any]:
    """The scenario's value of each of the grid's keys. A list or a mapping becomes JSON."""
    values = {key: scenario.values[key] for key in study.factors}
    return {
        key: canonical(value) if isinstance(value, list | dict) else value for key, value in values.items()
    }
