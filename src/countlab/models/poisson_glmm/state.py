"""This module holds the IWLS samplers' data, priors and parameters, and the sums that they share."""

from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints, Values
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, pad, padded, repeat, zeros
from countlab.models.shared.chain import Stored, stored


class GroupedRows(NamedTuple):
    """This holds the rows, sorted by group and padded."""

    rows: int
    groups: int
    X: Floats  # It is (coef, row).
    offset: Floats
    y: Floats
    first_row: Ints  # This has each group's first row, and one past the last row.
    place: Ints  # This gives the place of each of the input's rows.


class Priors(NamedTuple):
    mean: Floats
    precision: Floats
    shape: float
    rate: float


class Parameters(NamedTuple):
    """`theta` is a batch of one vector, and the effects are batches of vectors of length one."""

    theta: Floats
    beta: Floats
    gamma: Floats
    sds: Floats


def tabulate(data: CountData, priors: Values) -> tuple[GroupedRows, Priors]:
    design = data.design
    assert design.group is not None
    order = np.argsort(design.group, kind="stable")
    first_row = np.append(0, np.cumsum(np.bincount(design.group)))
    columns = pad(design.X[order].T), pad(design.offset[order]), pad(data.y[order])
    table = GroupedRows(design.rows, len(design.groups), *columns, first_row, np.argsort(order))
    normal = pad(priors["a"][:, None]), pad(np.linalg.inv(priors["R"])[..., None])
    return table, Priors(*normal, priors["precision_shape"], priors["precision_rate"])


def new_parameters(table: GroupedRows, width: int, place: Ints) -> tuple[Parameters, dict[str, Stored]]:
    """Allocate the parameters, and say where each is stored.

    gamma holds `width` values, and `place` finds each of the input's rows among them.
    """
    theta, beta = zeros((len(table.X), WIDTH)), zeros((1, padded(table.groups)))
    now = Parameters(theta, beta, zeros((1, width)), zeros(2))
    return now, {
        "theta": stored(now.theta, lambda array: array[:, 0]),
        "sigma1": stored(now.sds, lambda array: array[0]),
        "sigma2": stored(now.sds, lambda array: array[1]),
        "beta": stored(now.beta, lambda array: array[0, : table.groups]),
        "gamma": Stored(now.gamma[0], place),
    }


@kernel
def add_theta_prior(priors: Priors, theta: Floats, gradient: Floats) -> float:
    """Return the log prior, and add its gradient."""
    log_prior = 0.0
    for row in range(len(theta)):
        score = 0.0
        for column in range(len(theta)):
            score -= priors.precision[row, column, 0] * (theta[column, 0] - priors.mean[column, 0])
        gradient[row, 0] += score
        log_prior += score * (theta[row, 0] - priors.mean[row, 0]) / 2
    return log_prior


@kernel
def add_products(X: Floats, score: Floats, weight: Floats, gradient: Floats, information: Floats) -> None:
    """Add X score and X diag(weight) X'. All padding must be finite, and that of X 0."""
    x, scores, weights = lanes(X), lanes(score), lanes(weight)
    for row in range(len(x)):
        partial = repeat(0.0)
        for block in range(len(scores)):
            partial += x[row, block] * scores[block]
        gradient[row, 0] += lane_sum(partial)
        for column in range(row + 1):
            partial = repeat(0.0)
            for block in range(len(scores)):
                partial += x[row, block] * x[column, block] * weights[block]
            information[row, column, 0] += lane_sum(partial)
