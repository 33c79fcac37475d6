"""These kernels propose and accept values for a batch of units at once."""

import math

from numpy.random import Generator

from countlab.data import Floats
from countlab.kernels.elementary import exp, log, log1p
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import lanes, repeat, sqrt, where
from countlab.kernels.matrices import add_scaled

WALK_STEP = 2.38
"""This is the best random-walk step on a standard normal, times the square root of the dimension."""
_WALK_SHARE = 0.05  # This share of moves are short, which is cheap and enough to free a stuck unit.
_RESCUE_SHARE = 0.25  # This share of sweeps have far heavier tails, which bring a stray unit straight back.
_RESCUE_TAIL = 1.5  # In one dimension, this is like a t with 2 degrees of freedom.
_NARROWING = 0.4  # This offsets the stretch, which would widen the bulk as well as the tails.
_LEAN = 0.35  # A proposal's correlation with the old value is minus this, to offset that of rejections.
_TINY_SQUARE = 1e-300  # This keeps a radius from being 0.
_LEAST_STRETCHED = 1e-8  # Below this radius the stretch is 1, and its formula loses its digits.
_SHORT_ANGLE = 0.3  # A short move has this share of the tuned angle.
_LEAST_JITTER, _JITTER_RANGE = 0.85, 0.3  # Angles vary by 15% either way, so that no trajectory is periodic.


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


@kernel
def _propose_heavy(
    old: Floats, new: Floats, tails: Floats, log_ratio: Floats, units: int, rng: Generator
) -> None:
    """Propose a step that is reversible for a heavy-tailed relative of the standard normal.

    Stretching a normal draw's squared radius r to (exp(tail r) - 1) / tail gives the tails of a t
    with about 1 / tail degrees of freedom, at no further random number. Before the stretch, the draw
    leans away from the old value, which offsets the correlation that rejections bring.
    """
    draw_normals(new, units, rng)
    a, b, out = lanes(old), lanes(new), lanes(log_ratio)
    size = len(a)
    least_tail = _RESCUE_TAIL / (size + 1) if rng.random() < _RESCUE_SHARE else 0.0
    for block in range(len(out)):
        tail = where(lanes(tails)[block] > least_tail, lanes(tails)[block], least_tail)
        narrowing = sqrt(1.0 + _NARROWING * tail * size)
        old_grown, new_radius = repeat(_TINY_SQUARE), repeat(_TINY_SQUARE)
        for row in range(size):
            old_grown += a[row, block] * a[row, block]
        old_grown *= tail * narrowing * narrowing
        old_radius = log1p(old_grown)  # Both radii are squared, and times `tail`.
        old_shrink = old_radius / old_grown
        lean = -_LEAN * narrowing * sqrt(old_shrink)
        for row in range(size):
            b[row, block] = lean * a[row, block] + math.sqrt(1 - _LEAN**2) * b[row, block]
            new_radius += tail * b[row, block] * b[row, block]
        new_stretch = where(new_radius > _LEAST_STRETCHED, (exp(new_radius) - 1.0) / new_radius, 1.0)
        for row in range(size):
            b[row, block] *= sqrt(new_stretch) / narrowing
        out[block] += (1 + 0.5 / tail) * (new_radius - old_radius)
        if size != 2:
            out[block] += (size / 2 - 1) * log(new_stretch * old_shrink)


@inlined
def choose_walk(rng: Generator) -> bool:
    """Return whether this sweep takes small steps, which work even where an approximation is poor."""
    return rng.random() < _WALK_SHARE


@inlined
def vary_angle(angle: float, rng: Generator) -> float:
    """Jitter a joint move's length. A few short ones get a chain out of an approximation's thin tails."""
    return angle * (
        _SHORT_ANGLE if rng.random() < _WALK_SHARE else _LEAST_JITTER + _JITTER_RANGE * rng.random()
    )


@kernel
def propose(
    old: Floats, new: Floats, tails: Floats, log_ratio: Floats, units: int, walk: bool, rng: Generator
) -> None:
    """Propose values for units whose target is near a standard normal, and add the Hastings term."""
    if walk:
        draw_normals(new, units, rng)
        add_scaled(old, WALK_STEP / math.sqrt(len(old) + 1), new, new)
    else:
        _propose_heavy(old, new, tails, log_ratio, units, rng)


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
    """Return whether a proposal with this log ratio is accepted. NaN means reject."""
    return log_ratio + rng.standard_exponential() > 0
