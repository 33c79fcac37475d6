"""The two Gibbs steps of a normal hierarchy: the parents' coefficients, and their covariances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import matrices
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lanes, pad, padded, zeros
from countlab.kernels.level import Level, factorise, spread, sum_by_parent, unstandardise
from countlab.kernels.metropolis import draw_normals


class Covariance(NamedTuple):
    """The covariance of a level's units within each parent, as (coef, coef, parent) arrays."""

    covariance: Floats
    precision: Floats
    root: Floats  # of the precision
    prior_scale: Floats
    prior_dof: float
    children: Floats
    zero: Floats
    by_unit: Floats  # scratch space of (coef, coef, unit)


def new_covariance(level: Level, scale: Floats, dof: float) -> Covariance:
    shape = (*scale.shape, padded(level.links.parents))
    children = pad(np.bincount(level.links.parent).astype(float))
    covariance, precision, root, zero = zeros((4, *shape))
    return Covariance(
        covariance, precision, root, zero + scale[..., None], dof, children, zero, zeros(level.root.shape)
    )


@kernel
def update_parents(level: Level, sigma: Covariance, upper: Level, rng: Generator) -> None:
    """Draw the coefficients of `upper` given those of its children in `level`."""
    sum_by_parent(level.links, level.coefs, upper.scratch)
    matrices.multiply_add(sigma.precision, upper.scratch, 1.0, sigma.zero[0], upper.linear)
    information, precision, children = lanes(upper.information), lanes(sigma.precision), lanes(sigma.children)
    for row in range(len(information)):
        for column in range(len(information)):
            for block in range(len(children)):
                information[row, column, block] = children[block] * precision[row, column, block]
    factorise(upper)
    draw_normals(upper.standard, upper.units, rng)
    unstandardise(upper, upper.standard, upper.coefs)
    spread(level.links, upper.coefs, level.mean)


@kernel
def update_covariance(level: Level, sigma: Covariance, rng: Generator) -> None:
    """Draw each parent's precision from its Wishart conditional, by Bartlett's decomposition."""
    size = len(level.coefs)
    matrices.add_scaled(level.coefs, -1.0, level.mean, level.scratch)
    matrices.clear(sigma.by_unit)
    matrices.add_outer_product(level.scratch, sigma.by_unit)
    for row in range(size):
        sum_by_parent(level.links, sigma.by_unit[row], sigma.precision[row])
    matrices.cholesky_of_sum(sigma.precision, sigma.prior_scale, sigma.root)

    bartlett = sigma.covariance  # free until `publish`
    matrices.clear(bartlett)
    matrices.clear(sigma.precision)
    for column in range(size):
        for parent in range(level.links.parents):
            dof = sigma.prior_dof + sigma.children[parent] - column
            bartlett[column, column, parent] = math.sqrt(2 * rng.standard_gamma(dof / 2))
            for row in range(column + 1, size):
                bartlett[column, row, parent] = rng.standard_normal()
        matrices.solve_transposed_root(sigma.root, bartlett[column])
        matrices.add_outer_product(bartlett[column], sigma.precision)
    publish(level, sigma)


@kernel
def spread_precision(level: Level, sigma: Covariance) -> None:
    for row in range(len(sigma.precision)):
        spread(level.links, sigma.precision[row], level.precision[row])


@kernel
def publish(level: Level, sigma: Covariance) -> None:
    """Bring all that depends on the precision up to date."""
    spread_precision(level, sigma)
    matrices.cholesky_of_sum(sigma.precision, sigma.zero, sigma.root)
    matrices.invert(sigma.root, sigma.covariance)


@kernel
def update_above(level: Level, sigma: Covariance, upper: Level, rng: Generator) -> None:
    """Both Gibbs steps for what a level's units are drawn from."""
    update_parents(level, sigma, upper, rng)
    update_covariance(level, sigma, rng)
