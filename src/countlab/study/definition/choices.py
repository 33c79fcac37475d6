"""A method that chooses among others is checked here. It has no files, since it fits nothing."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from countlab.data import CountData, Design, Undrawn
from countlab.errors import InputError, suggest
from countlab.estimators.registry import get_estimator
from countlab.fits.facts import response_mark
from countlab.fits.labels import OVERDISPERSION, is_test, label_of_test, tested_by
from countlab.measures.quantities import find_scalar, parameters_of
from countlab.models.mixed.family import family_of
from countlab.study.identity import digest
from countlab.study.keys.settings import Study
from countlab.study.manifest import Cost, Method, Scenario
from countlab.study.plugins.code import load_model
from countlab.study.sources.analysis import method_coder
from countlab.study.sources.hypotheses import tested_terms
from countlab.study.sources.source import Source
from countlab.study.storage.choices import CRITERIA

_RULES = (*CRITERIA, "converged")


class Offer:
    """This says what the fits of a method with a model will hold, as far as its settings tell."""

    def __init__(self, method: Method, scenario: Scenario, source: Source, folder: Path):
        self.estimator = get_estimator(method.analysis.estimator)
        self._model = self.estimator.model_for(load_model(str(method.model), folder))
        self._coder = method_coder(source, self._model, vars(method)) if method.formula else None
        self._method, self._scenario, self._source = method, scenario, source

    @property
    def _layout(self) -> Design:
        return self._coder.layout if self._coder else self._source.layout

    @property
    def scalars(self) -> list[str]:
        quantities = parameters_of(self._model.bind(self._layout), self._layout)
        return [
            scalar.label
            for name, quantity in quantities.items()
            if quantity.parameter.level == "population"
            for scalar in quantity.scalars(name)
        ]

    @property
    def tests(self) -> list[str]:
        recipe = self._coder.recipe if self._coder else self._source.plan.recipe
        found = list(tested_terms(self._scenario.terms, recipe, self._layout)) if recipe else []
        has_pearson = self._method.estimates and family_of(self._model)
        return [*found, label_of_test(OVERDISPERSION)] if has_pearson else found

    def response(self, data: CountData) -> float:
        """Return the mark of what its likelihood is of, in one data set."""
        own = (self._coder.recoded(data) if self._coder else data).observed()
        return response_mark(own.y, is_continuous=self.estimator.own_model is not None)


Offers = Mapping[str, Offer]
"""Each method with a model has one. What a function gives is known only once it has run."""


def order_of_choices(study: Study) -> list[str]:
    """Check the keys of the methods that choose, and name them so that each follows those that it needs."""
    for name, settings in study.methods.items():
        where, given = f"methods.{name}", settings.model_fields_set
        if not given & {"choose", "by"}:
            continue
        if len(set(settings.choose)) < max(2, len(settings.choose)):
            raise InputError(f"{where}.choose must list two or more other methods, each of them once.")
        for key in sorted(given - {"choose", "by"}):
            raise InputError(f"{where}.{key} does not apply, because the method only chooses among others.")
        for candidate in settings.choose:
            if candidate not in study.methods:
                others = [each for each in study.methods if each != name]
                raise InputError(
                    f"{where}.choose: there is no method '{candidate}'. {suggest(candidate, others)}"
                )
        if settings.by not in _RULES and not is_test(settings.by or ""):
            problem = "is missing" if settings.by is None else f"cannot be '{settings.by}'"
            raise InputError(
                f"{where}.by {problem}. Use {', '.join(_RULES)}, or a test such as test[{OVERDISPERSION}]."
            )
        if study.kind == "calibration":
            raise InputError(
                f"{where}: a calibration study ranks each method's own draws, and cannot choose."
            )
    graph = {name: settings.choose for name, settings in study.methods.items()}
    try:
        return [name for name in TopologicalSorter(graph).static_order() if graph[name]]
    except CycleError as error:
        circle = error.args[1][::-1]
        problem = f"methods.{circle[0]} chooses {', which chooses '.join(circle[1:])}"
        raise InputError(f"{problem}. A method cannot be among its own choices.") from None


def resolve_choice(name: str, study: Study, scenario: Scenario, source: Source, offers: Offers) -> Method:
    """Check that the candidates, which the scenario already has, give what they are chosen by."""
    choose, by = study.methods[name].choose, str(study.methods[name].by)
    try:
        if by in CRITERIA:
            _check_criterion(by, {n: offers[n] for n in scenario.needed_by(*choose) if n in offers}, source)
        elif is_test(by):
            # The last method is taken whatever its own test would say.
            _check_test(by, {n: offers[n] for n in scenario.needed_by(*choose[:-1]) if n in offers}, scenario)
    except InputError as error:
        raise InputError(f"methods.{name}.by: {error}") from None
    candidates = [scenario.methods[each] for each in choose]
    return Method(
        name=name,
        model=None,
        sampler=None,
        priors={},
        mcmc={},
        init=None,
        save_warmup=False,
        function=None,
        options={},
        time_limit=None,
        parameters={},
        stored_levels=scenario.levels,
        summaries=f"chosen/{digest(name, by, scenario.levels[0], [each.summaries for each in candidates])}",
        traces=None,
        cost=Cost(0, 0, 1),
        without_mean=sorted({label for each in candidates for label in each.without_mean}),
        choose=choose,
        by=by,
    )


def _check_criterion(by: str, offers: Offers, source: Source) -> None:
    for name, offer in offers.items():
        if not offer.estimator.has_aic:
            raise InputError(
                f"'{name}' has no {by.upper()}, since its estimator is '{offer.estimator.name}'. Choose "
                "among methods with `estimator: ml`."
            )
    data, _ = source.draw(0)
    if len(offers) < 2 or isinstance(data, Undrawn):
        return
    (first, mark), *others = ((name, offer.response(data)) for name, offer in offers.items())
    for name, other in others:
        if other != mark:
            raise InputError(
                f"'{first}' and '{name}' are likelihoods of different responses, so their {by.upper()}s "
                "cannot be compared."
            )


def _check_test(by: str, offers: Offers, scenario: Scenario) -> None:
    is_listed = find_scalar(by, list(map(label_of_test, (*scenario.terms, OVERDISPERSION)))) is not None
    for name, offer in offers.items():
        if find_scalar(by, offer.tests) is None:
            remedy = (
                "Only the last method can do without it." if is_listed else f"Add {tested_by(by)} to `tests`."
            )
            raise InputError(f"'{name}' gives no {by}. {remedy}")
