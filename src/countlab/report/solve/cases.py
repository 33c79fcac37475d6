"""A case is one method's search in one scenario of the grid, with the words for its key and its answer."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from countlab.report import words
from countlab.report.numbers import listed, setting, significant, stated
from countlab.report.scenarios import Scenarios
from countlab.study.manifest import Method, Scenario
from countlab.study.results import StudyResults
from countlab.study.solve.doubts import FalsePositives, contradicted_point, effect_left

_OBSERVATIONS = "design.observations"
_TIMES = ("year", "month", "week", "day")


@dataclass(frozen=True, eq=False)
class Case:
    """This is one method's search in one scenario. `name` says which, if there are several.

    `solution` is its row of `solutions`, and `design` its row of `solution_designs` if it has one.
    """

    name: str
    search: dict[str, Any]
    solution: Any
    design: dict[str, Any] | None
    points: pd.DataFrame
    curve: pd.DataFrame
    results: StudyResults

    @cached_property
    def scenario(self) -> Scenario:
        """This is the scenario tried nearest to the answer, since an analysis may follow the size."""
        tried = self.search["tried"]
        value = self.solution.value if self.has_answer else self.search["span"]["low"]
        return self.results.settings[min(tried, key=lambda id_: abs(tried[id_] - value))]

    @property
    def method(self) -> Method:
        return self.scenario.methods[self.solution.method]

    @property
    def is_size(self) -> bool:
        return bool(self.search["span"]["step"])

    @property
    def is_power(self) -> bool:
        return bool(self.search["measure"] == "power")

    @property
    def is_binomial(self) -> bool:
        model = self.results.models[self.scenario.model].name
        return model.endswith("binomial") and not model.endswith("negbinomial")

    @property
    def has_answer(self) -> bool:
        return not math.isnan(self.solution.value)

    @property
    def false_positives(self) -> FalsePositives | None:
        """This is what the null check found, if there was one."""
        row = self.solution
        if math.isnan(getattr(row, "false_positives", math.nan)):
            return None
        null = self.results.settings[self.search["nulls"][row.method]]
        return FalsePositives.of(row.false_positives, row.false_positives_mcse, null, row.parameter)

    @cached_property
    def effect_left(self) -> float | None:
        """This is the method's true value in the null check, if that is not null."""
        row, table = self.solution, self.results.estimates
        if (id_ := self.search.get("nulls", {}).get(row.method)) is None:
            return None
        is_own = (table[["scenario", "method", "parameter"]] == [id_, row.method, row.parameter]).all(axis=1)
        return effect_left(self.search, self.results.settings[id_], table.loc[is_own, "truth"])

    @property
    def is_too_bold(self) -> bool:
        return self.false_positives is not None and self.false_positives.is_too_bold

    @cached_property
    def contradiction(self) -> Any:
        """This is the row of `points` that contradicts the curve, or None."""
        return contradicted_point(self.search, self.points, self.curve)

    @property
    def is_withheld(self) -> bool:
        """Say whether the search found an answer that cannot be trusted."""
        return self.is_too_bold or self.contradiction is not None

    @property
    def target(self) -> str:
        target = self.search["target"]
        return f"{stated(target)} power" if self.is_power else f"a mean width of {target:g}"

    @property
    def goal(self) -> str:
        """This is the target with what it is for. A one-sided test gives its margin."""
        label = self.search["parameter"]
        name, test = words.of_parameter(label), self.scenario.tests.get(label, {})
        if self.is_power and test.get("side", "both") != "both":
            return f"{self.target} to show that {name} lies {test['side']} {test['against']:g}"
        return f"{self.target} for {name}"

    @property
    def counted(self) -> str:
        """These are the words for the search's key. They say what `design.observations` counts."""
        key, design = self.search["key"], self.scenario.design or {}
        if key != _OBSERVATIONS:
            return words.of_key(key)
        if design.get("data"):
            return "copies of each row"
        tiers = self.results.models[self.scenario.model].levels
        factors = design.get("factors") or dict.fromkeys(tiers[-1:])
        if not factors:
            return words.of_key(key)
        (name, levels), *others = factors.items()
        if others:
            return f"{words.of_key(key)} in each combination of {listed(factors)}"
        return f"{words.of_key(key)} {'at each level of' if isinstance(levels, list) else 'in each'} {name}"

    @property
    def amount(self) -> str:
        """This is the answer in words, such as "26 clinics"."""
        key, value = self.search["key"], self.solution.value
        if key == _OBSERVATIONS and self.counted != words.of_key(key):
            rows = self.scenario.sizes["rows"] / self.search["tried"][self.scenario.id] * value
            return f"{rows:,.0f} rows, which is {self.number(value)} {self.counted}"
        amount = words.amount(key, self.number(value))
        coef = re.fullmatch(r"truth\.b\[(.+)]", key)
        if coef and self.design and self.search["parameter"] in (f"b[{coef[1]}]", f"test[{coef[1]}]"):
            return f"{self.effect(coef[1], float(self.number(value)))} ({amount})"
        return amount

    def effect(self, coef: str, value: float) -> str:
        """Return a coefficient's effect in words, such as "a rate ratio of 0.70" or "a fall of 5% a year"."""
        time = re.fullmatch(rf"(?:center\()?({'|'.join(_TIMES)})s?\)?", coef)
        if time and value and not (self.design and self.design["treated"]):
            change = significant(100 * abs(math.expm1(min(value, 700))), 2)
            odds = " in the odds" if self.is_binomial else ""
            return f"a {'rise' if value > 0 else 'fall'}{odds} of {change}% a {time[1]}"
        return f"{'an odds' if self.is_binomial else 'a rate'} ratio of {ratio(value)}"

    def number(self, value: float) -> str:
        """Return a value of the key, with the digits that the Monte Carlo error leaves."""
        if self.is_size:
            return f"{value:,.0f}"
        length = self.solution.upper - self.solution.lower
        if not 0 < length < math.inf:
            return f"{value:.4g}"
        return f"{value:.{max(0, -math.floor(math.log10(length / 4)))}f}"

    @property
    def interval(self) -> str:
        lower, upper, span = self.solution.lower, self.solution.upper, self.search["span"]
        start = f"below {setting(span['low'])}" if math.isinf(lower) else self.number(lower)
        end = f"beyond {setting(span['high'])}" if math.isinf(upper) else self.number(upper)
        return start if start == end else f"{start} to {end}"


def ratio(log: float) -> str:
    """Return the ratio that has this log, with enough digits to tell it from 1."""
    digits = 2 if abs(log) > 0.1 or not log else 1 - math.floor(math.log10(abs(log)))
    return f"{math.exp(min(log, 700)):.{digits}f}"


def cases(results: StudyResults) -> list[Case]:
    """Return every case, in the study file's order."""
    grid = grid_of(results)
    points = results.solution_points.groupby(["scenario", "method"])
    curves = results.solution_curves.groupby(["scenario", "method"])
    rows = {(row.scenario, row.method): row for row in results.solutions.itertuples()}
    designs: dict[Any, Any] = {
        (row["scenario"], row["method"]): row for row in results.solution_designs.to_dict("records")
    }
    found = []
    for id_, search in results.searches.items():
        methods = results.settings[next(iter(search["tried"]))].methods
        for method in methods:
            key = id_, method
            name = ", ".join(filter(None, [grid.label(id_), f"“{method}”" if len(methods) > 1 else ""]))
            tables = points.get_group(key), curves.get_group(key)
            found.append(Case(name, search, rows[key], designs.get(key), *tables, results))
    return found


def grid_of(results: StudyResults) -> Scenarios:
    """Return the scenarios of the study file, without the key that the searches vary."""
    keys = dict.fromkeys([*results.study.grid, *results.factors])
    return Scenarios.of(results.solutions, [key for key in keys if key in results.solutions])
