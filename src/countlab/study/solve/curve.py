"""A rising curve through simulated power or interval width, and the value at which it meets a target.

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
_BEND_SD, _BEND_LENGTH = 1.5, 2.5
_LINE_SD = 5.0
_LEAST_VARIANCE = 1e-8
_MOST_STEPS = 100
_INTERVAL_SDS = float(ndtri(0.975))
_TRIED_SDS = 1.0
_SETTLED_SDS = 3.5  # so far past the interval that stopping early does not harm its coverage


@dataclass(frozen=True, eq=False)
class Curve:
    """The posterior mean and sd at each of a row of positions."""

    mean: Floats
    sd: Floats

    def reversed(self) -> "Curve":
        return Curve(self.mean[::-1], self.sd[::-1])

    def edge(self, sds: float) -> Floats:
        """The curve moved by so many sds, and made to rise.

        What is surely reached at one position is reached at all later ones. What is surely missed at one
        is missed at all earlier ones.
        """
        moved = self.mean + sds * self.sd
        if sds <= 0:
            return np.maximum.accumulate(moved)
        return np.maximum(np.minimum.accumulate(moved[::-1])[::-1], self.edge(0))


def power_curve(tried: Floats, significant: Floats, fits: Floats, positions: Floats) -> Curve:
    """From how many of the fits were significant at each position tried, in rising order."""
    # Where all fits agree, Laplace's method has no peak to work on. Half a fit at each end gives it one.
    significant, fits = significant.astype(float), fits.astype(float)
    significant[-1] += 0.5
    fits[[0, -1]] += 0.5

    def derivatives(probit: Floats) -> tuple[Floats, Floats]:
        up, down = (np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi) for z in (probit, -probit))
        missed = fits - significant
        curvature = significant * up * (up + probit) + missed * down * (down - probit)
        return significant * up - missed * down, curvature

    return _posterior(tried, derivatives, positions)


def width_curve(tried: Floats, widths: Sequence[Floats], positions: Floats) -> Curve:
    """From the intervals' widths at each position tried."""
    counts = np.array([len(each) for each in widths])
    scores = -np.log([each.mean() for each in widths])
    spreads = np.array([np.var(each / each.mean(), ddof=1) if len(each) > 1 else 1.0 for each in widths])
    # A few widths can agree by chance, so each spread borrows some fits' worth from the others.
    variances = (counts * spreads + 5 * np.median(spreads)) / (counts + 5) / counts + _LEAST_VARIANCE
    centre = np.median(scores)
    found = _posterior(tried, lambda score: ((scores - centre - score) / variances, 1 / variances), positions)
    return Curve(found.mean + centre, found.sd)


def _posterior(
    tried: Floats, derivatives: Callable[[Floats], tuple[Floats, Floats]], positions: Floats
) -> Curve:
    """`derivatives` gives the log likelihood's gradient and minus its curvature, at the positions tried."""
    centre = positions.mean()
    tried, positions = tried - centre, positions - centre
    prior, heights = _covariance(tried[:, None], tried), np.zeros(len(tried))
    for _ in range(_MOST_STEPS):
        gradient, curvature = derivatives(heights)
        root = np.sqrt(curvature)
        factor = np.linalg.cholesky(np.eye(len(tried)) + root[:, None] * prior * root)
        half = np.linalg.solve(factor, np.diag(root))
        # Newton's step, in a form that keeps its digits whether a curvature is huge or 0.
        weights = half.T @ half @ (heights + gradient / np.maximum(curvature, 1e-300))
        heights, before = prior @ weights, heights
        if np.abs(heights - before).max() < 1e-6:
            break
    across = _covariance(tried[:, None], positions)
    variance = _covariance(positions, positions) - ((half @ across) ** 2).sum(axis=0)
    return Curve(weights @ across, np.sqrt(np.maximum(variance, 0)))


def _covariance(one: Floats, other: Floats) -> Floats:
    """A line's, and Matern's with a smoothness of 5/2."""
    apart = np.sqrt(5) * np.abs(one - other) / _BEND_LENGTH
    return _LINE_SD**2 * (1 + one * other) + _BEND_SD**2 * (1 + apart + apart**2 / 3) * np.exp(-apart)


class Answer(NamedTuple):
    """All are NaN if no value meets the target. An end that lies beyond the span is infinite."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Solution:
    """`curve` runs along `candidates`, from the least favourable. Only those marked `usable` can be given."""

    measure: Literal["power", "width"]
    target: float
    candidates: Floats
    continuous: bool
    curve: Curve
    usable: np.ndarray

    @property
    def answer(self) -> Answer:
        """With its 95% Monte Carlo interval."""
        optimistic, best, cautious = (self._crossing(sds) for sds in (_INTERVAL_SDS, 0, -_INTERVAL_SDS))
        if best == len(self.candidates):
            return Answer(math.nan, math.nan, math.nan)
        values = np.append(self.candidates, -np.inf if self.candidates[-1] < self.candidates[0] else np.inf)
        ends = values[[max(optimistic - self.continuous, 0), cautious]]
        return Answer(float(values[best]), float(ends.min()), float(ends.max()))

    @property
    def doubtful(self) -> list[float]:
        """The values at which more fits would tell most. None, if the answer is beyond doubt."""
        if self._crossing(_SETTLED_SDS) == self._crossing(-_SETTLED_SDS):
            return []
        places = self._crossing(_TRIED_SDS) - 1, self._crossing(0), self._crossing(-_TRIED_SDS)
        return self.candidates.take(places, mode="clip").tolist()

    def band(self) -> tuple[Floats, Floats, Floats]:
        """The power or width at each candidate, and the lower and upper ends of its 95% interval."""
        best, *ends = (self.curve.edge(sds) for sds in (0, -_INTERVAL_SDS, _INTERVAL_SDS))
        if self.measure == "power":
            return ndtr(best), ndtr(ends[0]), ndtr(ends[1])
        return np.exp(-best), np.exp(-ends[1]), np.exp(-ends[0])

    def _crossing(self, sds: float) -> int:
        """The first candidate at which an edge meets the target, or one past the last."""
        height = ndtri(self.target) if self.measure == "power" else -math.log(self.target)
        return int(np.argmax(np.append((self.curve.edge(sds) >= height) & self.usable, True)))


def solve(
    span: Span, measure: Literal["power", "width"], target: float, outcomes: Mapping[float, Floats]
) -> Solution:
    """`outcomes` has, for each value tried, each fit's width or its significance as 1 or 0. NaN is a failure.

    A failed fit finds no effect, so it counts against power. A width means nothing where most fits fail.
    """
    candidates, values = span.candidates, sorted(outcomes, reverse=span.from_high)
    positions, tried = span.positions(candidates), span.positions(np.array(values))
    found = [outcomes[value] for value in values]
    usable = np.ones(len(candidates), dtype=bool)
    if measure == "power":
        significant, fits = (np.array([count(each) for each in found]) for count in (np.nansum, len))
        curve = power_curve(tried, significant, fits, positions)
    else:
        widths = [np.maximum(each[np.isfinite(each)], 1e-100) for each in found]
        kept = np.array([2 * len(good) > len(each) for good, each in zip(widths, found, strict=True)])
        usable = kept[np.abs(positions[:, None] - tried).argmin(axis=1)]
        curve = Curve(np.full(len(positions), np.nan), np.zeros(len(positions)))
        if kept.any():
            curve = width_curve(tried[kept], [widths[k] for k in np.flatnonzero(kept)], positions)
    if span.may_turn and curve.mean[-1] < curve.mean[0]:
        candidates, curve, usable = candidates[::-1], curve.reversed(), usable[::-1]
    return Solution(measure, target, candidates, not span.step, curve, usable)
