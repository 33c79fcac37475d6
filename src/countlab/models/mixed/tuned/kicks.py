"""This module says where along a trajectory the kicks fall, and how hard each is.

The kicks add up the force of what is not normal, so they are a rule of quadrature. Gauss-Lobatto's is the
most accurate, which matters where thousands of effects each add a little error. The trapezoid's is the most
stable.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre

from countlab.data import Floats

MOST_IN_PANEL = 8
_MANY_EFFECTS = 1000
_LOBATTO_SHARE, _LOBATTO_SHARE_OF_MANY = 0.6, 0.9
KICK, TURN = range(2)
"""These index the last axis of a schedule."""


def schedule_for(effects: int) -> Floats:
    """Return a table whose row n has the kick and turn of each of n leapfrogs, as shares of their panel."""
    return _schedule(_LOBATTO_SHARE_OF_MANY if effects >= _MANY_EFFECTS else _LOBATTO_SHARE)


@cache
def _schedule(share: float) -> Floats:
    """Return the schedule that is this share of Gauss-Lobatto's rule, and otherwise the trapezoid's."""
    table = np.zeros((MOST_IN_PANEL + 1, MOST_IN_PANEL, 2))
    for n in range(1, MOST_IN_PANEL + 1):
        polynomial = Legendre.basis(n)
        nodes = np.array([-1, *np.sort(polynomial.deriv().roots().real), 1])
        lobatto = np.column_stack([1 / (n * (n + 1) * polynomial(nodes[:-1]) ** 2), np.diff(nodes) / 2])
        trapezoid = np.array([(0.5, 1), *[(1, 1)] * (n - 1)]) / n
        table[n, :n] = share * lobatto + (1 - share) * trapezoid
    return table
