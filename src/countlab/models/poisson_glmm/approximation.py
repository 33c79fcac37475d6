"""A quadratic for each row's log likelihood, and the normal posterior that it gives."""

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Values
from countlab.models.poisson_glmm.state import GroupedRows, Priors
from countlab.models.shared.effects import draw_coefs
from countlab.models.shared.tuning import START_SPREAD

_MOST_ITERATIONS = 40  # bounds the set-up time where the steps never settle
_LEAST_INFORMATION = 8.0  # on a log sd: where data are weak, starts then vary by a factor of about 2
_LARGEST_STEP = 1.5  # of any log rate in one iteration, since Newton steps overshoot an exponential
_LARGEST_FACTOR = 4.0  # of a precision in one iteration, likewise
_WIDEST_VARIANCE = 1.0  # of a log rate: a count of 0 has a long left tail, which adds nothing to its rate
_FIRST_PRECISION = 4.0  # an sd of 0.5, which is usual for log rates
_ZERO_COUNT, _LEAST_COUNT = 0.5, 0.01  # what stands in for 0 in the first log counts, at most and at least
_SETTLED_SQUARE, _SETTLED_SDS = 0.05, 0.5  # the last step of each log rate and precision, in sds


def quadratics(y: Floats, log_rate: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """The linear and quadratic terms that fit best, given each row's mean log rate and mean rate."""
    return y - rate + rate * log_rate, rate


class StartingPoint:
    """The posterior given the two precisions, were `linear x - weight x**2 / 2` each row's log likelihood."""

    def __init__(
        self, table: GroupedRows, priors: Priors, linear: Floats, weight: Floats, precisions: Floats
    ):
        self.table, self.linear, self.weight, self.precisions = table, linear, weight, precisions
        self.X, self.offset = table.X[:, : table.rows], table.offset[: table.rows]
        self.sizes = np.diff(table.first_row)
        # The share of a row's weight that is left for theta and beta.
        self.passed = precisions[1] / (weight + precisions[1])
        left, score = weight * self.passed, (linear - weight * self.offset) * self.passed
        self.beta_variance = 1 / (self._by_group(left) + precisions[0])
        self.beta_start = self._by_group(score) * self.beta_variance
        ties = self._by_group(self.X * left)
        self.beta_gain = ties * self.beta_variance
        prior_precision = priors.precision[..., 0]
        self.theta_covariance = np.linalg.inv(
            (self.X * left) @ self.X.T - ties @ self.beta_gain.T + prior_precision
        )
        self.theta = self.theta_covariance @ (
            self.X @ score - ties @ self.beta_start + prior_precision @ priors.mean[:, 0]
        )

    def log_sd_spreads(self) -> Floats:
        """The sds of log(sigma1) and log(sigma2), from how far the data fix each of their effects."""
        shares = 1 - self.precisions[0] * self.beta_variance, 1 - self.passed
        return np.array([2 * share @ share + _LEAST_INFORMATION for share in shares]) ** -0.5

    def _by_group(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.table.first_row[:-1], axis=-1)

    def _effects(self, theta: Floats, beta_noise: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """beta given theta, gamma given both, and the log rates."""
        beta = self.beta_start - theta @ self.beta_gain + beta_noise
        base = theta @ self.X + self.offset + np.repeat(beta, self.sizes)
        gamma = (self.linear - self.weight * base) / (self.weight + self.precisions[1])
        return beta, gamma, base + gamma

    def moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The log rates' means and variances, and each set of effects' effective size and sum of squares."""
        beta, gamma, log_rate = self._effects(self.theta)
        gamma_variance = 1 / (self.weight + self.precisions[1])
        centred = self.X - np.repeat(self.beta_gain, self.sizes, axis=1)
        base_variance = np.repeat(self.beta_variance, self.sizes) + (
            self.theta_covariance @ centred * centred
        ).sum(axis=0)
        beta_variance = self.beta_variance + (self.theta_covariance @ self.beta_gain * self.beta_gain).sum(
            axis=0
        )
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
        sds = self.precisions**-0.5 * np.exp(rng.normal(0, START_SPREAD * self.log_sd_spreads()))
        return {
            "theta": theta,
            "beta": beta,
            "gamma": gamma[self.table.place],
            "sigma1": sds[0],
            "sigma2": sds[1],
        }


def approximate(table: GroupedRows, priors: Priors) -> StartingPoint:
    """Variational steps from the log counts, with MacKay's update of the precisions."""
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
        moved = np.abs(np.log(precisions / now.precisions)) / now.log_sd_spreads()
        if (newton**2 <= _SETTLED_SQUARE * variance).all() and (moved < _SETTLED_SDS).all():
            break
        log_rate = log_rate + newton
        rate = np.exp(log_rate + variance / 2)
    return now
