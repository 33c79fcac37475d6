"""A finished study as its report sees it: what to call things, and which of them to draw."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.io.labels import scalar_names
from countlab.report.numbers import counted
from countlab.report.scenarios import Scenarios
from countlab.study import manifest
from countlab.study.results import StudyResults

_MOST_DRAWN = 9
_MOST_DRAWN_IN_LOOPS = 6  # a nested-loop plot gives each parameter the page's whole width
_MANY_SCENARIOS = 24


@dataclass(frozen=True)
class StoredModel:
    """A model as the results describe it. Reading them runs none of its code."""

    name: str
    description: str
    parameters: dict[str, dict[str, Any]]
    samplers: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "StoredModel":
        parameters = {parameter["name"]: parameter for parameter in stored["parameters"]}
        return cls(stored["name"], stored["description"], parameters, stored["samplers"])


@dataclass(frozen=True)
class Method:
    """A method as its first scenario has it. `model` is None for a user's function."""

    settings: manifest.Method
    model: StoredModel | None

    @property
    def sampler(self) -> str:
        return self.settings.sampler or ""

    @property
    def exact(self) -> bool:
        return self.model is None or self.model.samplers[self.sampler]["exact"]


class Subject:
    def __init__(self, results: StudyResults):
        self.results, self.study = results, results.study
        self.title, self.level = self.study.title or results.name, self.study.levels[0]
        self.estimates, self.performance, self.fits = results.estimates, results.performance, results.fits
        self.comparisons = results.comparisons
        stored = results.manifest.scenarios.values()
        self.first = next(iter(stored))
        values = pd.DataFrame([{"scenario": each.id, **each.values} for each in stored], dtype=object)
        varied = [key for key in self.first.values if key != "scenario"]
        self.scenarios = Scenarios.of(values, varied)
        self.replicates = pd.Series(results.manifest.replicates)
        models = {spec: StoredModel.of(model) for spec, model in results.manifest.models.items()}
        self.model = models[self.first.model]
        self.methods: dict[str, Method] = {}
        for scenario in stored:
            for name, method in scenario.methods.items():
                self.methods.setdefault(name, Method(method, models.get(method.model or "")))

    @property
    def row_labels(self) -> tuple[str, ...]:
        return ("method",) if len(self.methods) > 1 else ()

    @cached_property
    def population(self) -> list[str]:
        """The population-level scalars and the estimands, in the model's order."""
        rows = self.estimates if self.study.kind == "data" else self.estimates.dropna(subset="truth")
        return self._in_order(rows["parameter"])

    @cached_property
    def drawn(self) -> list[str]:
        """Those that the figures have room for, the estimands among them."""
        distinct = _distinct(self.population)
        room = _MOST_DRAWN_IN_LOOPS if len(self.scenarios) > _MANY_SCENARIOS else _MOST_DRAWN
        # A covariance matrix grows with the square of the coefficients, so its entries give way first.
        ranked = sorted(distinct, key=lambda label: (label not in self.study.estimands, _mirror_count(label)))
        return [label for label in distinct if label in ranked[:room]]

    @property
    def cut_note(self) -> list[str]:
        total = len(_distinct(self.population))
        note = (
            f"The figures show {len(self.drawn)} of {counted(total, 'parameter')}. The tables have them all."
        )
        return [note] if total > len(self.drawn) else []

    @cached_property
    def pooled(self) -> list[str]:
        return [
            label for label in self._in_order(self.performance["parameter"]) if label not in self.population
        ]

    @property
    def pooled_drawn(self) -> list[str]:
        return _distinct(self.pooled)[
            : _MOST_DRAWN_IN_LOOPS if len(self.scenarios) > _MANY_SCENARIOS else _MOST_DRAWN
        ]

    @cached_property
    def effects(self) -> list[str]:
        """The coefficients that a researcher would test: the slopes or, with none, the intercept."""
        coefs = [label for label in self.population if self.parameter(label).get("dims") == ["coef"]]
        return ([label for label in coefs if not label.endswith("[Intercept]")] or coefs)[:_MOST_DRAWN]

    def parameter(self, label: str) -> dict[str, Any]:
        return self.model.parameters.get(label.partition("[")[0], {})

    def gloss(self, label: str) -> str:
        """What a scalar parameter means, in brackets."""
        description = "[" not in label and self.parameter(label).get("description")
        return f" ({description})" if description else ""

    def unmatched(self, method: str) -> list[str]:
        """The parameters of a method's model that are compared with no true one."""
        model, mapped = self.methods[method].model, self.methods[method].settings.parameters
        own = [name for name, p in model.parameters.items() if p["level"] == "population"] if model else []
        true = self.model.parameters
        spare = [
            name
            for name in own
            if name not in mapped and true.get(name, {}).get("dims") != model.parameters[name]["dims"]
        ]  # type: ignore[union-attr]
        return spare + [name for name, target in mapped.items() if target is None]

    def draws(self, scenario: str, method: str, replicate: int) -> dict[str, Floats]:
        """The stored (chain, draw) array of each scalar, or none."""
        trace = self.results.trace(scenario, method, replicate)
        found = {}
        for name, variable in trace["posterior"].data_vars.items() if trace is not None else ():
            dims = [str(dim) for dim in variable.dims[2:]]
            labels = scalar_names(str(name), dims, {dim: variable[dim].values for dim in dims})
            scalars = np.moveaxis(variable.values.reshape(*variable.shape[:2], -1), -1, 0)
            found |= {
                label: own for label, own in zip(labels, scalars, strict=True) if np.isfinite(own).any()
            }
        return found

    def acceptance(self, scenario: str, method: str, replicate: int, move: str) -> Floats | None:
        """The acceptance rates of the move named after a parameter, or else of all moves."""
        trace = self.results.trace(scenario, method, replicate)
        stats = trace["sample_stats"] if trace is not None and "sample_stats" in trace else {}
        return next(
            (stats[name].values for name in (f"acceptance_{move}", "acceptance_rate") if name in stats), None
        )

    def _in_order(self, labels: pd.Series) -> list[str]:
        names = list(self.model.parameters)
        coefs = {coef: place for place, coef in enumerate(self.first.coefs)}

        def place(label: str) -> tuple[int, list[int]]:
            name, _, index = label.partition("[")
            within = [coefs.get(part, len(coefs)) for part in index[:-1].split(", ")]
            return names.index(name) if name in names else len(names), within

        return sorted(labels.unique(), key=place)


def _mirrors(label: str) -> list[str]:
    """`S[b, a]` for `S[a, b]`. A coefficient's own label may hold a comma, so there can be several."""
    name, _, index = label.partition("[")
    parts = index[:-1].split(", ")
    return [f"{name}[{', '.join(parts[cut:] + parts[:cut])}]" for cut in range(1, len(parts))]


def _mirror_count(label: str) -> int:
    """0 for a vector's entry, 1 on a matrix's diagonal and 2 off it."""
    mirrors = _mirrors(label)
    return 0 if not mirrors else 1 if label in mirrors else 2


def _distinct(labels: list[str]) -> list[str]:
    """Without the second copy of each entry of a symmetric matrix."""
    kept: dict[str, None] = {}
    for label in labels:
        if not any(mirror in kept for mirror in _mirrors(label)):
            kept[label] = None
    return list(kept)
