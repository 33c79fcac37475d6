"""Every estimator, model and option, as the registries have them."""

from contextlib import suppress

import numpy as np

from countlab import InputError
from countlab.estimators import options
from countlab.estimators.registry import ESTIMATORS, get_estimator
from countlab.models import registry

_FRACTIONS, _WHOLE_NUMBERS = (7.5,), (1, 3, 9)
_SELDOM = 0.1


def pick(rng, values):
    """Draw one of the values, and leave its type as it is."""
    values = list(values)
    return values[rng.integers(len(values))]


def models_of(estimator):
    """Return the names of the models that an estimator takes."""
    found = []
    for name in (*registry.FORMULA_MODELS, *registry.BUILT_IN):
        with suppress(InputError):
            estimator.model_for(registry.get_model(name))
            found.append(name)
    if estimator.own_model:  # The named model only makes the data, so the plainest two are enough.
        return ["poisson", "binomial"]
    return found


def pairs():
    """Return each estimator's name with each of its models."""
    return [(name, model) for name in ESTIMATORS for model in models_of(get_estimator(name))]


def draw_pair(rng, models=None):
    """Draw an estimator and one of its models. Those that take long to fit come up less often."""
    found = [(name, model) for name, model in pairs() if models is None or model in models]
    weights = np.array([_weight(get_estimator(name), model) for name, model in found])
    return found[rng.choice(len(found), p=weights / weights.sum())]


def _weight(estimator, model):
    is_slow = [estimator.samples, model.endswith("compois")]
    return _SELDOM ** sum(is_slow)


def values_of(estimator, option):
    """Return the values that an option accepts, among all the words of `options.py` and a few numbers."""

    def is_accepted(value):
        with suppress(InputError):
            return bool(estimator.analysis(**{option: value}))
        return False

    if option == "cluster":  # Its values are columns, which every data set and study has.
        return ["site"]
    words = [word for each in vars(options).values() if isinstance(each, tuple) for word in each]
    numbers = list(filter(is_accepted, _FRACTIONS)) or _WHOLE_NUMBERS
    return list(filter(is_accepted, [*dict.fromkeys(words), *numbers, True, False]))


def suited_to_a_study(options, model, has_group_terms):
    """Leave out the options that a study's formula rules out. The corrected sandwiches give way to CR1."""
    found = {name: value for name, value in options.items() if name != "quadrature" or has_group_terms}
    if found.get("se") in ("CR2", "CR3") and (has_group_terms or model not in ("poisson", "binomial")):
        found["se"] = "CR1"
    return found


def draw_options(estimator, rng):
    """Give each option one of its values, or leave it at its default. A bootstrap is always short."""
    found = {
        name: pick(rng, values_of(estimator, name))
        for name in estimator.options
        if name == "resamples"
        or (name == "cluster" and "correlation" in estimator.options)
        or rng.random() < 0.5
    }
    # Most options rule out a sandwich, so one is tried half as often, and then with those that suit it.
    if (found.get("se") or estimator.defaults.get("se", "model")) == "model":
        return found
    ruled_out = ["se"] if "se" not in estimator.defaults and rng.random() < 0.5 else ["test", "ci"]
    return {name: value for name, value in found.items() if name not in ruled_out}
