"""The two Gibbs steps of a normal hierarchy draw the parents' coefficients and their covariances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import matrices
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lanes, pad, padded, zeros
from countlab.models.hierarchy.tier import Tier, factorise, repeat_for_units, sum_by_parent, unstandardise
from countlab.models.shared.metropolis import draw_normals


class Covariance(NamedTuple):
    """This holds the covariance of a tier's units within each parent, as (coef, coef, parent) arrays."""

    covariance: Floats
    precision: Floats
    cholesky: Floats  # This is the factor of the precision.
    prior_scale: Floats
    prior_dof: float
    children: Floats  # This counts each parent's units.
    zero: Floats
    by_unit: Floats  # This is workspace of (coef, coef, unit).


def new_covariance(tier: Tier, scale: Floats, dof: float) -> Covariance:
    shape = (*scale.shape, padded(tier.links.parents))
    children = pad(np.bincount(tier.links.parent).astype(float))
    covariance, precision, cholesky, zero = zeros((4, *shape))
    return Covariance(
        covariance=covariance,
        precision=precision,
        cholesky=cholesky,
        prior_scale=zero + scale[..., None],
        prior_dof=dof,
        children=children,
        zero=zero,
        by_unit=zeros(tier.cholesky.shape),
    )


@kernel
def update_parents(tier: Tier, sigma: Covariance, upper: Tier, rng: Generator) -> None:
    """Draw the coefficients of `upper` given those of its children in `tier`."""
    sum_by_parent(tier.links, tier.coefs, upper.scratch)
    matrices.multiply_add(sigma.precision, upper.scratch, 1.0, sigma.zero[0], upper.linear)
    information, precision, children = lanes(upper.information), lanes(sigma.precision), lanes(sigma.children)
    for row in range(len(information)):
        for column in range(len(information)):
            for block in range(len(children)):
                information[row, column, block] = children[block] * precision[row, column, block]
    factorise(upper)
    draw_normals(upper.standard, upper.units, rng)
    unstandardise(upper, upper.standard, upper.coefs)
    repeat_for_units(tier.links, upper.coefs, tier.mean)


@kernel
def update_covariance(tier: Tier, sigma: Covariance, rng: Generator) -> None:
    """Draw each parent's precision from its Wishart conditional, by Bartlett's decomposition."""
    size = len(tier.coefs)
    matrices.add_scaled(tier.coefs, -1.0, tier.mean, tier.scratch)
    matrices.clear(sigma.by_unit)
    matrices.add_outer_product(tier.scratch, sigma.by_unit)
    for row in range(size):
        sum_by_parent(tier.links, sigma.by_unit[row], sigma.precision[row])
    matrices.cholesky_of_sum(sigma.precision, sigma.prior_scale, sigma.cholesky)

    bartlett = sigma.covariance  # This serves as workspace until `refresh_covariance` fills it.
    matrices.clear(bartlett)
    matrices.clear(sigma.precision)
    for column in range(size):
        for parent in range(tier.links.parents):
            dof = sigma.prior_dof + sigma.children[parent] - column
            bartlett[column, column, parent] = math.sqrt(2 * rng.standard_gamma(dof / 2))
            for row in range(column + 1, size):
                bartlett[column, row, parent] = rng.standard_normal()
        matrices.solve_lower_transposed(sigma.cholesky, bartlett[column])
        matrices.add_outer_product(bartlett[column], sigma.precision)
    refresh_covariance(tier, sigma)


@kernel
def repeat_precision(tier: Tier, sigma: Covariance) -> None:
    """Give each unit its parent's precision."""
    for row in range(len(sigma.precision)):
        repeat_for_units(tier.links, sigma.precision[row], tier.precision[row])


@kernel
def refresh_covariance(tier: Tier, sigma: Covariance) -> None:
    """Bring all that depends on the precision up to date."""
    repeat_precision(tier, sigma)
    matrices.cholesky_of_sum(sigma.precision, sigma.zero, sigma.cholesky)
    matrices.invert(sigma.cholesky, sigma.covariance)


@kernel
def update_above(tier: Tier, sigma: Covariance, upper: Tier, rng: Generator) -> None:
    """Take both Gibbs steps for the mean and the covariance that a tier's units are drawn from."""
    update_parents(tier, sigma, upper, rng)
    update_covariance(tier, sigma, rng)
