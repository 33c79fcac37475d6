"""These functions say what the searches of a study have found, and what they should try next."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.fits.labels import is_test
from countlab.measures.monte_carlo import standard_error
from countlab.measures.performance import rejects
from countlab.measures.significance import Null, is_significant
from countlab.study.identity import plain
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.solve.curve import Solution, solve
from countlab.study.solve.designs import costs, outline_at
from countlab.study.solve.span import Span, next_round
from countlab.study.storage.estimates import factor_cells, load_summaries
from countlab.study.storage.summaries import ENDS

_CURVE_ROWS = 100


def next_fits(
    study: Manifest, results: Path
) -> tuple[dict[str, dict[float, int]], dict[str, dict[str, float]] | None]:
    """Return, for each search, the replicates that each value should have after another round.

    The second result has each method's answer once no search has more to try, and is None until then.
    """
    fits = {}
    answers = {}
    finished = True
    for id_, search in study.searches.items():
        done = {value: study.scenarios[point].replicates for point, value in search["tried"].items()}
        solutions = {name: _solve(search, found) for name, found in _outcomes(study, results, search).items()}
        to_try = [values for each in solutions.values() if (values := each.values_to_try)]
        fits[id_] = next_round(Span(**search["span"]), done, to_try, search["budget"])
        answers[id_] = {name: each.answer.value for name, each in solutions.items()}
        finished &= fits[id_] == done
    return fits, answers if finished else None


def solution_tables(study: Manifest, results: Path) -> dict[str, pd.DataFrame]:
    """Return the tables of a study's answers, of their designs, of the points tried and of the curves."""
    rows = defaultdict(list)
    varied = {key for search in study.searches.values() for key in search["values"]}
    for id_, search in sorted(study.searches.items()):
        cells = factor_cells(study, study.scenarios[next(iter(search["tried"]))])
        cells = {key: cell for key, cell in cells.items() if key != search["key"] and key in varied}
        for method, outcomes in _outcomes(study, results, search).items():
            labels = {"scenario": id_, **cells, "method": method}
            solution = _solve(search, outcomes)
            found = {"parameter": search["parameter"], **plain(solution.answer._asdict())}
            found["fits"] = sum(map(len, outcomes.values()))
            if "null" in search:
                found |= _false_positives(study, results, search, method)
            if "cost" in search:
                found |= costs(study, search, solution.answer)
            rows["solutions"].append(labels | found)
            if outline := outline_at(study, search, solution.answer.value):
                rows["solution_designs"].append(labels | outline)
            rows["solution_points"] += [labels | _point(search, *pair) for pair in sorted(outcomes.items())]
            rows["solution_curves"] += [labels | row for row in _curve(search, solution)]
    return {name: pd.DataFrame(table, dtype=object) for name, table in rows.items()}


def _false_positives(study: Manifest, results: Path, search: dict[str, Any], method: str) -> dict[str, float]:
    """Return the false-positive rate at the answer, among the fits that gave a result."""
    found = {"estimate": np.nan, "mcse": np.nan}
    if point := search.get("nulls", {}).get(method):
        outcomes = _outcomes_of_fits(
            results, study.scenarios[point], study.scenarios[point].methods[method], search
        )
        found = _point(search, 0, outcomes[~np.isnan(outcomes)])
    return {"false_positives": found["estimate"], "false_positives_mcse": found["mcse"]}


def _solve(search: dict[str, Any], outcomes: dict[float, Floats]) -> Solution:
    return solve(Span(**search["span"]), search["measure"], search["target"], outcomes)


def _outcomes(study: Manifest, results: Path, search: dict[str, Any]) -> dict[str, dict[float, Floats]]:
    """Return each fit's significance or width, by method and value."""
    outcomes: dict[str, dict[float, Floats]] = defaultdict(dict)
    for point, value in search["tried"].items():
        scenario = study.scenarios[point]
        for name, method in sorted(scenario.methods.items()):
            outcomes[name][value] = _outcomes_of_fits(results, scenario, method, search)
    return outcomes


def _outcomes_of_fits(results: Path, scenario: Scenario, method: Method, search: dict[str, Any]) -> Floats:
    """Return each fit's width, or its significance as 1 or 0. A fit with no result gives NaN."""
    summaries = load_summaries(results, scenario, method, range(scenario.replicates))
    for k, scalar in enumerate(summaries.scalars):
        if scalar.label == search["parameter"]:
            if is_test(scalar.label):
                p_values = summaries.values["p_value"][:, k]
                return np.where(np.isnan(p_values), np.nan, rejects(p_values, scenario.levels[0]))
            lower, upper = (summaries.values[end][0, :, k] for end in ENDS)
            if search["measure"] == "width":
                return np.where(np.isfinite(upper - lower), upper - lower, np.nan)
            significant = is_significant(lower, upper, Null(scalar.against, scalar.side))
            return np.where(np.isnan(lower) | np.isnan(upper), np.nan, significant)
    return np.full(scenario.replicates, np.nan)


def _point(search: dict[str, Any], value: float, outcomes: Floats) -> dict[str, Any]:
    """Return the row of `solution_points` for one value tried."""
    is_power = search["measure"] == "power"
    failed = np.isnan(outcomes)
    counted = np.where(failed, 0, outcomes) if is_power else outcomes[~failed]
    return {
        "value": value,
        "estimate": counted.mean() if len(counted) else np.nan,
        "mcse": standard_error(counted, ddof=0 if is_power else 1),
        "n": len(counted),
        "failed": failed.sum(),
    }


def _curve(search: dict[str, Any], solution: Solution) -> list[dict[str, Any]]:
    """Return the rows of `solution_curves`: at the answer, and at values spread over the span."""
    candidates, span = solution.candidates, Span(**search["span"])
    positions = span.positions(candidates)
    wanted = np.linspace(positions[0], positions[-1], _CURVE_ROWS)
    spread = np.abs(positions[:, None] - wanted).argmin(axis=0)
    table = np.column_stack([candidates, *solution.band()])
    kept = table[np.union1d(spread, np.flatnonzero(candidates == solution.answer.value))]
    return [dict(zip(("value", "estimate", *ENDS), row, strict=True)) for row in sorted(plain(kept))]
