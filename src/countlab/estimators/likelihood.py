"""The estimator `ml`, and `quasi`, which scales its errors."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from countlab.data import DISPERSION, ZERO, CountData, Floats, Ints
from countlab.errors import InputError
from countlab.estimators.conditional import joint_directions
from countlab.estimators.estimate import CORRELATION, REAL, SD, Directions, Estimate, TermColumns
from countlab.estimators.laplace.optimiser import FLAT
from countlab.estimators.problem import Problem
from countlab.estimators.search import Optimum, maximise, maximise_from
from countlab.kernels.jit import entry
from countlab.models.mixed.distributions import probability
from countlab.models.mixed.family import Family
from countlab.models.mixed.predictors import draw_effects

_STEP = 1e-6  # in standard errors
_NO_LOSS, _SMALL = 1e-7, 0.02  # of log likelihood, and in theta: a scale within both of 0 is 0


class MaximumLikelihood:
    def __init__(self, family: Family, data: CountData):
        self.family, self.data, self.problem = family, data, Problem(family, data)
        self._smaller: dict[tuple[int, ...], Optimum] = {}
        self.optimum = self._without([])
        if not np.isfinite(self.optimum.value):
            raise InputError("The likelihood cannot be worked out for these data. Look for extreme values.")
        self.theta, self.root, flat = _settled(self.problem, self.optimum)
        self.estimate = self._estimate(flat)

    def _estimate(self, flat: Floats) -> Estimate:
        problem, theta, count = self.problem, self.theta, len(self.root)
        axes, power = np.concatenate([np.zeros((1, len(theta))), self.root, flat]), problem.packed.power
        near = problem.population(theta + _STEP * axes)
        names, kinds, varying = _scalars(tuple((name, each[0].size) for name, each in near.items()), power)
        table = np.concatenate([near[name].reshape(len(axes), -1) for name in names], axis=1)
        widths, (edge, unbounded) = np.empty(len(kinds)), np.empty((2, len(kinds)), dtype=bool)
        moves, start = (table[1:] - table[0]) / _STEP, 0
        for name in names:
            here, start = slice(start, start + near[name][0].size), start + near[name][0].size
            if name in ("b", f"{ZERO}b"):  # which is linear in theta, and so needs no differences
                moves[:, here] = axes[1:, problem.fixed[name[:-1]]] @ problem.to_b[name[:-1]].T
        at_limit = bool(power and theta[-1] == 0)
        _judge(table, moves, count, kinds, varying, at_limit, widths, edge, unbounded)
        return Estimate(
            {name: near[name][0] for name in names},
            kinds,
            edge,
            widths,
            moves[:count],
            moves[count:],
            self.optimum.value + problem.log_constant(),
            problem.size,
            stalled=not self.optimum.converged,
        )

    def _space(self, columns: list[int]) -> Floats | None:
        """The values of theta at which these fixed coefficients are 0."""
        if not columns:
            return None
        rows = np.zeros((len(columns), self.problem.size))
        rows[:, self.problem.fixed[""]] = self.problem.to_b[""][columns]
        return (
            np.linalg.qr((rows / np.linalg.norm(rows, axis=1)[:, None]).T, "complete")[0]
            .T[len(rows) :]
            .copy()
        )

    def _without(self, columns: list[int]) -> Optimum:
        if (key := tuple(sorted(columns))) not in self._smaller:
            self._smaller[key] = maximise(self.problem, self._space(columns))
        return self._smaller[key]

    def gain(self, term: TermColumns) -> float:
        larger, smaller = self._without(term.containing), self._without(term.containing + term.own)
        return _gain(self.problem, larger, smaller) / self.estimate.scale

    def bootstrap(self, term: TermColumns, resamples: int, rng: Generator) -> Floats:
        columns, design = (term.containing, term.containing + term.own), self.data.design
        spaces, (larger, smaller) = [self._space(each) for each in columns], map(self._without, columns)
        problem, gains = Problem(self.family, self.data), np.empty(resamples)
        truth = {name: each[0] for name, each in problem.population(smaller.theta[None]).items()}
        larger = larger._replace(theta=smaller.theta)
        for k in range(resamples):
            problem.take(self.family.draw_counts(draw_effects(truth, design, rng), design, rng))
            fits = (maximise(problem, *each) for each in zip(spaces, (larger, smaller), strict=True))
            gains[k] = _gain(problem, *fits)
        return gains

    def directions(self) -> Directions:
        return joint_directions(self.problem, self.theta, self.root, self.optimum.v)


class QuasiLikelihood(MaximumLikelihood):
    def __init__(self, family: Family, data: CountData):
        super().__init__(family, data)
        design, found = data.design, self.estimate
        if design.rows <= len(design.coefs):
            raise InputError("The estimator 'quasi' needs more rows than coefficients.")
        linear = design.X @ found.values["b"] + design.offset
        if design.trials is None:
            mean = variance = np.exp(linear)
        else:
            mean = design.trials * probability(linear)
            variance = mean * probability(-linear)
        scale = (np.square(data.y - mean) / np.maximum(variance, 1e-300)).sum() / (
            design.rows - len(design.coefs)
        )
        if found.converged:  # the curvature has a closed form, which is exact to more digits
            standard = design.X @ self.problem.to_b[""]
            self.root = np.linalg.inv(np.linalg.cholesky(standard.T * variance @ standard))
        self.root = self.root * scale**0.5
        root = self.root @ self.problem.to_b[""].T
        self.estimate = replace(
            found, root=root, widths=np.linalg.norm(root, axis=0), loglik=np.nan, scale=scale
        )


@lru_cache(16)
def _scalars(sizes: tuple[tuple[str, int], ...], power: int) -> tuple[list[str], Ints, Floats]:
    """The parameters in their public order, each scalar's kind, and which belong to a dispersion formula."""
    size, known = dict(sizes), {"b": REAL, "sigma": SD, "rho": CORRELATION}
    names = [p + name for p in ("", ZERO, DISPERSION) for name in known if p + name in size]
    names[sum(name in known for name in names) : 0] = size.keys() - set(names)
    owners = [name for name in names for _ in range(size[name])]
    kinds = [known.get(name.rpartition("_")[2], power) for name in owners]
    return names, np.array(kinds), np.array(owners) == f"{DISPERSION}b"


@entry
def _judge(
    table: Floats,
    moves: Floats,
    count: int,
    kinds: Ints,
    varying: Floats,
    at_limit: bool,
    widths: Floats,
    edge: Floats,
    unbounded: Floats,
) -> None:
    """Fill the last three, and clear the moves that mean nothing. The first `count` moves are errors."""
    for k in range(len(kinds)):
        kind, value, square, free = kinds[k], table[0, k], 0.0, 0.0
        for row in range(len(moves)):
            move = moves[row, k]
            if abs(kind) == 2:
                move = (table[row + 1, k] ** (1 / kind) - value ** (1 / kind)) / _STEP
            square, free = (square + move**2, free) if row < count else (square, max(free, abs(move)))
        loose = free > 0.01 * math.sqrt(square) + 1e-9
        widths[k] = math.nan if loose and kind != REAL else math.sqrt(square)
        unbounded[k] = loose and kind == REAL and not varying[k]
        edge[k] = (
            (loose and not unbounded[k])
            or (at_limit and (abs(kind) == 2 or varying[k]))
            or (value == 0 and kind in (SD, CORRELATION))
            or (kind == CORRELATION and abs(value) > 1 - 1e-5)
        )
        for row in range(len(moves)):
            moves[row, k] *= not edge[k] if row < count else unbounded[k]


def _settled(problem: Problem, optimum: Optimum) -> tuple[Floats, Floats, Floats]:
    """theta with its boundaries exact, a root of its covariance, and the directions in which it is free."""
    theta, flat = optimum.theta.copy(), np.count_nonzero(~(optimum.curvatures > FLAT))
    root = optimum.axes[flat:] / np.sqrt(optimum.curvatures[flat:, None])
    if optimum.is_regular:
        theta += root.T @ (root @ optimum.gradient)
    for k in problem.scales:
        if abs(theta[k]) <= _SMALL:
            theta[k] *= theta[k] ** 2 * (np.abs(optimum.curvatures) @ optimum.axes[:, k] ** 2) / 2 > _NO_LOSS
    return theta, root, optimum.axes[:flat]


def _gain(problem: Problem, larger: Optimum, smaller: Optimum) -> float:
    if larger.value < smaller.value - 1e-6:  # then it was not at its highest maximum
        larger = maximise_from(problem, smaller.theta, larger.axes)
    gain = 2 * (larger.value - smaller.value)
    return max(gain, 0.0) if np.isfinite(gain) else np.nan
