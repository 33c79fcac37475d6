"""A method's stored summaries at the interval levels that the study asks for, and as rows of a table."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.fits.labels import UNMATCHED_SUFFIX, parameter_of
from countlab.measures.performance import normal_interval
from countlab.measures.quantities import Scalar
from countlab.models.tails import lacks_moments
from countlab.study.identity import canonical
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.storage.summaries import ENDS, STATISTICS, Summaries, read_summaries
from countlab.study.storage.traces import read_draws


def load_summaries(
    results: Path, scenario: Scenario, method: Method, replicates: range, units: float = 0
) -> Summaries:
    """The stored summaries, at the scenario's levels.

    A level that the fits did not store comes from the traces, or else by interpolation. A point
    estimate's own interval is taken to have the first level. Any other is normal, from its standard error.
    """
    stored = read_summaries(results / method.summaries, replicates, units, scenario.tests)
    positions = [
        stored.intervals.index(interval) if interval in stored.intervals else 0
        for interval in scenario.levels
    ]
    ends = {end: stored.values[end][positions] for end in ENDS}
    lacking = [k for k, interval in enumerate(scenario.levels) if interval not in stored.intervals]
    if lacking and method.traces:
        intervals = [scenario.levels[k] for k in lacking]
        further = _interpolate(stored, intervals)
        _fill_from_traces(further, results / method.traces, replicates, stored.scalars, intervals)
        ends["lower"][lacking], ends["upper"][lacking] = further
    if method.function and (points := stored.fits["points"].astype(bool)).any():
        estimate, se = stored.values["mean"][points], stored.values["sd"][points]
        normal = np.array([normal_interval(estimate, se, each) for each in scenario.levels])
        for k, end in enumerate(ENDS):
            own = stored.values[end][0, points]
            normal[0, k] = np.where(np.isnan(own), normal[0, k], own)
            ends[end][:, points] = normal[:, k]
    return replace(
        stored, intervals=scenario.levels, values=stored.values | ends | _estimates(stored, scenario, method)
    )


def _estimates(stored: Summaries, scenario: Scenario, method: Method) -> dict[str, Floats]:
    """The median in place of the mean, where the study asks for it or a posterior has no mean and no sd."""
    values = stored.values
    if not (sampled := ~np.isnan(values["median"])).any():
        return {}
    main = stored.intervals.index(0.95)
    names = [parameter_of(scalar.label).removesuffix(UNMATCHED_SUFFIX) for scalar in stored.scalars]
    lacking = lacks_moments(values["sd"], values["lower"][main], values["upper"][main])
    lacking = sampled & (lacking | np.isin(names, method.without_mean))
    by_median = sampled if scenario.estimate == "median" else lacking
    return {
        "mean": np.where(by_median, values["median"], values["mean"]),
        "sd": np.where(lacking, np.nan, values["sd"]),
    }


def _interpolate(stored: Summaries, intervals: list[float]) -> Floats:
    """The (end, level, replicate, scalar) of a monotone cubic through the stored quantiles.

    Against normal scores, a posterior's quantiles lie close to a straight line.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and the usual levels do without
    from scipy.special import ndtri

    known, wanted = (ndtri((1 + np.array(each)) / 2) for each in (stored.intervals, intervals))
    lower, median, upper = (stored.values[name] for name in ("lower", "median", "upper"))
    ends = np.full((2, len(intervals), *median.shape), np.nan)
    for k in range(median.shape[1]):
        quantiles = np.vstack([lower[::-1, :, k], median[:, k], upper[:, :, k]])
        if (usable := np.isfinite(quantiles).all(axis=0)).any():
            curve = PchipInterpolator([*-known[::-1], 0, *known], quantiles[:, usable], extrapolate=False)
            ends[:, :, usable, k] = curve([-wanted, wanted])
    return ends


def _fill_from_traces(
    ends: Floats, folder: Path, replicates: range, scalars: list[Scalar], intervals: list[float]
) -> None:
    """Put in the exact ends of every scalar whose draws are stored."""
    from countlab.diagnostics import summarise  # needs numba, which the usual levels do without

    for row, draws in enumerate(read_draws(folder, replicates)):
        kept = {k: draws[s.label] for k, s in enumerate(scalars) if s.label in draws}
        kept = {k: values for k, values in kept.items() if not np.isnan(values).all()}
        if kept:
            found = summarise(np.stack(list(kept.values()), axis=-1), intervals)
            ends[:, :, row, list(kept)] = [found[end] for end in ENDS]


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
    of_fits = {name: summaries.fits[name].repeat(len(columns)) for name in ("status", "reason")}
    p_values = {"p_value": table.pop("p_value")}
    return pd.DataFrame(table | of_fits | p_values)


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


def first_estimates(results: Path, scenarios: Mapping[str, Scenario], most: int) -> pd.DataFrame:
    """The rows of `estimates.csv` for the first replicates, without the grid's keys."""
    frames = []
    for scenario in scenarios.values():
        replicates = range(min(most, scenario.replicates))
        for name, method in scenario.methods.items():
            rows = as_rows(load_summaries(results, scenario, method, replicates), replicates)
            frames.append(rows.assign(scenario=scenario.id, method=name))
    return pd.concat(frames, ignore_index=True)
