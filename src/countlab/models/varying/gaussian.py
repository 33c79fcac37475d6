"""The posterior of a normal hierarchy whose lowest units have quadratic log likelihoods."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.models.shared.effects import matrix_root
from countlab.models.varying.problem import Layer, Problem


def sum_children(layer: Layer, values: Floats) -> Floats:
    if layer.parents == 1:
        return values.sum(axis=0, keepdims=True)
    sums = np.zeros((layer.parents, *values.shape[1:]))
    np.add.at(sums, layer.parent, values)
    return sums


class _Conditional(NamedTuple):
    covariance: Floats
    gain: Floats  # how a unit's mean follows its parent's coefficients


class Gaussian:
    """Lists run from the lowest level to the population, and arrays start with the unit.

    `precisions` holds each layer's prior precision, one a parent.
    """

    def __init__(self, problem: Problem, information: Floats, precisions: list[Floats]):
        self.layers = problem.layers
        self.conditionals: list[_Conditional] = []
        for layer, by_parent in zip(self.layers, precisions, strict=True):
            precision = by_parent[layer.parent]
            covariance = np.linalg.inv(information + precision)
            self.conditionals.append(_Conditional(covariance, covariance @ precision))
            information = sum_children(layer, precision - precision @ self.conditionals[-1].gain)
        self.top = np.linalg.inv(information + np.eye(problem.size) / problem.priors["sigma_beta"] ** 2)

    @cached_property
    def _roots(self) -> list[Floats]:
        return [*(matrix_root(covariance) for covariance, _ in self.conditionals), matrix_root(self.top)]

    def means(self, linear: Floats, rng: Generator | None = None, spread: float = 1.0) -> list[Floats]:
        """Each level's posterior mean or, given a generator, a draw with its sds times `spread`."""

        def around(mean: Floats, depth: int) -> Floats:
            return mean if rng is None else mean + self._roots[depth] @ rng.normal(0, spread, mean.shape)

        own, upward = [], linear[..., None]
        for layer, (covariance, gain) in zip(self.layers, self.conditionals, strict=True):
            own.append(covariance @ upward)
            upward = sum_children(layer, gain.mT @ upward)
        means = [around(self.top @ upward, -1)]
        for depth in reversed(range(len(self.layers))):
            above = means[0][self.layers[depth].parent]
            means.insert(0, around(own[depth] + self.conditionals[depth].gain @ above, depth))
        return [mean[..., 0] for mean in means]

    def spreads(self, means: list[Floats]) -> tuple[Floats, list[Floats]]:
        """The lowest units' covariances, and each layer's expected sum of squares about its parents."""
        marginal = self.top
        squares: list[Floats] = []
        for depth in reversed(range(len(self.layers))):
            layer, (covariance, gain) = self.layers[depth], self.conditionals[depth]
            above, lag = marginal[layer.parent], gain - np.eye(gain.shape[-1])
            deviation = (means[depth] - means[depth + 1][layer.parent])[..., None]
            squares.insert(
                0, sum_children(layer, covariance + lag @ above @ lag.mT + deviation * deviation.mT)
            )
            marginal = covariance + gain @ above @ gain.mT
        return marginal, squares
