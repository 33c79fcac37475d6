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
from countlab.study.solve.curve import NO_ANSWER, Solution, is_unbounded, solve
from countlab.study.solve.designs import costs
from countlab.study.solve.doubts import FalsePositives, contradicted_point, effect_left
from countlab.study.solve.outlines import outline_at
from countlab.study.solve.span import Span, next_round
from countlab.study.storage.estimates import counted, factor_cells, load_summaries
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
            points = [_point(search, value, each) for value, each in sorted(outcomes.items())]
            curve = _curve(search, solution)
            answer = solution.answer
            if contradicted_point(search, pd.DataFrame(points), pd.DataFrame(curve)) is not None:
                answer = NO_ANSWER
            further: dict[str, float] = {"fits": sum(map(len, outcomes.values()))}
            if "null" in search:
                rate, mcse, is_too_bold = _null_check(study, results, search, method)
                further |= {"false_positives": rate, "false_positives_mcse": mcse}
                if is_too_bold:
                    answer = NO_ANSWER
            if "cost" in search:
                further |= costs(study, search, answer)
            found = {"parameter": search["parameter"], **plain(answer._asdict()), **further}
            rows["solutions"].append(labels | found)
            if outline := outline_at(study, search, answer.value):
                rows["solution_designs"].append(labels | outline)
            rows["solution_points"] += [labels | row for row in points]
            rows["solution_curves"] += [labels | row for row in curve]
    return {name: pd.DataFrame(table, dtype=object) for name, table in rows.items()}


def _null_check(
    study: Manifest, results: Path, search: dict[str, Any], method: str
) -> tuple[float, float, bool]:
    """Return the answer's false-positive rate, its Monte Carlo error, and whether the test is too bold.

    The rate is among the fits that gave a result. There is none if the method still has an effect to find.
    """
    if method not in search.get("nulls", {}):
        return np.nan, np.nan, False
    scenario = study.scenarios[search["nulls"][method]]
    summaries = load_summaries(results, scenario, scenario.methods[method], range(scenario.replicates))
    is_tested = [scalar.label == search["parameter"] for scalar in summaries.scalars]
    if effect_left(search, scenario, summaries.values["truth"][:, is_tested]) is not None:
        return np.nan, np.nan, False
    outcomes = _outcomes_of_fits(results, scenario, scenario.methods[method], search)
    found = _point(search, 0, outcomes[~np.isnan(outcomes)])
    rate, mcse = found["estimate"], found["mcse"]
    return rate, mcse, FalsePositives.of(rate, mcse, scenario, search["parameter"]).is_too_bold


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
    """Return each fit's width, or its significance as 1 or 0. A fit with no result gives NaN.

    A fit with an infinite estimate counts like any other, since its tests and intervals are valid, unless the
    study drops unconverged fits.
    """
    summaries = counted(load_summaries(results, scenario, method, range(scenario.replicates)), scenario)
    for k, scalar in enumerate(summaries.scalars):
        if scalar.label == search["parameter"]:
            if is_test(scalar.label):
                p_values = summaries.values["p_value"][:, k]
                return np.where(np.isnan(p_values), np.nan, rejects(p_values, scenario.levels[0]))
            lower, upper = (summaries.values[end][0, :, k] for end in ENDS)
            if search["measure"] == "width":
                return upper - lower
            significant = is_significant(lower, upper, Null(scalar.against, scalar.side))
            return np.where(np.isnan(lower) | np.isnan(upper), np.nan, significant)
    return np.full(scenario.replicates, np.nan)


def _point(search: dict[str, Any], value: float, outcomes: Floats) -> dict[str, Any]:
    """Return the row of `solution_points` for one value tried."""
    is_power = search["measure"] == "power"
    failed = np.isnan(outcomes)
    used = np.where(failed, 0, outcomes) if is_power else outcomes[np.isfinite(outcomes)]
    estimate = used.mean() if len(used) else np.nan
    return {
        "value": value,
        "estimate": np.inf if is_unbounded(outcomes) else estimate,
        "mcse": standard_error(used, ddof=0 if is_power else 1),
        "n": len(used),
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
