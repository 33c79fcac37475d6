"""These functions say in words what `solve` found."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, stdtr

from countlab.measures.monte_carlo import Z
from countlab.report import words
from countlab.report.numbers import (
    counted,
    percent,
    setting,
    share_interval,
    significant,
    stated,
)
from countlab.report.page import Finding
from countlab.report.scenarios import Scenarios
from countlab.study.results import StudyResults
from countlab.study.solve.span import NEAR, null_fits

_LEAST_SHORTFALL = 0.03  # A coverage that is short by less gets no caution.
_CLEAR_FALL = 4.5  # A fall in power is clear at this many standard errors.
_CONTRADICTS = 1e-4  # The fits contradict the curve where their p-value is at most this.


@dataclass(frozen=True, eq=False)
class Case:
    """This is one method's search in one scenario of the grid. `name` says which, if there are several."""

    name: str
    search: dict[str, Any]
    solution: Any
    """This is its row of `solutions`."""
    points: pd.DataFrame
    curve: pd.DataFrame

    @property
    def is_size(self) -> bool:
        return bool(self.search["span"]["step"])

    @property
    def target(self) -> str:
        target = self.search["target"]
        return (
            f"{stated(target)} power" if self.search["measure"] == "power" else f"a mean width of {target:g}"
        )

    def number(self, value: float) -> str:
        """Return a value of the key, with the digits that the Monte Carlo error leaves."""
        length = self.solution.upper - self.solution.lower
        if self.is_size:
            return f"{value:,.0f}"
        if not 0 < length < math.inf:
            return f"{value:.4g}"
        return f"{value:.{max(0, -math.floor(math.log10(length / 4)))}f}"

    @property
    def interval(self) -> str:
        lower, upper, span = self.solution.lower, self.solution.upper, self.search["span"]
        start = f"below {setting(span['low'])}" if math.isinf(lower) else self.number(lower)
        end = f"beyond {setting(span['high'])}" if math.isinf(upper) else self.number(upper)
        return start if start == end else f"{start} to {end}"


def cases(results: StudyResults) -> list[Case]:
    """Return each method's search in each scenario, in the study file's order."""
    grid = grid_of(results)
    points = results.solution_points.groupby(["scenario", "method"])
    curves = results.solution_curves.groupby(["scenario", "method"])
    rows = {(row.scenario, row.method): row for row in results.solutions.itertuples()}
    found = []
    for id_, search in results.searches.items():
        methods = results.settings[next(iter(search["tried"]))].methods
        for method in methods:
            key = id_, method
            name = ", ".join(filter(None, [grid.label(id_), f"“{method}”" if len(methods) > 1 else ""]))
            found.append(Case(name, search, rows[key], points.get_group(key), curves.get_group(key)))
    return found


def grid_of(results: StudyResults) -> Scenarios:
    """Return the scenarios of the study file, without the key that the searches vary."""
    keys = dict.fromkeys([*results.study.grid, *results.factors])
    return Scenarios.of(results.solutions, [key for key in keys if key in results.solutions])


def answers(results: StudyResults) -> list[Finding]:
    return [_answer(case, results) for case in cases(results)]


def _answer(case: Case, results: StudyResults) -> Finding:
    search, value = case.search, case.solution.value
    goal = f"{case.target} for {search['parameter']}"
    if math.isnan(value):
        low, high = (setting(search["span"][end]) for end in ("low", "high"))
        headline = (
            f"no {'number' if case.is_size else 'value'} of {words.of_key(search['key'])} from {low} to "
            f"{high} gives {goal}."
        )
        text = _nearest(case)
    else:
        headline = f"{goal} needs {words.amount(search['key'], case.number(value))}."
        text = _certainty(case)
    cautions = list(_cautions(case, results))
    interval = results.settings[min(search["tried"])].levels[0]
    if _is_liberal(case, interval):
        headline = (
            f"{headline[:-1]}, but do not plan on that: {case.solution.false_positives:.1%} of fits are "
            "significant without any effect."
        )
        cautions.append(
            "Choose a test that holds its level, such as one with `df: between_within`, or a model that "
            "suits the data."
        )
    text = f"{text} {false_positives(case, interval)}".strip()
    if contradiction := _contradiction(case):
        headline = (
            f"{'the power' if search['measure'] == 'power' else 'the precision'} for {search['parameter']} "
            f"does not rise steadily with {words.of_key(search['key'])}, so the search has no answer to "
            "trust."
        )
        text = ""
        cautions = [contradiction, *cautions]
    headline = f"With {case.name}, {headline}" if case.name else headline[0].upper() + headline[1:]
    return Finding(
        "warn" if cautions or math.isnan(value) else "note", headline, " ".join([text, *cautions]).strip()
    )


def _contradiction(case: Case) -> str:
    """Say where the fits lie furthest from the curve's band, if Monte Carlo error cannot explain it."""
    points, curve = case.points.dropna(subset="estimate"), case.curve.dropna().sort_values("value")
    if points.empty or curve.empty:
        return ""
    lower, middle, upper = (
        np.interp(points["value"], curve["value"], curve[name]) for name in ("lower", "estimate", "upper")
    )
    seen, count = points["estimate"].to_numpy(float), points["n"].to_numpy(int)
    is_power = case.search["measure"] == "power"
    if is_power:
        hits = np.rint(seen * count)
        p_values = np.minimum(
            bdtr(hits, count, np.minimum(lower, 0.95)), bdtrc(hits - 1, count, np.maximum(upper, 0.05))
        )
        falling = case.search["span"]["from_high"] or curve["estimate"].iloc[-1] < curve["estimate"].iloc[0]
        order = np.argsort(points["value"].to_numpy())[:: -1 if falling else 1]
        if _falls_at_the_end(hits[order], count[order]):  # A curve that is made to rise can hide that.
            p_values[order[-1]] = 0
    else:
        gaps = np.maximum(0.9 * lower - seen, seen - 1.1 * upper)
        p_values = np.nan_to_num(
            stdtr(count - 1, -gaps / np.maximum(points["mcse"].to_numpy(float), 1e-12)), nan=1
        )
    k = p_values.argmin()
    if p_values[k] > _CONTRADICTS:
        return ""
    show = percent if is_power else significant
    value = setting(points["value"].iloc[k])
    found = (
        f"{hits[k]:.0f} of {count[k]:,} fits were significant"
        if is_power
        else f"the fits gave {show(seen[k])}"
    )
    best = points.iloc[seen.argmax() if is_power else seen.argmin()]
    return (
        f"The curve contradicts the fits at {value}: it gives {show(middle[k])} there, but {found}. "
        f"The fits did best at {setting(best['value'])}, with {show(best['estimate'])}. Look at the method "
        "there, or use a grid."
    )


def _falls_at_the_end(hits: np.ndarray, fits: np.ndarray) -> bool:
    """Say whether some run of points has clearly more power than all that follow it."""
    for start, split in combinations(range(len(hits)), 2):
        first, n = hits[start:split].sum(), fits[start:split].sum()
        second, m = hits[split:].sum(), fits[split:].sum()
        pooled = (first + second) / (n + m)
        if first / n - second / m > _CLEAR_FALL * math.sqrt(pooled * (1 - pooled) * (1 / n + 1 / m)):
            return True
    return False


def false_positives(case: Case, interval: float) -> str:
    """Return a sentence on the false-positive rate, if the search has a `null_check`."""
    share, mcse = (
        getattr(case.solution, name, math.nan) for name in ("false_positives", "false_positives_mcse")
    )
    if math.isnan(share):
        return ""
    lower, upper = share_interval(share, mcse, null_fits(case.search["budget"]))
    rate = f"{share:.1%} ({lower:.1%} to {upper:.1%})"
    return (
        f"Without the effect, the false-positive rate is {rate}, where {stated(round(1 - interval, 10))} is "
        "nominal."
    )


def _is_liberal(case: Case, interval: float) -> bool:
    """Say whether the false positives lie clearly, and by a fifth or more, above their nominal rate."""
    share = getattr(case.solution, "false_positives", math.nan)
    nominal = 1 - interval
    error = math.sqrt(nominal * interval / null_fits(case.search["budget"]))
    return share > nominal + max(nominal / 5, 2.33 * error)


def _certainty(case: Case) -> str:
    """Return the sentences that say how sure an answer is."""
    fits = counted(case.solution.fits, "fit")
    curve = case.curve
    text = f"The 95% Monte Carlo interval is {case.interval}, from {fits}."
    if case.solution.lower == case.solution.upper:
        text = f"After {fits}, Monte Carlo error leaves no doubt of that."
    is_power, target = case.search["measure"] == "power", case.search["target"]
    if (curve["estimate"] >= target if is_power else curve["estimate"] <= target).all():
        return f"{text} The whole range meets the target, so the answer may lie outside it: widen `between`."
    if (step := case.search["span"]["step"]) > 1:
        return f"{text} Only multiples of {step} can be balanced."
    return text


def _nearest(case: Case) -> str:
    """Return the sentences on the best value of a search in which none met the target."""
    is_power = case.search["measure"] == "power"
    curve = case.curve.dropna(subset="estimate")
    if curve.empty or (case.points["failed"].sum() == case.solution.fits):
        return "No fit gave a result for it: fits.csv has the reasons."
    # Of equally good values, the one with most fits is taken.
    tried = curve.merge(case.points[["value", "n"]], how="left").sort_values("n", ascending=False)
    best = tried.loc[tried["estimate"].idxmax() if is_power else tried["estimate"].idxmin()]
    show = percent if is_power else significant
    text = (
        f"The best is {show(best['estimate'])} ({show(best['lower'])} to {show(best['upper'])}), "
        f"at {setting(best['value'])}, from {counted(case.solution.fits, 'fit')}."
    )
    if is_power and case.search["no_effect"]:
        return f"{text} That is a false-positive rate: the truth has no effect of the kind tested."
    if best["lower"] <= case.search["target"] <= best["upper"]:
        text += " That is within Monte Carlo error of the target."
    return f"{text} Widen `between`, or change the design."


def _cautions(case: Case, results: StudyResults) -> Iterator[str]:
    """Yield a sentence if many fits failed, and one if the method's intervals cover too seldom."""
    failed, fits = case.points["failed"].sum(), case.solution.fits
    if fits / 100 < failed < fits:
        how = "count as finding no effect" if case.search["measure"] == "power" else "are left out"
        yield f"{counted(failed, 'fit')} failed, and {how}."
    table, tried = results.performance, case.search["tried"]
    rows = table[
        (table["measure"] == "coverage")
        & (table["method"] == case.solution.method)
        & (table["parameter"] == case.search["parameter"])
        & table["scenario"].isin(tried)
    ]
    rows = rows[rows["n"] >= NEAR * rows["n"].max()]
    if count := rows["n"].sum():
        coverage = rows["estimate"] @ rows["n"] / count
        nominal = results.settings[min(tried)].levels[0]
        if nominal - coverage > max(_LEAST_SHORTFALL, 1.5 * Z * math.sqrt(nominal * (1 - nominal) / count)):
            yield (
                f"Do not plan on this: only {percent(coverage)} of the method's {stated(nominal)} intervals "
                "hold the truth."
            )
