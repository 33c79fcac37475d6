"""A rising curve is fitted to simulated power or interval width, to find where it meets a target.

On the scale of the probit of power, or of minus the log of the mean width, the curve is a straight line plus
a Gaussian process. So fits far from a point hardly bear on it, and no formula for power has to be right.
The posterior is Laplace's (Rasmussen and Williams 2006, "Gaussian Processes for Machine Learning", 3.4).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from countlab.data import Floats
from countlab.study.solve.span import Span

# Positions are in logs of a size. In those, a z-test's probit of power bends by 0.7 where it passes 80%.
_GP_SD, _GP_LENGTH_SCALE = 1.5, 2.5
_LINE_SD = 5.0
_LEAST_VARIANCE = 1e-8
_MOST_STEPS = 100
_INTERVAL_SDS = float(ndtri(0.975))
_MOST_UNBOUNDED = 0.01
_TRIED_SDS = 1.0
_STOPPING_SDS = 3.5  # This is so far past the interval that stopping early does not harm its coverage.


@dataclass(frozen=True, eq=False)
class Curve:
    """This holds the posterior mean and sd at each of a sequence of positions."""

    mean: Floats
    sd: Floats

    def reversed(self) -> "Curve":
        return Curve(self.mean[::-1], self.sd[::-1])

    def envelope(self, sds: float) -> Floats:
        """Return the curve shifted by so many sds, and made monotone.

        What is surely reached at one position is reached at all later ones. What is surely missed at one is
        missed at all earlier ones.
        """
        moved = self.mean + sds * self.sd
        if sds <= 0:
            return np.maximum.accumulate(moved)
        return np.maximum(np.minimum.accumulate(moved[::-1])[::-1], self.envelope(0))


def power_curve(tried: Floats, significant: Floats, fits: Floats, positions: Floats) -> Curve:
    """Fit the probit of power to the number of significant fits at each position tried, in rising order."""
    # Where all fits agree, Laplace's method has no mode to work on. Half a fit at each end gives it one.
    significant, fits = significant.astype(float), fits.astype(float)
    significant[-1] += 0.5
    fits[[0, -1]] += 0.5

    def derivatives(probit: Floats) -> tuple[Floats, Floats]:
        # These are the inverse Mills ratios of a significant fit and of any other.
        hit_ratio, miss_ratio = (
            np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi) for z in (probit, -probit)
        )
        missed = fits - significant
        curvature = significant * hit_ratio * (hit_ratio + probit) + missed * miss_ratio * (
            miss_ratio - probit
        )
        return significant * hit_ratio - missed * miss_ratio, curvature

    return _posterior(tried, derivatives, positions)


def width_curve(tried: Floats, widths: Sequence[Floats], positions: Floats) -> Curve:
    """Fit minus the log of the mean width to the intervals' widths at each position tried."""
    counts = np.array([len(each) for each in widths])
    scores = -np.log([each.mean() for each in widths])
    squared_cvs = np.array([np.var(each / each.mean(), ddof=1) if len(each) > 1 else 1.0 for each in widths])
    # A few widths can agree by chance, so each variance is shrunk towards the median by five fits' worth.
    variances = (counts * squared_cvs + 5 * np.median(squared_cvs)) / (counts + 5) / counts + _LEAST_VARIANCE
    centre = np.median(scores)
    found = _posterior(tried, lambda score: ((scores - centre - score) / variances, 1 / variances), positions)
    return Curve(found.mean + centre, found.sd)


def _posterior(
    tried: Floats, derivatives: Callable[[Floats], tuple[Floats, Floats]], positions: Floats
) -> Curve:
    """Return Laplace's approximation to the curve's posterior at `positions`.

    `derivatives` gives the log likelihood's gradient and minus its second derivative, at the positions tried.
    """
    centre = positions.mean()
    tried, positions = tried - centre, positions - centre
    prior = _covariance(tried[:, None], tried)
    mode = np.zeros(len(tried))
    for _ in range(_MOST_STEPS):
        gradient, curvature = derivatives(mode)
        sqrt_curvature = np.sqrt(curvature)
        cholesky = np.linalg.cholesky(np.eye(len(tried)) + sqrt_curvature[:, None] * prior * sqrt_curvature)
        whitening = np.linalg.solve(cholesky, np.diag(sqrt_curvature))
        # This is Newton's step, in a form that keeps its digits whether a curvature is huge or 0.
        weights = whitening.T @ whitening @ (mode + gradient / np.maximum(curvature, 1e-300))
        before = mode
        mode = prior @ weights
        if np.abs(mode - before).max() < 1e-6:
            break
    cross_covariance = _covariance(tried[:, None], positions)
    variance = _covariance(positions, positions) - ((whitening @ cross_covariance) ** 2).sum(axis=0)
    return Curve(weights @ cross_covariance, np.sqrt(np.maximum(variance, 0)))


def _covariance(one: Floats, other: Floats) -> Floats:
    """Return the prior covariance: a straight line's, plus Matern's with a smoothness of 5/2."""
    distance = np.sqrt(5) * np.abs(one - other) / _GP_LENGTH_SCALE
    return _LINE_SD**2 * (1 + one * other) + _GP_SD**2 * (1 + distance + distance**2 / 3) * np.exp(-distance)


class Answer(NamedTuple):
    """This is the value that meets the target, with its 95% Monte Carlo interval.

    All three are NaN if no value meets the target. An end that lies beyond the span is infinite.
    """

    value: float
    lower: float
    upper: float


NO_ANSWER = Answer(math.nan, math.nan, math.nan)


class Band(NamedTuple):
    """This is the power or width at each candidate, with its 95% interval."""

    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """This is what a search knows so far.

    `curve` runs along `candidates`, from the least favourable. Only those marked `usable` can be the answer.
    """

    measure: Literal["power", "width"]
    target: float
    candidates: Floats
    continuous: bool
    curve: Curve
    usable: np.ndarray

    @property
    def answer(self) -> Answer:
        """Return the first candidate that meets the target, with its 95% Monte Carlo interval."""
        optimistic, best, cautious = (self._crossing(sds) for sds in (_INTERVAL_SDS, 0, -_INTERVAL_SDS))
        if best == len(self.candidates):
            return NO_ANSWER
        values = np.append(self.candidates, -np.inf if self.candidates[-1] < self.candidates[0] else np.inf)
        if self.continuous:  # The crossing may lie anywhere after the candidate before.
            optimistic = max(optimistic - 1, 0)
        ends = values[[optimistic, cautious]]
        return Answer(float(values[best]), float(ends.min()), float(ends.max()))

    @property
    def values_to_try(self) -> list[float]:
        """Return the values at which more fits would tell most, or none if the answer is beyond doubt."""
        if self._crossing(_STOPPING_SDS) == self._crossing(-_STOPPING_SDS):
            return []
        places = self._crossing(_TRIED_SDS) - 1, self._crossing(0), self._crossing(-_TRIED_SDS)
        return self.candidates.take(places, mode="clip").tolist()

    def band(self) -> Band:
        """Return the curve and its 95% interval on the scale of power or width."""
        best, low, high = (self.curve.envelope(sds) for sds in (0, -_INTERVAL_SDS, _INTERVAL_SDS))
        if self.measure == "power":
            return Band(ndtr(best), ndtr(low), ndtr(high))
        return Band(np.exp(-best), np.exp(-high), np.exp(-low))

    def _crossing(self, sds: float) -> int:
        """Return the index of the first candidate whose envelope meets the target, or one past the last."""
        height = ndtri(self.target) if self.measure == "power" else -math.log(self.target)
        return int(np.argmax(np.append((self.curve.envelope(sds) >= height) & self.usable, True)))


def is_unbounded(widths: Floats) -> bool:
    """Say whether so many intervals have an infinite end that the mean width of the others would mislead."""
    return bool(np.isinf(widths).sum() > _MOST_UNBOUNDED * len(widths))


def solve(
    span: Span, measure: Literal["power", "width"], target: float, outcomes: Mapping[float, Floats]
) -> Solution:
    """Fit the curve to the fits so far.

    `outcomes` has, for each value tried, each fit's width or its significance as 1 or 0. NaN is a failure. A
    failed fit finds no effect, so it counts against power. A width means nothing where most fits fail, or
    where it `is_unbounded`.
    """
    candidates = span.candidates
    values = sorted(outcomes, reverse=span.from_high)
    positions = span.positions(candidates)
    tried = span.positions(np.array(values))
    found = [outcomes[value] for value in values]
    usable = np.ones(len(candidates), dtype=bool)
    if measure == "power":
        significant = np.array([np.nansum(each) for each in found])
        fits = np.array([len(each) for each in found])
        curve = power_curve(tried, significant, fits, positions)
    else:
        widths = [np.maximum(each[np.isfinite(each)], 1e-100) for each in found]
        kept = np.array([2 * len(good) > len(each) for good, each in zip(widths, found, strict=True)])
        kept &= [not is_unbounded(each) for each in found]
        usable = kept[np.abs(positions[:, None] - tried).argmin(axis=1)]
        curve = Curve(np.full(len(positions), np.nan), np.zeros(len(positions)))
        if kept.any():
            curve = width_curve(tried[kept], [widths[k] for k in np.flatnonzero(kept)], positions)
    if span.may_turn and curve.mean[-1] < curve.mean[0]:
        candidates, curve, usable = candidates[::-1], curve.reversed(), usable[::-1]
    return Solution(measure, target, candidates, not span.step, curve, usable)
