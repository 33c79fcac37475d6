"""What an estimator gives: estimates, their errors and intervals, and how the fit went."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from scipy import special

from countlab.data import Floats, Ints, Values

REAL, SD, CORRELATION = 0, 1, 3
"""Kinds of scalar. A dispersion's kind is the power of its scale that it is."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The arrays run over the population-level scalars, in the order of `values`."""

    values: Values
    """By parameter. They are finite, and so can be simulated from."""
    kinds: Ints
    at_boundary: Floats
    widths: Floats
    """The standard errors, but for a dispersion that of its scale."""
    root: Floats
    """The covariance is `root.T @ root`."""
    runaway: Floats
    """Each row is a direction of the coefficients in which the likelihood does not fall."""
    loglik: float
    free: int
    """How many parameters AIC counts."""
    scale: float = 1.0
    """Pearson's dispersion for `quasi`, and the residual variance for `linear`."""
    stalled: bool = False

    @property
    def unbounded(self) -> Floats:
        return (self.runaway != 0).any(axis=0)

    @property
    def converged(self) -> bool:
        return not (self.stalled or self.unbounded.any())

    @property
    def singular(self) -> bool:
        return bool(self.at_boundary.any())

    @property
    def aic(self) -> float:
        return 2 * (self.free - self.loglik)

    @property
    def flat(self) -> Floats:
        return np.concatenate([np.ravel(each) for each in self.values.values()])

    def table(self, intervals: list[float], df: Floats) -> Floats:
        """Rows of estimates, errors and p-values, and then the lower and the upper ends of each interval.

        An sd or a dispersion's scale s has a normal interval for asinh(s / se). Far from 0 that is the usual
        interval for log(s), and at 0 it is still finite. A correlation has Fisher's.
        """
        value, width, kinds, edge = self.flat, self.widths, self.kinds, self.at_boundary
        is_real, is_scale = kinds == REAL, (kinds != REAL) & (kinds != CORRELATION)
        critical = quantile(np.array(intervals)[:, None], df) * np.array([-1.0, 1.0])[:, None, None]
        with np.errstate(all="ignore"):
            se = np.where(self.unbounded, np.inf, np.where(edge, np.nan, width))
            ends, p_value = (
                value + critical * se,
                np.where(is_real & (se < np.inf), p_value_of((value / se) ** 2, 1, df), np.nan),
            )
            if is_scale.any():
                power = np.where(is_scale, kinds, 1)
                scale = np.where(
                    edge & (np.abs(value) ** (1 / power) < 1e-3), 0, np.abs(value) ** (1 / power)
                )
                moved = np.sinh(np.arcsinh(scale / width) + critical / np.hypot(1, scale / width))
                ends = np.where(is_scale, np.sort((width * np.maximum(moved, 0)) ** power, axis=0), ends)
                se = np.where(is_scale, se * np.abs(power) * value / scale, se)
                value = np.where(is_scale, scale**power, value)
            if (paired := kinds == CORRELATION).any():
                ends = np.where(paired, np.tanh(np.arctanh(value) + critical * se / (1 - value**2)), ends)
                value = np.where(paired & edge & (value == 0), np.nan, value)  # one of its sds is 0
        return np.vstack([value, se, p_value, *ends])


class TermColumns(NamedTuple):
    """A fixed term's columns, those of the terms that contain it, and the groupings that it varies by."""

    own: list[int]
    containing: list[int]
    varies_by: frozenset[str] = frozenset()


class Directions(NamedTuple):
    """`at` gives all parameters for each row of weights on `errors` independent standard normal errors."""

    errors: int
    at: Callable[[Floats], Values]
    effect_sds: Values


class Solver(Protocol):
    estimate: Estimate

    def gain(self, term: TermColumns) -> float:
        """Twice the gain in log likelihood, or that in deviance over the scale."""

    def bootstrap(self, term: TermColumns, resamples: int, rng: Generator) -> Floats:
        """`gain` in data sets from the smaller fit."""

    def directions(self) -> Directions: ...


def quantile(interval: Floats | float, df: Floats | float) -> Floats:
    """Of Student's t, or of the normal where df is infinite."""
    if not np.isfinite(df).any():
        return special.ndtri((1 + interval) / 2) + np.zeros_like(df)
    return special.stdtrit(np.minimum(df, 1e300), (1 + interval) / 2)


def p_value_of(statistic: Floats | float, columns: int, df: Floats | float) -> Floats:
    """Against chi-square where df is infinite, and else against F."""
    if not (finite := np.isfinite(df)).any():
        return special.chdtrc(columns, statistic)
    by_f = special.fdtrc(columns, np.where(finite, df, 1), statistic / columns)
    return np.where(finite, by_f, special.chdtrc(columns, statistic))
