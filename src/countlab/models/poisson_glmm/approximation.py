"""Fit a quadratic to each row's log likelihood, and find the normal posterior that these give."""

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Values
from countlab.models.poisson_glmm.state import GroupedRows, Priors
from countlab.models.shared.effects import draw_coefs
from countlab.models.shared.tuning import START_SPREAD

_MOST_ITERATIONS = 40  # This bounds the set-up time where the steps never settle.
# With this much information on a log sd, starts vary by a factor of about 2 where data are weak.
_LEAST_INFORMATION = 8.0
# No log rate moves further in one iteration, since Newton steps overshoot an exponential.
_LARGEST_STEP = 1.5
_LARGEST_FACTOR = 4.0  # No precision changes by a larger factor in one iteration.
# A log rate's variance is capped, since a count of 0 has a long left tail that adds nothing to its rate.
_WIDEST_VARIANCE = 1.0
_FIRST_PRECISION = 4.0  # This is an sd of 0.5, which is usual for log rates.
_ZERO_COUNT, _LEAST_COUNT = 0.5, 0.01  # What stands in for 0 in the first log counts lies between these.
# The search ends once each log rate's and each precision's step, in sds, is under these.
_SETTLED_SQUARE, _SETTLED_SDS = 0.05, 0.5


def quadratics(y: Floats, log_rate: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """Return the linear and quadratic terms that fit best, given each row's mean log rate and mean rate."""
    return y - rate + rate * log_rate, rate


class StartingPoint:
    """This is the normal posterior given the two precisions, from which chains start.

    It takes each row's log likelihood to be `linear x - weight x**2 / 2`.
    """

    def __init__(
        self, table: GroupedRows, priors: Priors, linear: Floats, weight: Floats, precisions: Floats
    ):
        self.table, self.linear, self.weight, self.precisions = table, linear, weight, precisions
        self.X, self.offset = table.X[:, : table.rows], table.offset[: table.rows]
        self.sizes = np.diff(table.first_row)
        # This share of a row's weight is left for theta and beta.
        self.passed = precisions[1] / (weight + precisions[1])
        left = weight * self.passed
        score = (linear - weight * self.offset) * self.passed
        self.beta_variance = 1 / (self._by_group(left) + precisions[0])
        self.beta_start = self._by_group(score) * self.beta_variance
        ties = self._by_group(self.X * left)
        self.beta_slopes = ties * self.beta_variance
        prior_precision = priors.precision[..., 0]
        self.theta_covariance = np.linalg.inv(
            (self.X * left) @ self.X.T - ties @ self.beta_slopes.T + prior_precision
        )
        self.theta = self.theta_covariance @ (
            self.X @ score - ties @ self.beta_start + prior_precision @ priors.mean[:, 0]
        )

    def log_sigma_sds(self) -> Floats:
        """Return the sds of log(sigma1) and log(sigma2), from how far the data fix each of their effects."""
        shares = 1 - self.precisions[0] * self.beta_variance, 1 - self.passed
        return np.array([2 * share @ share + _LEAST_INFORMATION for share in shares]) ** -0.5

    def _by_group(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.table.first_row[:-1], axis=-1)

    def _effects(self, theta: Floats, beta_noise: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """Return beta given theta, gamma given both, and the log rates."""
        beta = self.beta_start - theta @ self.beta_slopes + beta_noise
        base = theta @ self.X + self.offset + np.repeat(beta, self.sizes)
        gamma = (self.linear - self.weight * base) / (self.weight + self.precisions[1])
        return beta, gamma, base + gamma

    def moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the log rates' means and variances, and two totals for each set of effects.

        The totals are the effective number of effects, and their sum of squares.
        """
        beta, gamma, log_rate = self._effects(self.theta)
        gamma_variance = 1 / (self.weight + self.precisions[1])
        centred = self.X - np.repeat(self.beta_slopes, self.sizes, axis=1)
        base_variance = np.repeat(self.beta_variance, self.sizes) + (
            self.theta_covariance @ centred * centred
        ).sum(axis=0)
        beta_variance = self.beta_variance + (
            self.theta_covariance @ self.beta_slopes * self.beta_slopes
        ).sum(axis=0)
        variances = beta_variance, gamma_variance + (1 - self.passed) ** 2 * base_variance
        effective = [
            (1 - precision * part).sum() for precision, part in zip(self.precisions, variances, strict=True)
        ]
        squares = np.array([beta @ beta, gamma @ gamma])
        return log_rate, gamma_variance + self.passed**2 * base_variance, np.maximum(effective, 0), squares

    def draw_start(self, rng: Generator) -> Values:
        theta = draw_coefs(self.theta, START_SPREAD**2 * self.theta_covariance, 1, rng)[0]
        beta, gamma, _ = self._effects(theta, START_SPREAD * rng.normal(0, np.sqrt(self.beta_variance)))
        gamma += rng.standard_normal(len(gamma)) / np.sqrt(self.weight + self.precisions[1])
        sds = self.precisions**-0.5 * np.exp(rng.normal(0, START_SPREAD * self.log_sigma_sds()))
        return {
            "theta": theta,
            "beta": beta,
            "gamma": gamma[self.table.place],
            "sigma1": sds[0],
            "sigma2": sds[1],
        }


def approximate(table: GroupedRows, priors: Priors) -> StartingPoint:
    """Return the starting point, by variational steps with MacKay's update of the precisions."""
    y = table.y[: table.rows]
    rate = np.maximum(y, min(_ZERO_COUNT, y.mean() + _LEAST_COUNT))
    log_rate, precisions = np.log(rate), np.full(2, _FIRST_PRECISION)
    for _ in range(_MOST_ITERATIONS):
        now = StartingPoint(table, priors, *quadratics(y, log_rate, rate), precisions)
        target, variance, effective, squares = now.moments()
        variance = np.clip(variance, 0, _WIDEST_VARIANCE)
        updated = (2 * priors.shape + effective) / (2 * priors.rate + squares)
        precisions = np.clip(updated, precisions / _LARGEST_FACTOR, precisions * _LARGEST_FACTOR)
        newton = np.clip(target - log_rate, -_LARGEST_STEP, _LARGEST_STEP)
        # Errors add up over the rows, so the more there are, the closer each must be.
        moved = np.abs(np.log(precisions / now.precisions)) / now.log_sigma_sds()
        if (newton**2 <= _SETTLED_SQUARE * variance).all() and (moved < _SETTLED_SDS).all():
            break
        log_rate = log_rate + newton
        rate = np.exp(log_rate + variance / 2)
    return now
