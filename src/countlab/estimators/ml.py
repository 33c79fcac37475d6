"""The estimator `ml`: maximum likelihood, for every formula model."""

from countlab.data import CountData
from countlab.estimators.interface import Estimator
from countlab.estimators.options import Analysis
from countlab.estimators.solution import Solution
from countlab.models.interface import Model


def fit(model: Model, data: CountData, analysis: Analysis) -> Solution:
    from countlab.estimators.likelihood import maximum_likelihood  # Reports do without numba.

    return maximum_likelihood(model, data)


ESTIMATOR = Estimator(
    name="ml",
    title="maximum likelihood",
    fit=fit,
    takes_group_terms=True,
    can_be_singular=True,
    tests=("wald", "lrt", "bootstrap"),
)
