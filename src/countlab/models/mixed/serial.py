"""These kernels give the precision of the effects of `ar1` terms, and its scores.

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

_ENTRY, _GAP, _FIRST, _END = range(4)
"""A run has the place of its term's sd among the parameters (rho is next), g, and its range of links."""
_NOW, _LAST, _NOW_IN_Q, _LAST_IN_Q, _BOTH_IN_Q = range(5)
"""A link has the columns of an effect and of the one before, and the places of their three entries in Q."""
_LINK_LENGTH = 5


class Series(NamedTuple):
    """A link ties an effect to the one before it. A run holds the links of one term that have the same g."""

    runs: Ints
    links: Ints


def link_series(pattern: Pattern, terms: Sequence[tuple[Serial, Ints, int]]) -> Series:
    """Return the links of serial terms. Each comes with the columns of its levels and the place of its sd."""
    runs = []
    links = [np.empty((0, _LINK_LENGTH))]
    done = 0
    for serial, columns, entry in terms:
        order, gaps = serial.chained()
        for gap in np.unique(gaps):
            at = np.flatnonzero(gaps == gap)
            now, last = columns[order[at]], columns[order[at - (gap > 0)]]
            in_q = (positions(pattern, *pair) for pair in ((now, now), (last, last), (now, last)))
            links.append(np.column_stack([now, last, *in_q]))
            runs.append((entry, gap, done, done + len(at)))
            done += len(at)
    return Series(np.array(runs, dtype=np.int64).reshape(-1, 4), np.concatenate(links).astype(np.uint32))


@inlined
def _transition(series: Series, run: int, natural: Floats) -> tuple[float, float, range]:
    """Return a run's phi, its conditional precision, and where its links start in the flat array."""
    entry, gap = series.runs[run, _ENTRY], series.runs[run, _GAP]
    phi = natural[entry + 1] ** float(gap) if gap else 0.0
    links = range(
        _LINK_LENGTH * series.runs[run, _FIRST], _LINK_LENGTH * series.runs[run, _END], _LINK_LENGTH
    )
    return phi, 1 / (natural[entry] ** 2 * (1 - phi * phi)), links


@kernel
def add_precision(series: Series, natural: Floats, Q: Floats) -> float:
    """Add P to Q, and return log det(P) / 2."""
    value, at = 0.0, raw(series.links)
    for run in range(len(series.runs)):
        phi, precision, links = _transition(series, run, natural)
        value += 0.5 * (series.runs[run, _END] - series.runs[run, _FIRST]) * math.log(precision)
        for k in links:
            raw(Q)[at[k + _NOW_IN_Q]] += precision
            raw(Q)[at[k + _LAST_IN_Q]] += precision * phi * phi
            raw(Q)[at[k + _BOTH_IN_Q]] -= precision * phi
    return value


@kernel
def add_effects_prior(series: Series, natural: Floats, x: Floats, gradient: Floats) -> float:
    """Return -x'Px / 2, and add its gradient."""
    value, at = 0.0, raw(series.links)
    for run in range(len(series.runs)):
        phi, precision, links = _transition(series, run, natural)
        for k in links:
            innovation = raw(x)[at[k + _NOW]] - phi * raw(x)[at[k + _LAST]]
            raw(gradient)[at[k + _NOW]] -= precision * innovation
            raw(gradient)[at[k + _LAST]] += precision * phi * innovation
            value -= 0.5 * precision * innovation * innovation
    return value


@kernel
def set_scores(
    series: Series, natural: Floats, x: Floats, w: Floats, adjoint: Floats, scores: Floats
) -> None:
    """Set the scores in log(sd) and in rho of (log det(P) - x'Pw + trace(adjoint P)) / 2."""
    at, B = raw(series.links), raw(adjoint)
    for run in range(len(series.runs)):
        phi, precision, links = _transition(series, run, natural)
        entry, gap = series.runs[run, _ENTRY], series.runs[run, _GAP]
        now = last = both = 0.0
        for k in links:
            i, j = at[k + _NOW], at[k + _LAST]
            now += raw(x)[i] * raw(w)[i] - B[at[k + _NOW_IN_Q]]
            last += raw(x)[j] * raw(w)[j] - B[at[k + _LAST_IN_Q]]
            both += 0.5 * (raw(x)[i] * raw(w)[j] + raw(x)[j] * raw(w)[i]) - B[at[k + _BOTH_IN_Q]]
        excess = (
            precision * (now - 2 * phi * both + phi * phi * last)
            - series.runs[run, _END]
            + series.runs[run, _FIRST]
        )
        if gap == 0:  # This is a term's first run.
            scores[entry], scores[entry + 1] = excess, 0.0
        else:
            in_phi = precision * (both - phi * last) - excess * phi / (1 - phi * phi)
            scores[entry] += excess
            scores[entry + 1] += in_phi * gap * natural[entry + 1] ** float(gap - 1)
