"""The search for the maximum of the likelihood, which knows a top from a saddle, a ridge or a boundary."""

from typing import NamedTuple

import numpy as np

from countlab.data import Floats
from countlab.estimators.laplace.climbing import GRADIENT, THETA, climb
from countlab.estimators.laplace.modes import KEPT
from countlab.estimators.problem import Problem

FLAT = 1e-3
"""A curvature below this gives a standard error over 30, where a predictor's unit is 1."""
NUDGE = 1e-4  # in standard errors, or in theta where that is less
_MOST_ROUNDS, _MOST_STEPS = 8, 150
_AT_TOP, _NEAR_TOP = 1e-8, 1e-3  # twice the gain that is left
_OFF_SADDLE = 0.3
_INSIDE = 0.05  # a scale above this is clear of its boundary
_STARTS = [
    {"sd": 1.5, "dispersion": 0.2, "zero": 0.9},
    {"sd": 0.1, "dispersion": 1.5, "zero": 0.1},
    {"sd": 0.05, "dispersion": 0.05, "zero": 0.5},
]
_NO_MODES = np.empty((0, 0))


class Top(NamedTuple):
    """Where a search ended. The likelihood has these `curvatures` along the orthonormal rows of `axes`."""

    theta: Floats
    value: float
    gradient: Floats
    v: Floats
    axes: Floats
    curvatures: Floats
    converged: bool

    @property
    def is_regular(self) -> bool:
        return self.converged and bool(self.curvatures.min(initial=1) > FLAT)


def maximise(problem: Problem, space: Floats | None = None, near: Top | None = None) -> Top:
    """The highest point within the span of some orthonormal rows.

    `near` is a fit of the same model to other counts. Other starts are tried where tops may be several.
    """
    space = np.eye(problem.size) if space is None else space
    if near and near.is_regular and np.abs(near.theta[problem.scales]).min(initial=1) > _INSIDE:
        best = ascend(problem, near.theta, near.axes, near.curvatures)
    else:
        best = ascend(problem, problem.start() @ space.T @ space, space)
    for options in _further_starts(problem, best):
        found = ascend(problem, problem.start(**options) @ space.T @ space, space)
        # Where a likelihood is not concave, Laplace's has poles. A true top beats them, however high.
        if (found.converged, found.value - 1e-6) > (best.converged, best.value):
            best = found
    return best


def _further_starts(problem: Problem, first: Top) -> list[dict[str, float]]:
    form = problem.family.form
    at_boundary = np.abs(first.theta[problem.scales]).min(initial=1) < _INSIDE
    if not first.converged:
        return _STARTS
    if not first.is_regular or (form.zero and at_boundary):
        return _STARTS[:2]
    return _STARTS[: bool(form.zero) and not form.truncated]


def ascend(problem: Problem, start: Floats, axes: Floats, curvatures: Floats | None = None) -> Top:
    """Within the span of the axes. Without curvatures along them, the first round only measures those."""
    fit, points = problem.compiled, np.zeros((6, problem.size))
    points[THETA], fit.effects[KEPT] = start, 0
    steps, converged = (0 if curvatures is None else _MOST_STEPS), False
    curvatures = np.full(len(axes), float(len(problem.y))) if curvatures is None else curvatures
    for round_ in range(_MOST_ROUNDS):
        sizes = np.maximum(np.abs(curvatures), FLAT if round_ > 1 else 1)
        inverse, nudges = axes.T / sizes @ axes, NUDGE * fit.coarseness / np.sqrt(np.maximum(sizes, 1))
        changes = np.empty_like(axes)
        value = climb(fit, points, inverse, steps, axes * nudges[:, None], changes, _NO_MODES)
        if not np.isfinite(value + changes.sum()):
            break
        # Each pair of axes has two differences, of which the one with the longer nudge has less noise.
        rises = axes @ changes.T * nudges
        curvatures, turn = np.linalg.eigh(-(rises + rises.T) / np.add.outer(nudges**2, nudges**2))
        axes = turn.T @ axes
        slopes = axes @ points[GRADIENT]
        left, at_saddle = (
            slopes**2 @ (1 / np.maximum(np.abs(curvatures), FLAT)),
            curvatures.min(initial=1) < -FLAT,
        )
        converged = bool(steps and left < _NEAR_TOP and not at_saddle)
        if round_ + 1 == _MOST_ROUNDS or (converged and (left < _AT_TOP or round_ > 2)):
            break
        if steps and at_saddle and left < _NEAR_TOP:
            points[THETA] += np.copysign(_OFF_SADDLE / max(1, -curvatures[0]) ** 0.5, slopes[0]) * axes[0]
        steps = _MOST_STEPS
    return Top(points[THETA], value, points[GRADIENT], fit.effects[KEPT].copy(), axes, curvatures, converged)
