"""An approximation says where chains should start and how they should move."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Values
from countlab.models.shared import tuning
from countlab.models.varying.approximation import UnitApproximation
from countlab.models.varying.gaussian import Gaussian
from countlab.models.varying.metric import data_shares, momentum_shape, worth_collapsing
from countlab.models.varying.problem import UnitProblem


class Proposals:
    """This derives starts and proposals from an approximation. A fit's chains share the first one."""

    def __init__(self, problem: UnitProblem, approximation: UnitApproximation):
        self.problem, self.approximation = problem, approximation
        self.gaussian = Gaussian(problem, approximation.information, approximation.precisions)
        self.covariances = [np.linalg.inv(precision) for precision in approximation.precisions]
        self.tails = tuning.tails(approximation.row_sd, problem.size)

    @cached_property
    def momentum_shape(self) -> Floats | None:
        """Return the collapsed move's `shape`, or None where Gibbs steps are enough."""
        cholesky = np.linalg.cholesky(self.approximation.precisions[-1][0])
        shares = data_shares(self.gaussian, cholesky)
        if not worth_collapsing(shares, len(self.problem.nestings)):
            return None
        return momentum_shape(shares, cholesky, self.problem.priors["nu"])

    def draw_start(self, rng: Generator) -> Values:
        problem, approximation = self.problem, self.approximation
        spread = tuning.START_SPREAD
        noise = rng.normal(0, spread, len(approximation.unconstrained))
        unconstrained = approximation.unconstrained + approximation.unconstrained_sd * noise
        *coefs, mean = self.gaussian.means(approximation.linear_at(problem, unconstrained), rng, spread)
        values = {"mu_beta": mean[0]}
        for nesting, drawn, covariance in zip(problem.nestings, coefs, self.covariances, strict=True):
            log_sd = np.sqrt(2 / (problem.priors["nu"] + np.bincount(nesting.parent)))
            factor = np.exp(log_sd * rng.normal(0, spread, nesting.parents))
            values |= {nesting.coefs: drawn, nesting.covariance: factor[:, None, None] * covariance}
        if problem.nuisance:
            values[problem.nuisance.name] = problem.nuisance.natural(unconstrained)
        return values
