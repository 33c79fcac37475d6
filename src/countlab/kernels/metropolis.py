"""Proposals and acceptance for a batch of units at once, and a slice step for one scalar."""

import math
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels.elementary import exp, log1p
from countlab.kernels.jit import inlined, kernel, template
from countlab.kernels.lanes import Lanes, lanes, repeat, sqrt, where
from countlab.kernels.matrices import add_scaled

WALK_STEP = 2.38
"""The best random-walk step on a standard normal, times the root of the dimension."""
_WALK_SHARE = 0.1
_TAIL = 0.3
_MOST_SHRINKS = 100


@kernel
def draw_normals(vector: Floats, units: int, rng: Generator) -> None:
    for row in range(len(vector)):
        for unit in range(units):
            vector[row, unit] = rng.standard_normal()


@kernel
def draw_steps(vector: Floats, lengths: Floats, units: int, rng: Generator) -> None:
    for row in range(len(vector)):
        for unit in range(units):
            vector[row, unit] = lengths[unit] * rng.standard_normal()


@inlined
def _log_heavy_density(normal_square: Lanes, square: Lanes, size: int, tail: float) -> Lanes:
    """At a point of squared radius `square`, stretched from one of `normal_square`."""
    stretch = log1p(where(square > normal_square, square / normal_square - 1.0, 0.0))
    return (1 - size / 2) * stretch - (0.5 + tail) * normal_square


@kernel
def propose_heavy(
    old: Floats, new: Floats, log_ratio: Floats, units: int, tail: float, rng: Generator
) -> None:
    """Propose standardised values afresh, and add the Hastings term to each unit's `log_ratio`.

    A normal draw's squared radius r is stretched to (exp(tail r) - 1) / tail. That gives the tails
    of a t with 1 / tail degrees of freedom, and needs no further random number.
    """
    draw_normals(new, units, rng)
    a, b, out = lanes(old), lanes(new), lanes(log_ratio)
    size = len(a)
    for block in range(len(out)):
        old_square = repeat(0.0)
        normal_square = repeat(0.0)
        for row in range(size):
            old_square += a[row, block] * a[row, block]
            normal_square += b[row, block] * b[row, block]
        grown = tail * normal_square
        square = where(grown > 1e-6, (exp(grown) - 1.0) / tail, normal_square)
        scale = where(grown > 1e-6, sqrt(square / normal_square), 1.0)
        for row in range(size):
            b[row, block] *= scale
        reverse = _log_heavy_density(log1p(tail * old_square) / tail, old_square, size, tail)
        out[block] += reverse - _log_heavy_density(normal_square, square, size, tail)


@inlined
def choose_walk(rng: Generator) -> bool:
    """Whether this sweep takes small steps, which work even where an approximation is poor."""
    return rng.random() < _WALK_SHARE


@inlined
def vary_reach(reach: float, rng: Generator) -> float:
    """Jitter a joint move's length. A few short ones get a chain out of an approximation's thin tails."""
    return reach * (0.3 if rng.random() < _WALK_SHARE else 0.85 + 0.3 * rng.random())


@kernel
def propose(old: Floats, new: Floats, log_ratio: Floats, units: int, walk: bool, rng: Generator) -> None:
    """Propose values for units whose target is near a standard normal, and add the Hastings term."""
    if walk:
        draw_normals(new, units, rng)
        add_scaled(old, WALK_STEP / math.sqrt(len(old) + 1), new, new)
    else:
        propose_heavy(old, new, log_ratio, units, _TAIL / (len(old) + 1), rng)


@kernel
def decide(log_ratio: Floats, units: int, rng: Generator) -> float:
    """Turn each log ratio into 1 (accept) or 0, and return the share accepted. NaN means reject."""
    accepted = 0.0
    for unit in range(units):
        log_ratio[unit] = log_ratio[unit] + rng.standard_exponential() > 0
        accepted += log_ratio[unit]
    for unit in range(units, len(log_ratio)):
        log_ratio[unit] = 0.0
    return accepted / units


@kernel
def take(decisions: Floats, proposed: Floats, current: Floats) -> None:
    """Copy one value a unit, where `decide` accepted."""
    chosen, new, now = lanes(decisions), lanes(proposed), lanes(current)
    for block in range(len(now)):
        now[block] = where(chosen[block] > 0.0, new[block], now[block])


@inlined
def accepts(log_ratio: float, rng: Generator) -> bool:
    """NaN means reject."""
    return log_ratio + rng.standard_exponential() > 0


@template
def slice_step(
    log_density: Callable[..., float], context: Any, now: float, width: float, rng: Generator
) -> float:
    """Neal's (2003) slice sampler with shrinkage alone. Its last call of `log_density` is at the result."""
    level = log_density(now, context) - rng.standard_exponential()
    low = now - width * rng.random()
    high = low + width
    for attempt in range(_MOST_SHRINKS + 1):
        point = low + (high - low) * rng.random() if attempt < _MOST_SHRINKS else now
        if log_density(point, context) > level:
            break
        low, high = (point, high) if point < now else (low, point)
    return point
