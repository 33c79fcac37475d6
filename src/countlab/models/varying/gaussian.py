"""The posterior of a normal hierarchy whose lowest units have quadratic log likelihoods."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.models.shared.effects import matrix_root
from countlab.models.varying.problem import Nesting, UnitProblem


def sum_children(nesting: Nesting, values: Floats) -> Floats:
    if nesting.parents == 1:
        return values.sum(axis=0, keepdims=True)
    sums = np.zeros((nesting.parents, *values.shape[1:]))
    np.add.at(sums, nesting.parent, values)
    return sums


class _Conditional(NamedTuple):
    covariance: Floats
    gain: Floats  # how a unit's mean follows its parent's coefficients


class Gaussian:
    """Lists run from the lowest tier to the population, and arrays start with the unit.

    `precisions` holds each nesting's prior precision, one a parent.
    """

    def __init__(self, problem: UnitProblem, information: Floats, precisions: list[Floats]):
        self.nestings = problem.nestings
        self.conditionals: list[_Conditional] = []
        for nesting, by_parent in zip(self.nestings, precisions, strict=True):
            precision = by_parent[nesting.parent]
            covariance = np.linalg.inv(information + precision)
            self.conditionals.append(_Conditional(covariance, covariance @ precision))
            information = sum_children(nesting, precision - precision @ self.conditionals[-1].gain)
        self.top = np.linalg.inv(information + np.eye(problem.size) / problem.priors["sigma_beta"] ** 2)

    @cached_property
    def _roots(self) -> list[Floats]:
        return [*(matrix_root(covariance) for covariance, _ in self.conditionals), matrix_root(self.top)]

    def means(self, linear: Floats, rng: Generator | None = None, spread: float = 1.0) -> list[Floats]:
        """Each tier's posterior mean or, given a generator, a draw with its sds times `spread`."""

        def around(mean: Floats, depth: int) -> Floats:
            return mean if rng is None else mean + self._roots[depth] @ rng.normal(0, spread, mean.shape)

        from_below, upward = [], linear[..., None]
        for nesting, (covariance, gain) in zip(self.nestings, self.conditionals, strict=True):
            from_below.append(covariance @ upward)
            upward = sum_children(nesting, gain.mT @ upward)
        means = [around(self.top @ upward, -1)]
        for depth in reversed(range(len(self.nestings))):
            above = means[0][self.nestings[depth].parent]
            means.insert(0, around(from_below[depth] + self.conditionals[depth].gain @ above, depth))
        return [mean[..., 0] for mean in means]

    def spreads(self, means: list[Floats]) -> tuple[Floats, list[Floats]]:
        """The lowest units' covariances, and each nesting's expected sum of squares about its parents."""
        marginal = self.top
        squares: list[Floats] = []
        for depth in reversed(range(len(self.nestings))):
            nesting, (covariance, gain) = self.nestings[depth], self.conditionals[depth]
            above, lag = marginal[nesting.parent], gain - np.eye(gain.shape[-1])
            deviation = (means[depth] - means[depth + 1][nesting.parent])[..., None]
            squares.insert(
                0, sum_children(nesting, covariance + lag @ above @ lag.mT + deviation * deviation.mT)
            )
            marginal = covariance + gain @ above @ gain.mT
        return marginal, squares
