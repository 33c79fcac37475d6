"""Data sets as the estimators take them."""

from countlab.models.mixed.family import family_of
from tests.references import problem_of


def prepared(name, frame, formula, **further):
    """The model's family, and the data."""
    model, data, _ = problem_of({"model": name, "data": frame, "formula": formula, **further})
    return family_of(model), data
