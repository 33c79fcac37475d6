"""A study's tests and statistics are checked against what its methods will give."""

import numpy as np

from countlab.errors import InputError, suggest
from countlab.fits.labels import OVERDISPERSION, is_test, label_of_test, part_and_term, tested_by
from countlab.measures.quantities import find_scalar
from countlab.study.definition.choices import Offers
from countlab.study.manifest import Scenario
from countlab.study.replicates.statistics import FIT_FIGURES, evaluate, names_of_statistics


def check_tests(scenario: Scenario, offers: Offers) -> None:
    """Refuse a test of another part, or of overdispersion, that no method gives."""
    if len(offers) < len(scenario.fitted_methods):  # A function may return any test.
        return
    given = {label for offer in offers.values() for label in offer.tests}
    for test in scenario.terms:
        if label_of_test(test) in given:
            continue
        if test == OVERDISPERSION:
            raise InputError(f"tests: no method gives {test}. It needs an estimator such as 'ml' or 'quasi'.")
        part, term = part_and_term(test)
        where = "any part of its model" if part == "joint" else f"a formula for its {part} part"
        raise InputError(f"tests: no method gives {test}, since none has the fixed term '{term}' in {where}.")


def check_statistics(scenario: Scenario, offers: Offers) -> None:
    """Refuse a statistic that is no expression, or that reads what no method gives."""
    has_function = len(offers) < len(scenario.fitted_methods)
    scalars = [*scenario.estimands, *(label for offer in offers.values() for label in offer.scalars)]
    scalars += [f"{name}[{label}]" for name, labels in scenario.labels.items() for label in labels]
    scalars += [name for each in scenario.methods.values() for name in each.parameters.values() if name]
    scalars = list(dict.fromkeys(scalars))
    tests = [label for offer in offers.values() for label in offer.tests]
    figures = [*FIT_FIGURES, *names_of_statistics(scenario)[len(scenario.statistics) :]]

    def read(label: str, column: str) -> np.float64:
        if is_test(label):
            if column != "p_value":
                raise InputError(f"A test has only a p-value. Write p({label}).")
            if find_scalar(label, tests) is None and not has_function:
                raise InputError(f"No method gives {label}. Is {tested_by(label)} among the study's `tests`?")
        elif find_scalar(label, scalars) is None and not has_function:
            if label not in figures:
                raise InputError(f"No method gives '{label}'. {suggest(label, [*scalars[:200], *figures])}")
            if column != "mean":
                raise InputError(f"'{label}' is no estimate, so it has no standard error, interval or truth.")
        return np.float64(1)

    for name, text in scenario.statistics.items():
        try:
            if not name.strip() or "[" in name or name in scalars:
                raise InputError("Choose another name: this one could be taken for an estimate's.")
            evaluate(text, read)
        except InputError as error:
            raise InputError(f"statistics.{name}: {error}") from None
        figures.append(name)
