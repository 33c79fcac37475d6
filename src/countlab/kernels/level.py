"""One level of a normal hierarchy: units whose coefficients are normal around their parent's.

Each unit carries a quadratic, linear' x - x' information x / 2, for what lies below it. With its
prior that gives a normal conditional, and so standardised values that moves can propose or hold.
"""

from typing import NamedTuple

from numpy.random import Generator

from countlab.data import Floats, Ints
from countlab.kernels import matrices, metropolis
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, padded, repeat, zeros


class Links(NamedTuple):
    parents: int
    parent: Ints


class Level(NamedTuple):
    """Vectors are (coef, unit) and matrices (coef, coef, unit), with the units padded."""

    units: int
    links: Links
    coefs: Floats
    mean: Floats  # the parent's coefficients and precision, repeated for each unit
    precision: Floats
    linear: Floats
    information: Floats
    root: Floats  # of information + precision
    centre: Floats  # the conditional mean, standardised
    standard: Floats
    proposal: Floats
    scratch: Floats
    log_ratio: Floats
    tails: Floats  # of each unit's proposals


def new_level(parent: Ints, parents: int, size: int) -> Level:
    width = padded(len(parent))
    vectors = ("coefs", "mean", "linear", "centre", "standard", "proposal", "scratch")
    arrays = dict(zip(vectors, zeros((len(vectors), size, width)), strict=True))
    arrays |= zip(("precision", "information", "root"), zeros((3, size, size, width)), strict=True)
    return Level(len(parent), Links(parents, parent), log_ratio=zeros(width), tails=zeros(width), **arrays)


@kernel
def spread(links: Links, by_parent: Floats, by_unit: Floats) -> None:
    """Give each unit its parent's vector."""
    out = lanes(by_unit)
    for row in range(len(by_unit)):
        if links.parents == 1:
            for block in range(out.shape[1]):
                out[row, block] = repeat(by_parent[row, 0])
        else:
            for unit in range(len(links.parent)):
                by_unit[row, unit] = by_parent[row, links.parent[unit]]


@kernel
def total(values: Floats, units: int) -> float:
    """The sum without the padding."""
    blocks, partial = lanes(values), repeat(0.0)
    for block in range(units // WIDTH):
        partial += blocks[block]
    result = lane_sum(partial)
    for unit in range(units // WIDTH * WIDTH, units):
        result += values[unit]
    return result


@kernel
def sum_by_parent(links: Links, by_unit: Floats, by_parent: Floats) -> None:
    for row in range(len(by_unit)):
        if links.parents == 1:
            by_parent[row, 0] = total(by_unit[row], len(links.parent))
        else:
            for parent in range(links.parents):
                by_parent[row, parent] = 0.0
            for unit in range(len(links.parent)):
                by_parent[row, links.parent[unit]] += by_unit[row, unit]


@kernel
def factorise(level: Level) -> None:
    matrices.cholesky_of_sum(level.information, level.precision, level.root)


@kernel
def recentre(level: Level) -> None:
    matrices.multiply_add(level.precision, level.mean, 1.0, level.linear, level.centre)
    matrices.solve_root(level.root, level.centre)


@kernel
def standardise(level: Level) -> None:
    """Set `root`, `centre` and `standard` from the coefficients and their present conditional."""
    factorise(level)
    recentre(level)
    matrices.multiply_transposed_root(level.root, level.coefs, level.standard)
    matrices.add_scaled(level.standard, -1.0, level.centre, level.standard)


@kernel
def unstandardise(level: Level, standard: Floats, coefs: Floats) -> None:
    """The coefficients with these standardised values, under the conditional as it now is."""
    recentre(level)
    matrices.add_scaled(level.centre, 1.0, standard, coefs)
    matrices.solve_transposed_root(level.root, coefs)


@kernel
def send_up(level: Level, upper: Level) -> None:
    """Integrate out a factorised level, which leaves a quadratic for each of its parents."""
    gain = level.scratch
    for row in range(len(gain)):
        matrices.copy(level.precision[row], gain)
        matrices.solve(level.root, gain)
        matrices.multiply_add(level.precision, gain, -1.0, level.precision[row], level.proposal)
        sum_by_parent(level.links, level.proposal, upper.information[row])
    matrices.copy(level.linear, gain)
    matrices.solve(level.root, gain)
    matrices.clear(level.proposal)
    matrices.multiply_add(level.precision, gain, 1.0, level.proposal, level.proposal)
    sum_by_parent(level.links, level.proposal, upper.linear)


@kernel
def propose_walk(level: Level, steps: Floats, rng: Generator) -> None:
    """A random-walk proposal shaped like each unit's conditional. Starts `log_ratio` afresh."""
    factorise(level)
    metropolis.draw_steps(level.proposal, steps, level.units, rng)
    matrices.solve_transposed_root(level.root, level.proposal)
    matrices.add_scaled(level.coefs, 1.0, level.proposal, level.proposal)
    matrices.clear(level.log_ratio)


@kernel
def propose_standard(level: Level, walk: bool, rng: Generator) -> None:
    """Put new standardised values in `proposal`, for `unstandardise`. Starts `log_ratio` afresh."""
    standardise(level)
    matrices.clear(level.log_ratio)
    metropolis.propose(level.standard, level.proposal, level.tails, level.log_ratio, level.units, walk, rng)


@kernel
def add_prior_change(level: Level) -> None:
    matrices.add_quadratic_change(level.precision, level.mean, level.coefs, level.proposal, level.log_ratio)


@kernel
def quadratic_change(level: Level) -> None:
    """Set `log_ratio` to the change in each unit's quadratic from `coefs` to `proposal`."""
    matrices.add_scaled(level.coefs, 1.0, level.proposal, level.scratch)
    matrices.multiply_add(level.information, level.scratch, -0.5, level.linear, level.centre)
    slope, old, new, out = (
        lanes(level.centre),
        lanes(level.coefs),
        lanes(level.proposal),
        lanes(level.log_ratio),
    )
    for block in range(len(out)):
        change = repeat(0.0)
        for row in range(len(slope)):
            change += slope[row, block] * (new[row, block] - old[row, block])
        out[block] = change


@kernel
def accept_units(level: Level, rng: Generator) -> float:
    """Accept or reject each unit by its `log_ratio`, which then holds the decisions."""
    share = metropolis.decide(level.log_ratio, level.units, rng)
    for row in range(len(level.coefs)):
        metropolis.take(level.log_ratio, level.proposal[row], level.coefs[row])
    return share
