"""The collapsed move updates the population mean, the covariance and every group's coefficients jointly.

Gibbs steps crawl when groups hold little data. This move changes the mean and the covariance as if
the groups' quadratics were their likelihoods, with the groups integrated out, and carries each
group along at its standardised values. Those steps are reversible for that approximate posterior,
so the exact acceptance ratio is the change in the likelihood less the change in the quadratics.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import matrices
from countlab.kernels.elementary import log
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import WIDTH, lanes, repeat, zeros
from countlab.kernels.matrices import total
from countlab.models.hierarchy.conjugate import Covariance, refresh_covariance, repeat_precision
from countlab.models.hierarchy.tier import (
    Tier,
    factorise,
    integrate_out,
    repeat_for_units,
    standardise,
    unstandardise,
)
from countlab.models.shared.metropolis import accepts, vary_angle

# This suits one dimension. On a normal target, leapfrog steps must shrink as the dimension's fourth root.
_FIRST_STEP_SIZE = 1.1
_ACCEPTED, _TRIED = range(2)  # These index `Collapsed.trajectories`.


class Collapsed(NamedTuple):
    """This holds the collapsed move's tuning and workspace.

    `position` is the lower triangle of the precision's Cholesky factor, row by row, with its diagonal logged.
    """

    angle: Floats  # An angle of pi / 2 forgets the present point, and 0 turns the move off.
    step_size: Floats  # No leapfrog step is longer than this.
    trajectories: Floats  # This counts those accepted and those tried.
    shape: Floats  # This matrix takes a standard normal momentum to a velocity.
    position: Floats
    momentum: Floats
    gradient: Floats
    cholesky: Floats
    saved_mean: Floats
    saved_precision: Floats


def new_collapsed(size: int) -> Collapsed:
    dimension = size * (size + 1) // 2
    return Collapsed(
        angle=np.zeros(1),
        step_size=np.full(1, _FIRST_STEP_SIZE * dimension**-0.25),
        trajectories=np.zeros(2),
        shape=np.eye(dimension),
        position=np.zeros(dimension),
        momentum=np.zeros(dimension),
        gradient=np.zeros(dimension),
        cholesky=np.zeros((size, size)),
        saved_mean=zeros((size, WIDTH)),
        saved_precision=zeros((size, size, WIDTH)),
    )


@kernel
def propose_population(
    groups: Tier, sigma: Covariance, population: Tier, move: Collapsed, rng: Generator
) -> None:
    """Change the mean and the precision in place, and put the groups' new values in `proposal`."""
    matrices.copy(population.coefs, move.saved_mean)
    for row in range(len(move.cholesky)):
        matrices.copy(sigma.precision[row], move.saved_precision[row])
    standardise(groups)
    angle = vary_angle(move.angle[0], rng)
    precision_turn = rng.random() < 0.5  # A random order keeps the pair of steps reversible.
    for turn in range(2):
        if turn == precision_turn:
            _move_precision(groups, sigma, move, angle, rng)
        else:
            _move_mean(groups, population, angle, rng)
    unstandardise(groups, groups.standard, groups.proposal)


@kernel
def conclude_population(
    groups: Tier, sigma: Covariance, population: Tier, move: Collapsed, accepted: bool
) -> None:
    """Keep what `propose_population` changed if it was accepted, and undo it otherwise."""
    if accepted:
        matrices.copy(groups.proposal, groups.coefs)
        refresh_covariance(groups, sigma)
    else:
        matrices.copy(move.saved_mean, population.coefs)
        repeat_for_units(groups.links, population.coefs, groups.mean)
        _restore_precision(groups, sigma, move)


@kernel
def _restore_precision(groups: Tier, sigma: Covariance, move: Collapsed) -> None:
    for row in range(len(move.cholesky)):
        matrices.copy(move.saved_precision[row], sigma.precision[row])
    repeat_precision(groups, sigma)


@kernel
def _move_mean(groups: Tier, population: Tier, angle: float, rng: Generator) -> None:
    """Take a Crank-Nicolson step of the population mean, with the groups integrated out."""
    integrate_out(groups, population)
    standardise(population)
    kept, fresh = math.cos(angle), math.sin(angle)
    for row in range(len(population.standard)):
        population.standard[row, 0] = kept * population.standard[row, 0] + fresh * rng.standard_normal()
    unstandardise(population, population.standard, population.coefs)
    repeat_for_units(groups.links, population.coefs, groups.mean)


@kernel
def _move_precision(groups: Tier, sigma: Covariance, move: Collapsed, angle: float, rng: Generator) -> None:
    """Run one Hamiltonian trajectory, and leave the groups factorised at the precision that it ends on."""
    position, momentum = move.position, move.momentum
    dimension = len(position)
    index = 0
    for row in range(len(move.cholesky)):
        for column in range(row + 1):
            value = sigma.cholesky[row, column, 0]
            position[index] = math.log(value) if row == column else value
            momentum[index] = rng.standard_normal()
            index += 1

    leapfrogs = math.ceil(angle / move.step_size[0])
    step_size = angle / leapfrogs
    log_ratio = 0.0
    for done in range(leapfrogs + 1):
        at_end = done == 0 or done == leapfrogs
        log_density = _evaluate(groups, sigma, move, at_end)
        squares_before = squares_after = 0.0
        for k in range(dimension):
            squares_before += momentum[k] ** 2
            for j in range(dimension):
                momentum[k] += (step_size / 2 if at_end else step_size) * move.shape[j, k] * move.gradient[j]
            squares_after += momentum[k] ** 2
        if done == leapfrogs:
            log_ratio += log_density - squares_after / 2
            break
        if done == 0:
            log_ratio -= log_density - squares_before / 2
        for j in range(dimension):
            for k in range(dimension):
                position[j] += step_size * move.shape[j, k] * momentum[k]

    move.trajectories[_TRIED] += 1
    if accepts(log_ratio, rng):
        move.trajectories[_ACCEPTED] += 1
    else:
        _restore_precision(groups, sigma, move)
        factorise(groups)


@kernel
def _evaluate(groups: Tier, sigma: Covariance, move: Collapsed, with_density: bool) -> float:
    """Set the precision and the gradient from `position`, and return the log density if asked."""
    size, cholesky = len(move.cholesky), move.cholesky
    _set_precision(sigma.precision, cholesky, move.position)
    repeat_precision(groups, sigma)
    factorise(groups)
    deviation = groups.scratch
    matrices.multiply_add(groups.information, groups.mean, -1.0, groups.linear, deviation)
    matrices.solve_lower(groups.cholesky, deviation)
    log_density = (
        _log_marginal(groups.cholesky, deviation, groups.log_ratio, groups.units) if with_density else 0.0
    )
    matrices.solve_lower_transposed(groups.cholesky, deviation)
    matrices.invert(groups.cholesky, sigma.by_unit)
    matrices.add_outer_product(deviation, sigma.by_unit)

    # By Fisher's identity, the gradient is that of a Wishart whose scale has the expected squares.
    for index in range(len(move.gradient)):
        move.gradient[index] = 0.0
    for row in range(size):
        first = row * (row + 1) // 2
        for k in range(size):
            scale = sigma.prior_scale[row, k, 0]
            log_density -= scale * sigma.precision[row, k, 0] / 2
            scale += total(sigma.by_unit[row, k], groups.units)
            for column in range(min(row, k) + 1):
                move.gradient[first + column] -= scale * cholesky[k, column]
        dof = sigma.prior_dof + groups.units - row
        log_density += dof * move.position[first + row]
        move.gradient[first + row] = dof + move.gradient[first + row] * cholesky[row, row]
    return log_density


@kernel
def _set_precision(precision: Floats, cholesky: Floats, position: Floats) -> None:
    """Fill the Cholesky factor and the precision that `position` stands for."""
    index = 0
    for row in range(len(cholesky)):
        for column in range(row + 1):
            cholesky[row, column] = math.exp(position[index]) if row == column else position[index]
            index += 1
            product = 0.0
            for k in range(column + 1):
                product += cholesky[row, k] * cholesky[column, k]
            precision[row, column, 0] = precision[column, row, 0] = product


@kernel
def _log_marginal(cholesky: Floats, half_solved: Floats, by_unit: Floats, units: int) -> float:
    """Return the groups' terms of the log marginal likelihood that their quadratics give."""
    factor, solved, out = lanes(cholesky), lanes(half_solved), lanes(by_unit)
    for block in range(len(out)):
        square, determinant = repeat(0.0), repeat(1.0)
        for row in range(len(solved)):
            square += solved[row, block] * solved[row, block]
            determinant *= factor[row, row, block]
        out[block] = 0.5 * square - log(determinant)
    return total(by_unit, units)
