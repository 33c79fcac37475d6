"""The precision that `ar1` terms give their effects, and its scores.

An effect that comes g steps after another is normal about phi = rho^g times that one, with the variance
sd^2 (1 - phi^2). The first of a series has a phi of 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countlab.data import Floats, Ints, Serial
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import raw
from countlab.models.mixed.sparse.pattern import Pattern, positions


class Series(NamedTuple):
    """A run holds the effects of one term that have the same g."""

    runs: Ints  # where the term's sd lies among the parameters, with rho after it; g; the first link; the end
    links: Ints  # an effect's column and the last one's, and in Q both diagonals and the entry between


def link_series(pattern: Pattern, terms: Sequence[tuple[Serial, Ints, int]]) -> Series:
    """Each term comes with the columns of its levels, and the place of its sd."""
    runs, links, done = [], [np.empty((0, 5))], 0
    for serial, columns, entry in terms:
        order, gaps = serial.chained()
        for gap in np.unique(gaps):
            at = np.flatnonzero(gaps == gap)
            now, last = columns[order[at]], columns[order[at - (gap > 0)]]
            in_q = (positions(pattern, *pair) for pair in ((now, now), (last, last), (now, last)))
            links.append(np.column_stack([now, last, *in_q]))
            runs.append((entry, gap, done, done := done + len(at)))
    return Series(np.array(runs, dtype=np.int64).reshape(-1, 4), np.concatenate(links).astype(np.uint32))


@inlined
def _step(series: Series, run: int, natural: Floats) -> tuple[float, float, range]:
    """phi, 1 over the variance, and where the run's links start in the flat array."""
    entry, gap = series.runs[run, 0], series.runs[run, 1]
    phi = natural[entry + 1] ** float(gap) if gap else 0.0
    links = range(5 * series.runs[run, 2], 5 * series.runs[run, 3], 5)
    return phi, 1 / (natural[entry] ** 2 * (1 - phi * phi)), links


@kernel
def add_precision(series: Series, natural: Floats, Q: Floats) -> float:
    """Add P to Q, and return log det(P) / 2."""
    value, at = 0.0, raw(series.links)
    for run in range(len(series.runs)):
        phi, precision, links = _step(series, run, natural)
        value += 0.5 * (series.runs[run, 3] - series.runs[run, 2]) * math.log(precision)
        for k in links:
            raw(Q)[at[k + 2]] += precision
            raw(Q)[at[k + 3]] += precision * phi * phi
            raw(Q)[at[k + 4]] -= precision * phi
    return value


@kernel
def add_effects_prior(series: Series, natural: Floats, x: Floats, gradient: Floats) -> float:
    """Return -x'Px / 2, and add its gradient."""
    value, at = 0.0, raw(series.links)
    for run in range(len(series.runs)):
        phi, precision, links = _step(series, run, natural)
        for k in links:
            news = raw(x)[at[k]] - phi * raw(x)[at[k + 1]]
            raw(gradient)[at[k]] -= precision * news
            raw(gradient)[at[k + 1]] += precision * phi * news
            value -= 0.5 * precision * news * news
    return value


@kernel
def set_scores(
    series: Series, natural: Floats, x: Floats, w: Floats, adjoint: Floats, scores: Floats
) -> None:
    """The scores in log(sd) and in rho of (log det(P) - x'Pw + trace(adjoint P)) / 2."""
    at, B = raw(series.links), raw(adjoint)
    for run in range(len(series.runs)):
        phi, precision, links = _step(series, run, natural)
        entry, gap = series.runs[run, 0], series.runs[run, 1]
        now = last = both = 0.0
        for k in links:
            i, j = at[k], at[k + 1]
            now += raw(x)[i] * raw(w)[i] - B[at[k + 2]]
            last += raw(x)[j] * raw(w)[j] - B[at[k + 3]]
            both += 0.5 * (raw(x)[i] * raw(w)[j] + raw(x)[j] * raw(w)[i]) - B[at[k + 4]]
        excess = (
            precision * (now - 2 * phi * both + phi * phi * last) - series.runs[run, 3] + series.runs[run, 2]
        )
        if gap == 0:  # a term's first run
            scores[entry], scores[entry + 1] = excess, 0.0
        else:
            in_phi = precision * (both - phi * last) - excess * phi / (1 - phi * phi)
            scores[entry] += excess
            scores[entry + 1] += in_phi * gap * natural[entry + 1] ** float(gap - 1)
