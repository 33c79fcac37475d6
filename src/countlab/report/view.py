"""A finished study as its report sees it: what to call things, and which of them to draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countlab.data import Floats, Ints
from countlab.fits.labels import index_of, is_test, mirrors, parameter_of, without_mirrors
from countlab.formula.frames import INTERCEPT
from countlab.models.interface import Parameter
from countlab.report.findings.verdicts import judge
from countlab.report.hypotheses import Hypotheses
from countlab.report.scenarios import Scenarios
from countlab.report.tables import REJECTIONS
from countlab.study.manifest import Method
from countlab.study.results import ModelDescription, StudyResults
from countlab.study.solve.span import NEAR
from countlab.study.storage.estimates import first_estimates
from countlab.study.storage.traces import read_draws

_MOST_DRAWN = 9
_MOST_DRAWN_IN_LOOPS = 6  # a nested-loop plot gives each parameter the page's whole width
_MANY_SCENARIOS = 24
_MOST_SHOWN, _FEWEST_SHOWN = 40_000, 100  # fits in all, and of one method in one scenario


@dataclass(frozen=True)
class MethodView:
    """A method as its first scenario has it. `model` is None for a user's function."""

    settings: Method
    model: ModelDescription | None

    @property
    def sampler(self) -> str:
        return self.settings.sampler or ""

    @property
    def exact(self) -> bool:
        return self.model is None or not self.sampler or self.model.samplers[self.sampler]["exact"]


class StudyView:
    def __init__(self, results: StudyResults):
        self.results, self.study = results, results.study
        self.title, self.interval = self.study.title or results.name, self.study.levels[0]
        stored = results.settings.values()
        self.first = next(iter(stored))
        values = pd.DataFrame([{**each.values, "scenario": each.id} for each in stored], dtype=object)
        # The study file's order of keys, which the stored settings do not keep.
        self.scenarios = Scenarios.of(values, list(dict.fromkeys([*self.study.grid, *results.factors])))
        self.replicates = pd.Series({each.id: each.replicates for each in stored})
        self.model = results.models[self.first.model]
        self.parameters = self._parameters()
        self.is_single = self.study.kind == "recovery" and self.replicates.max() == 1
        self.methods: dict[str, MethodView] = {}
        for scenario in stored:
            for name, method in scenario.methods.items():
                self.methods.setdefault(name, MethodView(method, results.models.get(method.model or "")))
        most = max(_FEWEST_SHOWN, _MOST_SHOWN // sum(len(each.methods) for each in stored))
        self.is_cut = sum(each.replicates * len(each.methods) for each in stored) > _MOST_SHOWN
        shown = first_estimates(results.folder, results.settings, most) if self.is_cut else results.estimates
        self.hypotheses = Hypotheses(results, shown, self.parameters)
        self.estimates = self._sorted(shown[~shown["parameter"].map(is_test).astype(bool)])
        """Those of the first replicates, where a study has more than a figure can show."""
        self.performance = self.hypotheses.with_false_positives(self._sorted(results.performance))
        self.fits, self.comparisons = self._sorted(results.fits), self._sorted(results.comparisons)
        self.calibration = self._sorted(results.calibration)
        self.coverage_curve = self._sorted(results.coverage_curve)
        self.common = self.hypotheses.with_false_positives(self._sorted(results.performance_common))

    def _parameters(self) -> dict[str, Parameter]:
        """A formula model lists all that any formula could give it, of which the study has only some."""
        named = {parameter.name: parameter for parameter in self.model.parameters}
        if not self.first.formula:
            return named
        if self.first.dispersion:
            named = {name: each for name, each in named.items() if each.dims}
        labelled = {name for each in self.results.settings.values() for name in each.labels}
        measured = set(map(parameter_of, self.results.performance["parameter"].unique()))
        return {name: each for name, each in named.items() if not each.dims or name in labelled | measured}

    def _sorted(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the methods in the study file's order, and each distinct parameter in the model's."""
        orders = {"method": list(self.methods)}
        if "parameter" in table:
            orders["parameter"] = without_mirrors(self.in_order(table["parameter"]))
            table = table[table["parameter"].isin(orders["parameter"])]
        places = {column: {name: k for k, name in enumerate(order)} for column, order in orders.items()}
        return table.sort_values(
            list(places), key=lambda column: column.map(places[column.name]), kind="stable", ignore_index=True
        )

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        return judge(
            self.near(self.performance[~self.performance["parameter"].map(is_test).astype(bool)]),
            self.interval,
        )

    def near(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the values that a search passed by: they have few fits, and will not be run."""
        far = []
        for search in self.results.searches.values():
            fits = self.replicates[list(search["tried"])]
            far += list(fits.index[fits < NEAR * fits.max()])
        return table[~table["scenario"].isin(far)]

    @cached_property
    def by_median(self) -> list[str]:
        """The scalars whose posterior has no mean, in some fits or in all."""
        rows = self.estimates
        return self.in_order(rows["parameter"][rows["median"].notna() & rows["sd"].isna()])

    @property
    def row_labels(self) -> tuple[str, ...]:
        return ("method",) if len(self.methods) > 1 else ()

    @cached_property
    def population(self) -> list[str]:
        """The population-level scalars and the estimands, in the model's order."""
        rows = self.estimates if self.study.kind == "data" else self.estimates.dropna(subset="truth")
        return self.in_order(rows["parameter"])

    @cached_property
    def drawn(self) -> list[str]:
        """Those that the figures have room for, the estimands among them."""
        # A covariance matrix grows with the square of the coefficients, so its entries give way first.
        # Then each parameter takes its turn, so that a factor of many levels does not crowd out the sds.
        labels = pd.Series(self.population, dtype=object)
        turns = dict(zip(labels, labels.groupby(labels.map(parameter_of)).cumcount(), strict=True))
        ranked = sorted(
            turns, key=lambda x: (x not in self.study.estimands, self._dispensability(x), turns[x])
        )
        return [label for label in self.population if label in ranked[: self.room]]

    @property
    def room(self) -> int:
        """For so many panels in a figure."""
        return _MOST_DRAWN_IN_LOOPS if len(self.scenarios) > _MANY_SCENARIOS else _MOST_DRAWN

    @property
    def cut_note(self) -> list[str]:
        total = len(self.population)
        note = f"The figures show {len(self.drawn)} of {total:,} parameters. The tables have them all."
        return [note] if total > len(self.drawn) else []

    @cached_property
    def pooled(self) -> list[str]:
        return [
            each
            for each in self.in_order(self.performance["parameter"])
            if each not in self.population and not is_test(each)
        ]

    @cached_property
    def coefs(self) -> list[str]:
        return [each for each in self.population if self.parameter(each).dims in (("coef",), ("zero_coef",))]

    @property
    def slopes(self) -> list[str]:
        return [label for label in self.coefs if index_of(label) != [INTERCEPT]]

    @cached_property
    def effects(self) -> list[str]:
        """What a researcher would test: the estimands with a test and the slopes, or else the intercept."""
        tested = set(self.performance["parameter"][self.performance["measure"].isin(REJECTIONS)])
        if terms := [
            label
            for label in self.in_order(self.performance["parameter"])
            if is_test(label) and label in tested
        ]:
            solved = [search["parameter"] for search in self.results.searches.values()]
            return list(
                dict.fromkeys(
                    [*terms, *(label for label in (*self.study.estimands, *solved) if label in tested)]
                )
            )
        wanted = [label for label in (*self.study.estimands, *self.slopes) if label in tested]
        return wanted or [label for label in self.coefs[:1] if label in tested]

    @cached_property
    def tests(self) -> pd.DataFrame:
        rows = self.near(self.performance[self.performance["parameter"].isin(self.effects)])
        return self.hypotheses.tests(rows, self.verdicts)

    def fits_of(self, method: str) -> pd.DataFrame:
        return self.fits[self.fits["method"] == method]

    def parameter(self, label: str) -> Parameter:
        """The model's parameter that a scalar belongs to, or a blank one."""
        return self.parameters.get(parameter_of(label), Parameter(label))

    def generates(self, label: str) -> bool:
        """False for what only a method's formula has, and is therefore truly 0."""
        if not self.first.formula or not self.parameter(label).dims:
            return True
        known = (each.labels.get(parameter_of(label), ()) for each in self.results.settings.values())
        return any(", ".join(index_of(label)) in labels for labels in known)

    def gloss(self, label: str) -> str:
        """What a whole parameter means, in brackets."""
        description = "[" not in label and self.parameter(label).description
        return f" ({description})" if description else ""

    def draws(self, scenario: str, method: str, replicate: int) -> dict[str, Floats]:
        """The stored (chain, draw) array of each scalar, or none."""
        folder = self.results.settings[scenario].methods[method].traces
        if folder is None:
            return {}
        stored = next(read_draws(self.results.folder / folder, range(replicate, replicate + 1)))
        return {label: values for label, values in stored.items() if np.isfinite(values).any()}

    def acceptance(self, scenario: str, method: str, replicate: int, move: str) -> Floats | None:
        """The acceptance rates of the move named after a parameter, or else of all moves."""
        stats = self.results.traces(scenario, method, replicate).children.get("sample_stats")
        names = [name for name in (f"acceptance_{move}", "acceptance_rate") if stats and name in stats]
        return np.asarray(stats[names[0]]) if stats and names else None

    @property
    def counts(self) -> Ints:
        """The observed counts of a study of real data."""
        return self.results.data(self.first.id)[0].y

    def in_order(self, labels: pd.Series) -> list[str]:
        names = list(self.parameters)
        known = {name: {label: k for k, label in enumerate(each)} for name, each in self.first.labels.items()}
        known[""] = {coef: k for k, coef in enumerate(self.first.coefs)}

        def place(label: str) -> tuple[int, list[int]]:
            name, parts = parameter_of(label), index_of(label)
            coefs = known.get(name, known[""])
            whole = ", ".join(parts)  # a coefficient's name may hold a comma
            within = [coefs.get(part, len(coefs)) for part in ([whole] if whole in coefs else parts)]
            return names.index(name) if name in names else len(names), within

        return sorted(labels.unique(), key=place)

    def _dispensability(self, label: str) -> int:
        """0 for a vector's entry, 1 on a matrix's diagonal and 2 off it, as for a correlation."""
        support = self.parameter(label).support
        if support == "covariance":
            return 1 if label in mirrors(label) else 2
        return 2 * (support == "correlation")
