"""The tuned sampler's moves of beta, theta and sigma1, with what lies below each integrated out.

The integrals use the rows' quadratics. They shape proposals only: each move is then accepted on
the exact density, with the lower effects carried along at their standardised values.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels import level, matrices, metropolis
from countlab.kernels.elementary import log
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lane_sum, lanes, repeat
from countlab.kernels.level import Level
from countlab.models.poisson_glmm.carried import Carried, Drift, RowEffects, carry, log_sd_prior
from countlab.models.poisson_glmm.state import (
    Parameters,
    Priors,
    Table,
    add_group_effects,
    add_products,
    fill_fixed,
    sum_by_group,
)


class Integrated(NamedTuple):
    """What is left of the quadratics once gamma is integrated out, around the present X theta + offset."""

    slope: Floats  # by row
    weight: Floats
    scratch: Floats
    ties: Floats  # (coef, group): the information that theta and each beta share
    group_slope: Floats
    group_weight: Floats
    theta: Floats  # batches of one
    gradient: Floats
    root: Floats


class State(NamedTuple):
    table: Table
    priors: Priors
    now: Parameters
    rows: RowEffects
    here: Carried
    there: Carried
    drift: Drift
    groups: Level
    left: Integrated
    widths: Floats  # of the slices for log(sigma1) and log(sigma2)
    reach: Floats  # an angle: pi / 2 forgets the present theta
    sums: Floats  # of each row's log rate and rate in warm-up, and empty afterwards


@kernel
def _set_precision(groups: Level, sigma1: float) -> None:
    precision = lanes(groups.precision)
    for block in range(precision.shape[2]):
        precision[0, 0, block] = repeat(sigma1**-2)


@kernel
def integrate_gamma(state: State) -> None:
    rows, left, groups = state.rows, state.left, state.groups
    linear, weight, sd, fixed = lanes(rows.linear), lanes(rows.weight), lanes(rows.sd), lanes(state.now.fixed)
    left_slope, left_weight, precision = lanes(left.slope), lanes(left.weight), state.now.sds[1] ** -2
    for block in range(len(sd)):
        passed = precision * sd[block] * sd[block]
        left_weight[block] = passed * weight[block]
        left_slope[block] = passed * (linear[block] - weight[block] * fixed[block])
    sum_by_group(state.table.first_row, left.slope, groups.linear[0])
    sum_by_group(state.table.first_row, left.weight, groups.information[0, 0])
    _set_precision(groups, state.now.sds[0])


@kernel
def redraw_beta(state: State, rng: Generator) -> float:
    first_row, groups, here, there = state.table.first_row, state.groups, state.here, state.there
    level.propose_standard(groups, metropolis.choose_walk(rng), rng)
    level.unstandardise(groups, groups.proposal, groups.proposal)
    level.add_prior_change(groups)
    add_group_effects(first_row, groups.proposal, state.now.fixed, there.base)
    carry(state.rows, state.rows.standard, state.now.sds[1] ** -2, there)
    for group in range(groups.units):
        change = 0.0
        for row in range(first_row[group], first_row[group + 1]):
            change += there.terms[row] - here.terms[row]
        groups.log_ratio[group] += change
    share = level.accept_units(groups, rng)
    add_group_effects(first_row, groups.coefs, state.now.fixed, here.base)
    carry(state.rows, state.rows.standard, state.now.sds[1] ** -2, here)
    return share


@kernel
def _sigma1_density(log_sd: float, context: tuple[Floats, Floats, Priors]) -> float:
    linear, information, variance = lanes(context[0]), lanes(context[1]), math.exp(2 * log_sd)
    partial = repeat(0.0)
    for block in range(len(linear)):
        widening = 1.0 + variance * information[block]
        partial += variance * linear[block] * linear[block] / widening - log(widening)
    return lane_sum(partial) / 2 + log_sd_prior(log_sd, context[2])


@kernel
def _step_theta(
    table: Table, priors: Priors, groups: Level, left: Integrated, reach: float, rng: Generator
) -> None:
    """Move `left.theta` within its normal conditional, and the groups' quadratics with it."""
    size, step = len(left.theta), left.gradient
    X, weight, product = lanes(table.X), lanes(left.weight), lanes(left.scratch)
    for coef in range(size):
        for block in range(len(weight)):
            product[block] = X[coef, block] * weight[block]
        sum_by_group(table.first_row, left.scratch, left.ties[coef])
    linear, information, precision = lanes(groups.linear), lanes(groups.information), lanes(groups.precision)
    group_slope, group_weight, ties = lanes(left.group_slope), lanes(left.group_weight), lanes(left.ties)
    for block in range(len(group_slope)):
        group_weight[block] = -1.0 / (information[0, 0, block] + precision[0, 0, block])
        group_slope[block] = group_weight[block] * linear[0, block]

    matrices.clear(left.root)
    for row in range(size):
        step[row, 0] = 0.0
        for column in range(size):
            step[row, 0] -= priors.precision[row, column, 0] * (
                left.theta[column, 0] - priors.mean[column, 0]
            )
    add_products(table.X, left.slope, left.weight, step, left.root)
    add_products(left.ties, left.group_slope, left.group_weight, step, left.root)
    matrices.cholesky_of_sum(left.root, priors.precision, left.root)
    matrices.solve_root(left.root, step)
    pull, fresh = 1 - math.cos(reach), math.sin(reach)
    for row in range(size):
        step[row, 0] = pull * step[row, 0] + fresh * rng.standard_normal()
    matrices.solve_transposed_root(left.root, step)
    for coef in range(size):
        left.theta[coef, 0] += step[coef, 0]
        for block in range(len(group_slope)):
            linear[0, block] -= ties[coef, block] * step[coef, 0]


@kernel
def _quadratic_change(left: Integrated, fixed: Floats, old: Floats, new: Floats) -> float:
    slope, weight, centre, a, b = lanes(left.slope), lanes(left.weight), lanes(fixed), lanes(old), lanes(new)
    partial = repeat(0.0)
    for block in range(len(slope)):
        partial += (b[block] - a[block]) * (
            slope[block] - weight[block] * (0.5 * (a[block] + b[block]) - centre[block])
        )
    return lane_sum(partial)


@kernel
def move_population(state: State, rng: Generator) -> bool:
    """Move theta and sigma1 by steps that are reversible for the quadratics, and correct for those."""
    table, now, groups, left, here, there = (
        state.table,
        state.now,
        state.groups,
        state.left,
        state.here,
        state.there,
    )
    level.standardise(groups)
    matrices.copy(now.theta, left.theta)
    sigma1, reach = now.sds[0], metropolis.vary_reach(state.reach[0], rng)
    width = state.widths[0] * min(1.0, reach)
    for turn in range(3):  # the same from either end, which keeps the whole reversible
        if turn == 1:
            _step_theta(table, state.priors, groups, left, reach, rng)
        else:
            context = groups.linear[0], groups.information[0, 0], state.priors
            sigma1 = math.exp(metropolis.slice_step(_sigma1_density, context, math.log(sigma1), width, rng))
            _set_precision(groups, sigma1)
    level.factorise(groups)
    level.unstandardise(groups, groups.standard, groups.proposal)

    fill_fixed(table, left.theta, left.scratch)
    add_group_effects(table.first_row, groups.proposal, left.scratch, there.base)
    carry(state.rows, state.rows.standard, now.sds[1] ** -2, there)
    change = level.total(there.terms, table.rows) - level.total(here.terms, table.rows)
    accepted = metropolis.accepts(change - _quadratic_change(left, now.fixed, here.base, there.base), rng)
    if accepted:
        now.sds[0] = sigma1
        matrices.copy(left.theta, now.theta)
        matrices.copy(groups.proposal, now.beta)
        matrices.copy(there.gamma, now.gamma)
        for source, target in ((left.scratch, now.fixed), (there.base, here.base), (there.terms, here.terms)):
            matrices.copy_values(source, target)
    return accepted
