"""These describe the population that a model's groups come from, and not the groups of one data set."""

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.errors import InputError
from countlab.models.interface import Model


def integrates_effects(model: Model) -> bool:
    """Say whether a model's `expected_counts`, if it has them, integrate out the effects that are NaN."""
    return all(each.name in model.centres for each in model.parameters if each.level == "lower")


def population_counts(model: Model, values: Values, design: Design) -> Floats:
    """Return each row's expected count, with every group effect integrated out.

    The row keeps its own offset and trials. Any effects among the `values` are ignored.
    """
    if model.expected_counts is None or not integrates_effects(model):
        raise InputError(f"Model '{model.name}' gives no expected counts with its effects integrated out.")
    return model.expected_counts(without_effects(model, values, design), design)


def without_effects(model: Model, values: Values, design: Design) -> Values:
    """Return the values with every group effect unknown, so that the model integrates it out."""
    return values | {p.name: np.full(p.shape(design), np.nan) for p in model.parameters if p.level == "lower"}
