"""The posterior depends on the data through three totals, and has a closed form."""

from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Values


class Totals(NamedTuple):
    """This holds the numbers of rows and of zeros, the sum of the counts, and the prior settings."""

    rows: int
    zeros: int
    total: float
    theta_shape: float
    theta_rate: float
    phi_a: float
    phi_b: float


def totals(data: CountData, priors: Values) -> Totals:
    return Totals(len(data.y), int((data.y == 0).sum()), float(data.y.sum()), **priors)


def mixture(t: Totals) -> tuple[Floats, Floats]:
    """Return each possible number of Poisson rows, and its posterior probability.

    Given that number m, theta is Gamma(theta_shape + total, theta_rate + m) and, independently,
    phi is Beta(phi_a + m, phi_b + rows - m).
    """
    poisson_zeros = np.arange(t.zeros + 1.0)
    poisson_rows = t.rows - t.zeros + poisson_zeros
    k, m = poisson_zeros[:-1], poisson_rows[:-1]
    log_ratios = np.log((t.zeros - k) / (k + 1) * (t.phi_a + m) / (t.phi_b + t.rows - m - 1))
    log_weight = np.append(0, np.cumsum(log_ratios)) - (t.theta_shape + t.total) * np.log(
        t.theta_rate + poisson_rows
    )
    weight = np.exp(log_weight - log_weight.max())
    return poisson_rows, weight / weight.sum()
