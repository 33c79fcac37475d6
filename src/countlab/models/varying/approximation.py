"""Fit a quadratic to each lowest unit's log likelihood, from the data alone or from warm-up draws.

It shapes starts and proposals only. Each row's quadratic passes through three Gauss-Hermite nodes
of that row's log rate, so it fits across the posterior and not just at its mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from countlab.data import Floats
from countlab.models.varying.gaussian import Gaussian
from countlab.models.varying.problem import Nuisance, UnitProblem
from countlab.models.varying.rows import fill_moments, fill_quadratics, unit_sums

_NODES = np.sqrt(3) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([1, 4, 1]) / 6
_ROW_SD_RANGE = (5e-4, 1.5)  # A narrower sd drowns in rounding error, and a wider one in the exponential.
# No log rate moves further in one iteration, since Newton steps overshoot an exponential.
_LARGEST_STEP = 2.0
_LARGEST_NUISANCE_STEP = 1.0  # The nuisance moves no further in one iteration.
_LARGEST_NUISANCE_SD = 1.5  # This stands in where the nuisance's profile is flat or convex.
_FIRST_NUISANCE_SD = 0.1  # This keeps the first nodes near the guess.
_LEAST_SHIFT = 1e-9  # The outer nodes' shifts differ by at least this, since the shift levels off.
_ZERO_COUNT = 0.5  # This stands in for 0 in the first log counts.
_FIRST_WEIGHTS = (0.05, 3)  # Zeros say little, and large counts no more than 3, until the nuisance is known.
# Warm-up refits, so steps of about a third of an sd are small enough to stop at.
_SETTLED_SDS, _SETTLED_SQUARE = 0.3, 0.1
_WIDEST_SETTLED = 0.25  # A log rate's variance counts up to this, since its curvature changes within one sd.
_MOST_ITERATIONS = 60  # This bounds the set-up time where the steps never settle.


@dataclass(frozen=True)
class UnitApproximation:
    """This holds each unit's quadratic, whose linear term is `linear + cross * shift(t)`.

    Arrays start with the unit.
    """

    linear: Floats
    information: Floats
    cross: Floats
    precisions: list[Floats]
    unconstrained: Floats  # This and the next are the centre and sd of the nuisance's t.
    unconstrained_sd: Floats
    response: Floats  # This is how the coefficients respond to the shift.
    row_sd: Floats  # This is the sd of a typical log rate in each unit.

    def linear_at(self, problem: UnitProblem, unconstrained: Floats) -> Floats:
        """Return the quadratics' linear terms at this value of the nuisance."""
        if not problem.nuisance:
            return self.linear
        return self.linear + self.cross * problem.nuisance.shift(unconstrained)[:, None]


def approximate(problem: UnitProblem) -> UnitApproximation:
    """Return the first approximation, by variational EM from a weighted least-squares fit to log counts."""
    now = _first_guess(problem)
    mean: Floats | None = None
    for _ in range(_MOST_ITERATIONS):
        gaussian = Gaussian(problem, now.information, now.precisions)
        means = gaussian.means(now.linear_at(problem, now.unconstrained))
        covariance, squares = gaussian.second_moments(means)
        now = replace(now, precisions=_expected_precisions(problem, squares))
        if mean is None:
            mean, settled = means[0], False
        else:
            mean, settled = _step(problem, mean, means[0], covariance)
        if settled and len(now.unconstrained) == 0:
            break
        before = now.unconstrained
        refitted = attempt(partial(refit, problem, now, mean, covariance, move_nuisance=True))
        if refitted is None:
            break
        now = refitted
        if problem.nuisance:
            shifted = problem.nuisance.shift(now.unconstrained) - problem.nuisance.shift(before)
            mean = mean + now.response * shifted[:, None]
        if settled and (np.abs(now.unconstrained - before) < _SETTLED_SDS * now.unconstrained_sd).all():
            break
    return now


def attempt(fit: Callable[[], UnitApproximation]) -> UnitApproximation | None:
    """Return the fit, or None if its arithmetic breaks down. A poor one costs speed, and never exactness."""
    try:
        with np.errstate(all="ignore"):
            result = fit()
    except np.linalg.LinAlgError:
        return None
    parts = result.linear, result.information, result.unconstrained, result.unconstrained_sd, result.response
    return result if all(np.isfinite(part).all() for part in parts) else None


def refit(
    problem: UnitProblem,
    old: UnitApproximation,
    mean: Floats,
    covariance: Floats,
    move_nuisance: bool = False,
) -> UnitApproximation:
    """Refit the quadratics over coefficients with these moments, given the nuisance at its centre."""
    nuisance, rows = problem.nuisance, problem.rows
    _, row_variance = row_moments(problem, mean, covariance)
    variance = unit_sums(rows, rows.copies * row_variance) / unit_sums(rows, rows.copies)
    old = replace(old, row_sd=np.sqrt(np.abs(variance)))
    if nuisance is None:
        _, gradient, information = _expand(problem, mean, covariance, old.unconstrained)
        information = _clip_negative(information)
        return replace(old, linear=gradient + _times(information, mean), information=information)

    # The nuisance has three nodes too, with the coefficients moved along the ridge.
    t_values = old.unconstrained + _NODES[:, None] * old.unconstrained_sd
    shifts = nuisance.shift(t_values)[..., None]
    means = mean + old.response * (shifts - shifts[1])
    expansions = [
        _expand(problem, at, covariance, unconstrained)
        for at, unconstrained in zip(means, t_values, strict=True)
    ]
    values, gradients, informations = (np.array(part) for part in zip(*expansions, strict=True))
    information = _clip_negative(np.tensordot(_WEIGHTS, informations, 1))
    linears = gradients + _times(information, means)
    cross = (linears[2] - linears[0]) / np.maximum(shifts[2] - shifts[0], _LEAST_SHIFT)
    linear = np.tensordot(_WEIGHTS, linears - cross * shifts, 1)

    gaussian = Gaussian(problem, information, old.precisions)
    response = (
        gaussian.means(cross)[0] if nuisance.shared else _times(gaussian.conditionals[0].covariance, cross)
    )
    new = replace(old, linear=linear, information=information, cross=cross, response=response)
    if not move_nuisance:
        return new

    # These terms are what the coefficients' prior and next step add to the likelihood along the ridge.
    moved = (shifts - shifts[1])[..., 0]
    newton = gaussian.means(new.linear_at(problem, old.unconstrained))[0] - mean
    score = (cross * newton - gradients[1] * old.response).sum(axis=1)
    curvature = (old.response * (_times(information, old.response) - 2 * cross) + cross * response).sum(
        axis=1
    )
    return _move_nuisance(nuisance, new, t_values, values + score * moved + curvature * moved**2 / 2)


def match_draws(
    problem: UnitProblem, now: UnitApproximation, coefs: Floats, t_values: Floats
) -> UnitApproximation:
    """Fit the likelihood's mean gradient and curvature over these draws.

    That is noisier than `refit` but unbiased, and over thousands of units a bias adds up.
    """
    expansions = [
        _expand(problem, at, 0 * now.information, unconstrained)
        for at, unconstrained in zip(coefs, t_values, strict=True)
    ]
    _, gradient, information = (np.mean(part, axis=0) for part in zip(*expansions, strict=True))
    information = _clip_negative(information)
    now = replace(now, information=information, linear=gradient + _times(information, coefs.mean(axis=0)))
    if problem.nuisance:
        mean_shift = problem.nuisance.shift(t_values).mean(axis=0)
        now = replace(now, linear=now.linear - now.cross * mean_shift[:, None])
    return now


def _move_nuisance(
    nuisance: Nuisance, now: UnitApproximation, t_values: Floats, profile: Floats
) -> UnitApproximation:
    """Take a Newton step on the nuisance's profile, which is given by node and unit."""
    if nuisance.shared:
        profile = profile.sum(axis=1, keepdims=True)
    low, middle, high = profile + nuisance.log_density(t_values)
    gap = _NODES[2] * now.unconstrained_sd
    precision = np.maximum((2 * middle - low - high) / gap**2, _LARGEST_NUISANCE_SD**-2)
    newton = np.clip((high - low) / (2 * gap) / precision, -_LARGEST_NUISANCE_STEP, _LARGEST_NUISANCE_STEP)
    return replace(now, unconstrained=now.unconstrained + newton, unconstrained_sd=precision**-0.5)


def _first_guess(problem: UnitProblem) -> UnitApproximation:
    rows = problem.rows
    average = rows.total / np.maximum(rows.copies, 1)
    weight = rows.copies * np.clip(average, *_FIRST_WEIGHTS)
    linear, information = _sum_quadratics(
        problem, weight * (np.log(np.maximum(average, _ZERO_COUNT)) - rows.offset), weight
    )
    precisions = [np.tile(np.eye(problem.size), (nesting.parents, 1, 1)) for nesting in problem.nestings]
    unconstrained = problem.nuisance.guess if problem.nuisance else np.zeros(0)
    return UnitApproximation(
        linear=linear,
        information=information,
        cross=0 * linear,
        precisions=precisions,
        unconstrained=unconstrained,
        unconstrained_sd=np.full(len(unconstrained), _FIRST_NUISANCE_SD),
        response=0 * linear,
        row_sd=np.ones(problem.units),
    )


def _expected_precisions(problem: UnitProblem, squares: list[Floats]) -> list[Floats]:
    return [
        (problem.priors["nu"] + np.bincount(nesting.parent))[:, None, None]
        * np.linalg.inv(problem.priors["S0"] + square)
        for nesting, square in zip(problem.nestings, squares, strict=True)
    ]


def _step(problem: UnitProblem, old: Floats, new: Floats, covariance: Floats) -> tuple[Floats, bool]:
    """Go towards `new`, no further than is safe, and say whether the step was small beside the sds."""
    change, variance = row_moments(problem, new - old, covariance)
    change = np.abs(change - problem.rows.offset)
    longest = np.maximum.reduceat(change, problem.rows.first_rows)
    share = _LARGEST_STEP / np.maximum(longest, _LARGEST_STEP)
    small = change**2 <= _SETTLED_SQUARE * np.minimum(variance, _WIDEST_SETTLED)
    return old + share[:, None] * (new - old), bool(small.all())


def row_moments(problem: UnitProblem, mean: Floats, covariance: Floats) -> Floats:
    """Return the mean and the variance of each row's log rate, as an array of (2, row)."""
    moments = np.empty((2, len(problem.rows.total)))
    fill_moments(problem.rows, np.ascontiguousarray(mean), np.ascontiguousarray(covariance), moments)
    return moments


def _expand(
    problem: UnitProblem, mean: Floats, covariance: Floats, unconstrained: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's expected log likelihood, and its gradient and information at `mean`."""
    centre, variance = row_moments(problem, mean, covariance)
    sd = np.sqrt(np.clip(variance, *np.square(_ROW_SD_RANGE)))
    low, middle, high = terms = problem.row_terms(centre + _NODES[:, None] * sd, unconstrained)
    gap = _NODES[2] * sd
    gradient, information = _sum_quadratics(
        problem, (high - low) / (2 * gap), (2 * middle - low - high) / gap**2
    )
    return unit_sums(problem.rows, _WEIGHTS @ terms), gradient, information


def _sum_quadratics(problem: UnitProblem, score: Floats, weight: Floats) -> tuple[Floats, Floats]:
    gradient = np.empty((problem.units, problem.size))
    information = np.empty((problem.units, problem.size, problem.size))
    fill_quadratics(problem.rows, score, weight, gradient, information)
    return gradient, information


def _clip_negative(information: Floats) -> Floats:
    """Set negative eigenvalues to 0.

    Inflated zeros and heavy dispersion can bend a likelihood the wrong way.
    """
    try:
        np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(np.nan_to_num(information))
        return information - axes * np.minimum(values, 0)[:, None, :] @ axes.mT
    return information


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
