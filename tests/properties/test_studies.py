"""A study's results do not depend on what else it holds or on how a method is written."""

from dataclasses import replace

import numpy as np
import pytest

from countlab.study.replicates.methods import function
from countlab.study.replicates.methods.interface import MethodRunner
from countlab.study.replicates.recoded_matching import RecodedMatching
from tests.properties import studies
from tests.properties.planting import planted
from tests.properties.small_studies import MCMC, small_study

SLOW_STUDIES = 3


def _cases():
    for k, name in enumerate(studies.PROPERTIES):
        for turn in range(1 + SLOW_STUDIES):
            marks = pytest.mark.r if name == studies.NEEDS_R else pytest.mark.slow if turn else ()
            yield pytest.param(name, turn * len(studies.PROPERTIES) + k, marks=marks)


@pytest.mark.parametrize(("name", "seed"), list(_cases()))
def test_a_study_does_not_depend_on_how_it_is_written(name, seed, tmp_path):
    found = [each for _, differences in studies.check(seed, tmp_path, [name]) for each in differences]
    assert found == [], studies.describe(seed)


def _stream_follows(part):
    """Return a fault that makes a method's random numbers depend on some other part of its scenario."""

    def fault(seed, runner, *arguments):
        return seed(runner, *arguments, str(part(runner.setting.scenario)))

    return MethodRunner, "seed", fault


def _read_by_position(run, *arguments):
    outcome = run(*arguments)
    return replace(outcome, labels={name: sorted(labels) for name, labels in outcome.labels.items()})


def _match_by_label(initialise, recoded, matching, model, names, method):
    initialise(recoded, matching, model, names, None)


_LOSES_A_ROW = function, "to_frame", lambda to_frame, *arguments: to_frame(*arguments).iloc[1:]
FAULTS = {
    "added_estimand": _stream_follows(lambda scenario: len(scenario.estimands)),
    "added_method": _stream_follows(lambda scenario: len(scenario.methods)),
    "added_scenario": _stream_follows(lambda scenario: scenario.values),
    "python_function": _LOSES_A_ROW,
    "r_function": _LOSES_A_ROW,
    "recoded_formula": (RecodedMatching, "__init__", _match_by_label),
    "layout_of_result": (function.FunctionMethod, "run", _read_by_position),
}


def plain_study(estimator):
    formula = "y ~ x + treated + arm"
    keys = small_study(0)
    design = keys["design"] | {"observations": 3}
    return keys | {
        "model": "poisson",
        "formula": formula,
        "design": design,
        "truth": {"b": [1, 0.3, -0.4, 0.2, 0.5]},
        "mcmc": MCMC if estimator == "posterior" else None,
        "methods": {"first": {"estimator": estimator, "formula": formula}},
    }


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.r if name == studies.NEEDS_R else pytest.mark.slow)
        for name in studies.PROPERTIES
    ],
)
def test_each_property_fails_under_a_planted_fault(name, tmp_path_factory):
    keys = plain_study("posterior" if name.startswith("added") else "ml")

    def differences(seed):
        return studies.PROPERTIES[name](keys, np.random.default_rng(seed), tmp_path_factory.mktemp(name))

    # A fault shows only in some of a property's variants, so the first that fails is then tried without it.
    with planted(*FAULTS[name]):
        failing = next((seed for seed in range(8) if differences(seed)), None)
    assert failing is not None
    assert differences(failing) == []
