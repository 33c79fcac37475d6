"""The range of a function of one number over an interval, allowing for turning points and poles."""

from collections.abc import Callable

import numpy as np

from countlab.data import Floats

_TAIL = np.concatenate([2 ** np.arange(-6, 10, 0.5), 10.0 ** np.array([4, 6, 9, 12, 50, 300]), [np.inf]])
_ROUNDING = 1e-11
_SEARCH_POINTS, _SEARCH_ROUNDS = 33, 10  # Each round narrows the search 16 times.


def image_hull(function: Callable[[Floats], Floats], lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of a function over each interval, whose ends may be infinite.

    Both are NaN if an interval is missing, or if the function is undefined in a part of it.
    """
    least, greatest = np.full((2, len(lower)), np.nan)
    given = np.flatnonzero(lower <= upper)
    if not len(given):
        return least, greatest
    grid = _grid(np.concatenate([lower[given], upper[given]]))
    values = function(grid)
    # Far out, a ratio such as exp(b) / (1 + exp(b)) overflows. The last value before that is its limit.
    if len(defined := np.flatnonzero(~np.isnan(values))):
        first, last = defined[[0, -1]]
        if grid[0] == -np.inf and grid[first] < -30:
            values[:first] = values[first]
        if grid[-1] == np.inf and grid[last] > 30:
            values[last:] = values[last]
    for place, value in _turning_points(function, grid, values):
        grid, values = np.append(grid, place), np.append(values, value)
    for k in given:
        inside = values[(lower[k] <= grid) & (grid <= upper[k])]
        least[k], greatest[k] = inside.min(), inside.max()
    return least, greatest


def _grid(ends: Floats) -> Floats:
    """Return points from the least end to the greatest. Those beside an end show the slope there."""
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    low, high = finite.min(), finite.max()
    beside = 1e-7 * (high - low or 1)
    tails = [centre + sign * _TAIL for centre, sign in ((low, -1), (high, 1), (0, -1), (0, 1))]
    grid = np.concatenate([ends, finite - beside, finite + beside, np.linspace(low, high, 65), *tails])
    return np.unique(grid[(ends.min() <= grid) & (grid <= ends.max())])


def _turning_points(
    function: Callable[[Floats], Floats], grid: Floats, values: Floats
) -> list[tuple[float, float]]:
    """Return the place and value of each local extreme. A pole gives an infinite one on either side."""
    changes = np.diff(values)
    moving = np.flatnonzero(np.abs(changes) > _ROUNDING * np.fmin(np.abs(values[:-1]), np.abs(values[1:])))
    signs = np.sign(changes[moving])
    found = []
    for k in np.flatnonzero(signs[:-1] != signs[1:]):
        bracket = grid[[moving[k], moving[k + 1] + 1]]
        if np.isfinite(bracket).all():
            found.append(_extreme(function, bracket, signs[k]))
    return found


def _extreme(function: Callable[[Floats], Floats], bracket: Floats, sign: float) -> tuple[float, float]:
    """Return the place and value of the maximum within a bracket, or of the minimum if `sign` is -1."""
    falls = []
    for _ in range(_SEARCH_ROUNDS):
        grid = np.linspace(bracket[0], bracket[1], _SEARCH_POINTS)
        values = np.fmax(sign * function(grid), -np.inf)
        best = int(np.argmax(values))
        sides = [max(best - 1, 0), min(best + 1, len(grid) - 1)]
        bracket = grid[sides]
        falls.append(values[best] - values[[k for k in sides if k != best]].max())
        if np.isinf(values[best]) or np.ptp(bracket) < 1e-11 * abs(grid[best]):
            break
    # As the points close in, their values draw together at a turning point, and do not at a pole.
    if not falls[-1] <= 1e-3 * max(falls[:2]) + _ROUNDING * abs(values[best]):
        return grid[best], sign * np.inf
    is_zero = abs(values[best]) <= values[best] - values[sides].min() < np.inf
    return grid[best], 0.0 if is_zero and abs(values[best]) < 1e-5 else sign * values[best]
