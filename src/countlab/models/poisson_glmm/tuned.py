"""Proposals from a quadratic for each row, with the effects integrated out of every move above them."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.elementary import exp
from countlab.kernels.jit import entry, kernel
from countlab.kernels.lanes import WIDTH, lanes, padded, zeros
from countlab.kernels.level import new_level
from countlab.models.interface import Chain, Sampler
from countlab.models.poisson_glmm.approximation import Approximation, approximate, quadratics
from countlab.models.poisson_glmm.carried import Carried, Drift, RowEffects, redraw_gamma, slice_sigma2
from countlab.models.poisson_glmm.collapsed import (
    Integrated,
    State,
    integrate_gamma,
    move_population,
    redraw_beta,
)
from countlab.models.poisson_glmm.state import Priors, Table, new_parameters, tabulate
from countlab.models.shared import tuning
from countlab.models.shared.chain import Block, CompiledChain, run_sweeps

_SLICE_SDS = 8.0


@kernel
def _add_to_sums(here: Carried, sums: Floats) -> None:
    base, gamma, out = lanes(here.base), lanes(here.gamma), lanes(sums)
    for block in range(out.shape[1]):
        log_rate = base[block] + gamma[0, block]
        out[0, block] += log_rate
        out[1, block] += exp(log_rate)


@kernel
def sweep(state: State, accepted: Floats, rng: Generator) -> None:
    rows, sds = state.rows, state.now.sds
    accepted[0] += redraw_gamma(rows, sds[1], state.here, state.there, rng)
    slice_sigma2(rows, state.here, state.drift, state.now, state.priors, state.widths[1], rng)
    integrate_gamma(state)
    accepted[1] += redraw_beta(state, rng)
    accepted[2] += move_population(state, rng)
    _add_to_sums(state.here, state.sums)


@entry
def advance(state: State, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


class _TunedChain(CompiledChain):
    """Warm-up refits the quadratics, and tunes the slices, theta's reach and the sweeps a draw."""

    moves = ("gamma", "beta", "population")

    def __init__(self, table: Table, priors: Priors, approximation: Approximation, rng: Generator):
        now, parameters = new_parameters(table)
        size, n, groups = len(table.X), padded(table.rows), padded(table.groups)
        theta_scratch = zeros((size, WIDTH)), zeros((size, WIDTH)), zeros((size, size, WIDTH))
        there = Carried(zeros(n), zeros((1, n)), zeros(n))
        state = State(
            table,
            priors,
            now,
            RowEffects(table.rows, table.y, *zeros((3, n)), *zeros((2, 1, n)), *zeros((2, n))),
            Carried(zeros(n), now.gamma, zeros(n)),
            there,
            Drift(np.zeros(size), zeros(n), there.base),
            new_level(np.zeros(table.groups, dtype=np.int64), 1, 1)._replace(coefs=now.beta),
            Integrated(
                zeros(n),
                zeros(n),
                zeros(n),
                zeros((size, groups)),
                zeros(groups),
                zeros(groups),
                *theta_scratch,
            ),
            widths=np.full(2, 3.0),
            reach=np.full(1, np.pi / 2),
            sums=zeros((2, n)),
        )
        super().__init__(advance, state, parameters, rng)
        state.rows.linear[: table.rows], state.rows.weight[: table.rows] = (
            approximation.linear,
            approximation.weight,
        )
        self.place(approximation.draw_start(rng))
        self.remember("theta", "sigma1", "sigma2")

    def settle(self) -> None:
        table, now, rows, here = self.state.table, self.state.now, self.state.rows, self.state.here
        gamma, precision = now.gamma[0], now.sds[1] ** -2
        now.fixed[:] = now.theta[:, 0] @ table.X + table.offset
        here.base[: table.rows] = now.fixed[: table.rows] + np.repeat(
            self.value("beta"), np.diff(table.first_row)
        )
        rows.sd[:] = 1 / np.sqrt(rows.weight + precision)
        rows.tails[:] = tuning.tails(rows.sd, 1)
        left = np.add.reduceat(precision * rows.weight * rows.sd**2, table.first_row[:-1])
        self.state.groups.tails[: table.groups] = tuning.tails((left + now.sds[0] ** -2) ** -0.5, 1)
        rows.standard[0] = gamma / rows.sd - rows.sd * (rows.linear - rows.weight * here.base)
        with np.errstate(over="ignore"):
            here.terms[:] = (
                table.y * (here.base + gamma) - np.exp(here.base + gamma) - precision / 2 * gamma**2
            )

    def _fit_drift(self) -> None:
        """A row's mean rate stays put if its log rate falls by half the growth, times `passed` squared."""
        table, rows, drift = self.state.table, self.state.rows, self.state.drift
        passed = np.square(rows.sd / self.state.now.sds[1])
        weighted = table.X * (rows.weight * passed)
        information = weighted @ table.X.T + self.state.priors.precision[..., 0]
        drift.theta[:] = np.linalg.solve(information, weighted @ passed**2 / -2)
        drift.by_row[:] = drift.theta @ table.X

    def adapt(self, draws: int, last: bool) -> None:
        recent, state, n = self.recall(draws, last), self.state, self.state.table.rows
        acceptance = recent.pop("acceptance")
        if draws >= 10:
            state.reach[0] = tuning.rescale_reach(state.reach[0], acceptance[:, -1].mean())
            log_rate, rate = state.sums[:, :n] / (draws * self.sweeps_per_step)
            if np.isfinite(rate).all():
                state.rows.linear[:n], state.rows.weight[:n] = quadratics(state.table.y[:n], log_rate, rate)
                self.settle()
                self._fit_drift()
        if draws >= tuning.LEAST_DRAWS:
            spread = np.log([recent["sigma1"], recent["sigma2"]]).std(axis=1)
            state.widths[:] = np.maximum(_SLICE_SDS * spread, state.widths / 50)
            self.sweeps_per_step = tuning.sweeps_per_step(self.sweeps_per_step, recent.values())
        state.sums[...] = 0
        if last:
            self.state = state._replace(sums=zeros((2, 0)))


def prepare(data: CountData, given: Values) -> Callable[[Generator], Chain]:
    table, priors = tabulate(data, given)
    approximation = approximate(table, priors)
    return lambda rng: _TunedChain(table, priors, approximation, rng)


SAMPLER = Sampler(prepare, warmup=250, description="Laplace-type proposals with the effects integrated out")
