"""The correlations of a fit's population-level scalars show which of them trade off."""

import numpy as np

from countlab.data import Floats
from countlab.study.storage.correlations import pairs

_FIRST_LOOK = 40


def of_factor(factor: Floats) -> Floats:
    """Return the correlation of each pair of columns, given that their covariance is `factor.T @ factor`."""
    with np.errstate(all="ignore"):
        scaled = factor / np.sqrt((factor * factor).sum(axis=0))
        return (scaled.T @ scaled)[pairs(factor.shape[1])].astype(np.float32)


def of_draws(draws: Floats) -> Floats:
    """Return the correlation of each pair of columns of a (draw, scalar) array.

    A pair has none if one scalar only restates the other, as a matrix's mirrored entry or a logarithm does.
    """
    with np.errstate(all="ignore"):
        found = of_factor(draws - draws.mean(axis=0))
        steps = np.sign(np.diff(draws[:_FIRST_LOOK], axis=0))
        first, second = pairs(draws.shape[1])
        agreeing = np.abs(steps.T @ steps)
        moves = agreeing.diagonal()
        for k in np.flatnonzero(agreeing[first, second] >= np.minimum(moves[first], moves[second])):
            one, other = draws[:, first[k]], draws[:, second[k]]
            if not np.isnan(found[k]) and (_follows(one, other) or _follows(other, one)):
                found[k] = np.nan
    return found


def _follows(one: Floats, other: Floats) -> bool:
    """Say whether one scalar's draws only rise, or only fall, with the other's."""
    steps = np.diff(one[np.argsort(other)])
    return bool((steps >= 0).all() or (steps <= 0).all())
