"""Gamerman's Bayesian IWLS takes Metropolis steps that propose one Newton step from the present point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels import matrices
from countlab.kernels.elementary import exp, log
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import WIDTH, Lanes, lanes, pad, padded, sqrt, zeros
from countlab.kernels.matrices import total
from countlab.models.interface import Chain
from countlab.models.poisson_glmm.approximation import approximate
from countlab.models.poisson_glmm.passes import add_group_effects, fill_fixed, sum_by_group
from countlab.models.poisson_glmm.state import (
    GroupedRows,
    Parameters,
    Priors,
    add_products,
    add_theta_prior,
    new_parameters,
    tabulate,
)
from countlab.models.shared import metropolis
from countlab.models.shared.chain import CompiledChain

# These are the rows of the workspace of `_update_effects`.
_MEAN_IN_PROPOSAL, _MEAN_IN_RATIO, _PROPOSAL, _LOG_RATIO = range(4)


class Rules(NamedTuple):
    """These settings hold the ways in which the notebook and the corrected scheme differ."""

    hastings_weight: float
    prior_weight: float  # This weighs theta's log prior in the acceptance ratio.
    walk_share: float  # This share of proposals take no Newton step, since IWLS sticks away from the mode.


class Newton(NamedTuple):
    """This holds a value of theta and the proposal made from it, as batches of one."""

    theta: Floats
    newton: Floats
    cholesky: Floats


class IwlsState(NamedTuple):
    table: GroupedRows
    priors: Priors
    now: Parameters
    rules: Rules
    group_totals: Floats
    fixed: Floats  # This is X theta + offset.
    fixed_at_start: Floats
    here: Newton
    there: Newton
    by_row: Floats  # This and `by_group` are workspaces of four rows.
    by_group: Floats


@kernel
def _expand(table: GroupedRows, priors: Priors, prior_weight: float, at: Newton, by_row: Floats) -> float:
    """Fill the Newton step from `at.theta`, and return its log conditional. `by_row[0]` has the effects."""
    effects, rate, score, terms = lanes(by_row[0]), lanes(by_row[1]), lanes(by_row[2]), lanes(by_row[3])
    y = lanes(table.y)
    fill_fixed(table, at.theta, by_row[1])
    for block in range(len(y)):
        log_rate = rate[block] + effects[block]
        rate[block] = exp(log_rate)
        score[block] = y[block] - rate[block]
        terms[block] = y[block] * log_rate - rate[block]
    matrices.clear(at.newton)
    log_prior = add_theta_prior(priors, at.theta, at.newton)
    matrices.clear(at.cholesky)
    add_products(table.X, by_row[2], by_row[1], at.newton, at.cholesky)
    matrices.cholesky_of_sum(at.cholesky, priors.precision, at.cholesky)
    matrices.solve(at.cholesky, at.newton)
    return total(by_row[3], table.rows) + prior_weight * log_prior


@kernel
def _log_proposal(origin: Newton, newton_weight: float, theta: Floats) -> float:
    """Return the log density of proposing `theta` from `origin`, up to a constant."""
    result = 0.0
    for column in range(len(theta)):
        standard = 0.0
        for row in range(column, len(theta)):
            standard += origin.cholesky[row, column, 0] * (
                theta[row, 0] - origin.theta[row, 0] - newton_weight * origin.newton[row, 0]
            )
        result += math.log(origin.cholesky[column, column, 0]) - standard**2 / 2
    return result


@inlined
def _draw_newton_weight(rules: Rules, rng: Generator) -> float:
    """Return 1 for a proposal that takes the Newton step, or 0 for a random walk."""
    return 0.0 if rng.random() < rules.walk_share else 1.0


@kernel
def update_theta(state: IwlsState, rng: Generator) -> bool:
    """Take a Metropolis-Hastings step for theta, and return whether it was accepted."""
    table, now, here, there, rules = state.table, state.now, state.here, state.there, state.rules
    add_group_effects(table.first_row, now.beta, now.gamma[0], state.by_row[0])
    log_ratio = -_expand(table, state.priors, rules.prior_weight, here, state.by_row)
    newton_weight = _draw_newton_weight(rules, rng)
    metropolis.draw_normals(there.theta, 1, rng)
    matrices.solve_lower_transposed(here.cholesky, there.theta)
    for row in range(len(now.theta)):
        there.theta[row, 0] += now.theta[row, 0] + newton_weight * here.newton[row, 0]
    log_ratio += _expand(table, state.priors, rules.prior_weight, there, state.by_row)
    hastings = _log_proposal(there, newton_weight, now.theta) - _log_proposal(
        here, newton_weight, there.theta
    )
    accepted = metropolis.accepts(log_ratio + rules.hastings_weight * hastings, rng)
    if accepted:
        matrices.copy(there.theta, now.theta)
    fill_fixed(table, now.theta, state.fixed)
    return accepted


@inlined
def _newton(effect: Lanes, count: Lanes, mean: Lanes, precision: float) -> tuple[Lanes, Lanes]:
    """Return the Newton step and the curvature of an effect whose Poisson count has this mean."""
    return (count - mean - precision * effect) / (mean + precision), mean + precision


@kernel
def _update_effects(
    effects: Floats, counts: Floats, scratch: Floats, units: int, sd: float, rules: Rules, rng: Generator
) -> float:
    """Take a Metropolis-Hastings step for each unit's effect, and return the share accepted.

    The first two rows of `scratch` hold each unit's mean count, were its effect 0: one for the proposals, and
    one for the acceptance ratio.
    """
    newton_weight = _draw_newton_weight(rules, rng)
    precision = sd**-2
    metropolis.draw_normals(scratch[_PROPOSAL : _PROPOSAL + 1], units, rng)
    now, count, work = lanes(effects[0]), lanes(counts), lanes(scratch)
    for block in range(len(now)):
        old, noise = now[block], work[_PROPOSAL, block]
        newton, curvature = _newton(old, count[block], work[_MEAN_IN_PROPOSAL, block] * exp(old), precision)
        new = work[_PROPOSAL, block] = old + newton_weight * newton + noise / sqrt(curvature)
        newton_back, curvature_back = _newton(
            new, count[block], work[_MEAN_IN_PROPOSAL, block] * exp(new), precision
        )
        residual = old - new - newton_weight * newton_back
        hastings = (
            log(curvature_back / curvature) - curvature_back * residual * residual + noise * noise
        ) / 2
        log_target_ratio = (count[block] - precision * (new + old) / 2) * (new - old) - work[
            _MEAN_IN_RATIO, block
        ] * (exp(new) - exp(old))
        work[_LOG_RATIO, block] = log_target_ratio + rules.hastings_weight * hastings
    share = metropolis.decide(scratch[_LOG_RATIO], units, rng)
    metropolis.take(scratch[_LOG_RATIO], scratch[_PROPOSAL], effects[0])
    matrices.clear(scratch)  # The update of theta needs finite padding.
    return share


@kernel
def update_beta(state: IwlsState, fixed_in_ratio: Floats, rng: Generator) -> float:
    """Update the groups' effects, with `fixed_in_ratio` as X theta + offset in the acceptance ratio."""
    table, now = state.table, state.now
    rate, gamma = lanes(state.by_row[0]), lanes(now.gamma[0])
    for row, fixed in enumerate((state.fixed, fixed_in_ratio)):
        for block in range(len(rate)):
            rate[block] = exp(lanes(fixed)[block] + gamma[block])
        sum_by_group(table.first_row, state.by_row[0], state.by_group[row])
    return _update_effects(
        now.beta, state.group_totals, state.by_group, table.groups, now.sds[0], state.rules, rng
    )


@kernel
def update_gamma(state: IwlsState, rng: Generator) -> float:
    """Update the rows' effects, and return the share accepted."""
    table, now = state.table, state.now
    add_group_effects(table.first_row, now.beta, state.fixed, state.by_row[0])
    rate = lanes(state.by_row)
    for block in range(rate.shape[1]):
        rate[_MEAN_IN_PROPOSAL, block] = rate[_MEAN_IN_RATIO, block] = exp(rate[0, block])
    return _update_effects(now.gamma, table.y, state.by_row, table.rows, now.sds[1], state.rules, rng)


@kernel
def sum_of_squares(effects: Floats) -> float:
    result = 0.0
    for unit in range(effects.shape[1]):
        result += effects[0, unit] ** 2
    return result


@inlined
def draw_sd(shape: float, rate: float, rng: Generator) -> float:
    """Draw an sd whose precision has this Gamma distribution."""
    return math.sqrt(rate / rng.standard_gamma(shape))


class _IwlsChain(CompiledChain):
    moves = ("theta", "beta", "gamma")

    def settle(self) -> None:
        self.state.fixed_at_start[:] = self.value("theta") @ self.state.table.X + self.state.table.offset


def starter(
    advance: Callable[..., None], rules: Rules, data: CountData, given: Values
) -> Callable[[Generator], Chain]:
    """Do the set-up that a fit's chains share, and return the function that starts one."""
    table, priors = tabulate(data, given)
    approximation, size = approximate(table, priors), len(table.X)
    group_totals = pad(np.add.reduceat(table.y, table.first_row[:-1]))

    def start(rng: Generator) -> Chain:
        now, parameters = new_parameters(table, padded(table.rows), table.place)
        here, there = (
            Newton(theta, zeros((size, WIDTH)), zeros((size, size, WIDTH)))
            for theta in (now.theta, zeros((size, WIDTH)))
        )
        fixed, fixed_at_start = zeros((2, padded(table.rows)))
        scratch = zeros((4, padded(table.rows))), zeros((4, padded(table.groups)))
        state = IwlsState(
            table, priors, now, rules, group_totals, fixed, fixed_at_start, here, there, *scratch
        )
        chain = _IwlsChain(advance, state, parameters, rng)
        chain.place(approximation.draw_start(rng))
        return chain

    return start
