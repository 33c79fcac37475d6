"""Compute the posterior of a normal hierarchy whose lowest units have quadratic log likelihoods."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.models.shared.effects import covariance_factor
from countlab.models.varying.problem import Nesting, UnitProblem


def sum_children(nesting: Nesting, values: Floats) -> Floats:
    if nesting.parents == 1:
        return values.sum(axis=0, keepdims=True)
    sums = np.zeros((nesting.parents, *values.shape[1:]))
    np.add.at(sums, nesting.parent, values)
    return sums


class _Conditional(NamedTuple):
    """This describes each unit's normal posterior, given its parent's coefficients."""

    covariance: Floats
    shrinkage: Floats  # This says how a unit's mean follows its parent's coefficients.


class Gaussian:
    """In this normal posterior, lists run from the lowest tier up, and arrays start with the unit.

    `precisions` holds each nesting's prior precision, one a parent.
    """

    def __init__(self, problem: UnitProblem, information: Floats, precisions: list[Floats]):
        self.nestings = problem.nestings
        self.conditionals: list[_Conditional] = []
        for nesting, by_parent in zip(self.nestings, precisions, strict=True):
            precision = by_parent[nesting.parent]
            covariance = np.linalg.inv(information + precision)
            self.conditionals.append(_Conditional(covariance, covariance @ precision))
            information = sum_children(nesting, precision - precision @ self.conditionals[-1].shrinkage)
        self.population_covariance = np.linalg.inv(
            information + np.eye(problem.size) / problem.priors["sigma_beta"] ** 2
        )

    @cached_property
    def _factors(self) -> list[Floats]:
        return [
            *(covariance_factor(covariance) for covariance, _ in self.conditionals),
            covariance_factor(self.population_covariance),
        ]

    def means(self, linear: Floats, rng: Generator | None = None, spread: float = 1.0) -> list[Floats]:
        """Return each tier's posterior mean or, given a generator, a draw with its sds times `spread`."""

        def around(mean: Floats, depth: int) -> Floats:
            return mean if rng is None else mean + self._factors[depth] @ rng.normal(0, spread, mean.shape)

        from_below, upward = [], linear[..., None]
        for nesting, (covariance, shrinkage) in zip(self.nestings, self.conditionals, strict=True):
            from_below.append(covariance @ upward)
            upward = sum_children(nesting, shrinkage.mT @ upward)
        means = [around(self.population_covariance @ upward, -1)]
        for depth in reversed(range(len(self.nestings))):
            above = means[0][self.nestings[depth].parent]
            means.insert(0, around(from_below[depth] + self.conditionals[depth].shrinkage @ above, depth))
        return [mean[..., 0] for mean in means]

    def second_moments(self, means: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the lowest units' covariances, and each nesting's expected squares about its parents."""
        marginal = self.population_covariance
        squares: list[Floats] = []
        for depth in reversed(range(len(self.nestings))):
            nesting = self.nestings[depth]
            covariance, shrinkage = self.conditionals[depth]
            above = marginal[nesting.parent]
            lag = shrinkage - np.eye(shrinkage.shape[-1])
            deviation = (means[depth] - means[depth + 1][nesting.parent])[..., None]
            squares.insert(
                0, sum_children(nesting, covariance + lag @ above @ lag.mT + deviation * deviation.mT)
            )
            marginal = covariance + shrinkage @ above @ shrinkage.mT
        return marginal, squares
