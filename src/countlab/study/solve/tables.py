"""What the searches of a study have found, and what they should try next."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.measures.monte_carlo import standard_error
from countlab.measures.significance import Null, is_significant
from countlab.study.identity import plain
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.solve.curve import Solution, solve
from countlab.study.solve.span import Span, next_round
from countlab.study.storage.estimates import factor_cells, load_summaries
from countlab.study.storage.summaries import ENDS

_CURVE_ROWS = 100


def next_fits(study: Manifest, results: Path) -> dict[str, dict[float, int]]:
    """For each search, the replicates that each value should have after another round."""
    fits = {}
    for id_, search in study.searches.items():
        done = {value: study.scenarios[point].replicates for point, value in search["tried"].items()}
        solutions = [_solve(search, found) for found in _outcomes(study, results, search).values()]
        doubtful = [values for each in solutions if (values := each.doubtful)]
        fits[id_] = next_round(Span(**search["span"]), done, doubtful, search["budget"])
    return fits


def solution_tables(study: Manifest, results: Path) -> dict[str, pd.DataFrame]:
    rows = defaultdict(list)
    for id_, search in sorted(study.searches.items()):
        cells = factor_cells(study, study.scenarios[next(iter(search["tried"]))])
        del cells[search["key"]]
        for method, outcomes in _outcomes(study, results, search).items():
            front, solution = {"scenario": id_, **cells, "method": method}, _solve(search, outcomes)
            found = {"parameter": search["parameter"], **plain(solution.answer._asdict())}
            rows["solutions"].append(front | found | {"fits": sum(map(len, outcomes.values()))})
            rows["solution_points"] += [front | _point(search, *pair) for pair in sorted(outcomes.items())]
            rows["solution_curves"] += [front | row for row in _curve(search, solution)]
    return {name: pd.DataFrame(table, dtype=object) for name, table in rows.items()}


def _solve(search: dict[str, Any], outcomes: dict[float, Floats]) -> Solution:
    return solve(Span(**search["span"]), search["measure"], search["target"], outcomes)


def _outcomes(study: Manifest, results: Path, search: dict[str, Any]) -> dict[str, dict[float, Floats]]:
    """By method and value, each fit's significance or width."""
    outcomes: dict[str, dict[float, Floats]] = defaultdict(dict)
    for point, value in search["tried"].items():
        scenario = study.scenarios[point]
        for name, method in sorted(scenario.methods.items()):
            outcomes[name][value] = _of_fits(results, scenario, method, search)
    return outcomes


def _of_fits(results: Path, scenario: Scenario, method: Method, search: dict[str, Any]) -> Floats:
    summaries = load_summaries(results, scenario, method, range(scenario.replicates))
    for k, scalar in enumerate(summaries.scalars):
        if scalar.label == search["parameter"]:
            lower, upper = (summaries.values[end][0, :, k] for end in ENDS)
            if search["measure"] == "width":
                return np.where(np.isfinite(upper - lower), upper - lower, np.nan)
            significant = is_significant(lower, upper, Null(scalar.against, scalar.side))
            return np.where(np.isnan(lower) | np.isnan(upper), np.nan, significant)
    return np.full(scenario.replicates, np.nan)


def _point(search: dict[str, Any], value: float, outcomes: Floats) -> dict[str, Any]:
    is_power, failed = search["measure"] == "power", np.isnan(outcomes)
    counted = np.where(failed, 0, outcomes) if is_power else outcomes[~failed]
    return {
        "value": value,
        "estimate": counted.mean() if len(counted) else np.nan,
        "mcse": standard_error(counted, ddof=int(not is_power)),
        "n": len(counted),
        "failed": failed.sum(),
    }


def _curve(search: dict[str, Any], solution: Solution) -> list[dict[str, Any]]:
    """At the answer, and at values spread over the span."""
    candidates, span = solution.candidates, Span(**search["span"])
    positions = span.positions(candidates)
    wanted = np.linspace(positions[0], positions[-1], _CURVE_ROWS)
    spread = np.abs(positions[:, None] - wanted).argmin(axis=0)
    table = np.column_stack([candidates, *solution.band()])
    kept = table[np.union1d(spread, np.flatnonzero(candidates == solution.answer.value))]
    return [dict(zip(("value", "estimate", *ENDS), row, strict=True)) for row in sorted(plain(kept))]
