"""A tier of a normal hierarchy is a set of units whose coefficients are normal around their parent's.

Each unit carries a quadratic, linear' x - x' information x / 2, for what lies below it. With its
prior that gives a normal conditional, and so standardised values that moves can propose or hold.
"""

from typing import NamedTuple

from numpy.random import Generator

from countlab.data import Floats, Ints
from countlab.kernels import matrices
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lanes, padded, repeat, zeros
from countlab.models.shared import metropolis


class Links(NamedTuple):
    """This gives the number of parents, and the parent of each unit."""

    parents: int
    parent: Ints


class Tier(NamedTuple):
    """In a tier's state, vectors are (coef, unit) and matrices (coef, coef, unit), with the units padded."""

    units: int
    links: Links
    coefs: Floats
    mean: Floats  # This and `precision` are the parent's, repeated for each unit.
    precision: Floats
    linear: Floats
    information: Floats
    cholesky: Floats  # This is the factor of information + precision.
    centre: Floats  # This is the conditional mean, standardised.
    standard: Floats
    proposal: Floats
    scratch: Floats
    log_ratio: Floats
    tails: Floats  # This says how heavy the tails of each unit's proposals are.


def new_tier(parent: Ints, parents: int, size: int) -> Tier:
    width = padded(len(parent))
    vectors = ("coefs", "mean", "linear", "centre", "standard", "proposal", "scratch")
    arrays = dict(zip(vectors, zeros((len(vectors), size, width)), strict=True))
    arrays |= zip(("precision", "information", "cholesky"), zeros((3, size, size, width)), strict=True)
    return Tier(len(parent), Links(parents, parent), log_ratio=zeros(width), tails=zeros(width), **arrays)


@kernel
def repeat_for_units(links: Links, by_parent: Floats, by_unit: Floats) -> None:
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
def sum_by_parent(links: Links, by_unit: Floats, by_parent: Floats) -> None:
    for row in range(len(by_unit)):
        if links.parents == 1:
            by_parent[row, 0] = matrices.total(by_unit[row], len(links.parent))
        else:
            for parent in range(links.parents):
                by_parent[row, parent] = 0.0
            for unit in range(len(links.parent)):
                by_parent[row, links.parent[unit]] += by_unit[row, unit]


@kernel
def factorise(tier: Tier) -> None:
    """Set the Cholesky factor of each unit's conditional precision."""
    matrices.cholesky_of_sum(tier.information, tier.precision, tier.cholesky)


@kernel
def recentre(tier: Tier) -> None:
    """Set each unit's `centre` from its parent's present coefficients."""
    matrices.multiply_add(tier.precision, tier.mean, 1.0, tier.linear, tier.centre)
    matrices.solve_lower(tier.cholesky, tier.centre)


@kernel
def standardise(tier: Tier) -> None:
    """Set `cholesky`, `centre` and `standard` from the coefficients and their present conditional."""
    factorise(tier)
    recentre(tier)
    matrices.multiply_lower_transposed(tier.cholesky, tier.coefs, tier.standard)
    matrices.add_scaled(tier.standard, -1.0, tier.centre, tier.standard)


@kernel
def unstandardise(tier: Tier, standard: Floats, coefs: Floats) -> None:
    """Fill `coefs` from these standardised values, under the conditional as it now is."""
    recentre(tier)
    matrices.add_scaled(tier.centre, 1.0, standard, coefs)
    matrices.solve_lower_transposed(tier.cholesky, coefs)


@kernel
def integrate_out(tier: Tier, upper: Tier) -> None:
    """Integrate out a factorised tier, which leaves a quadratic for each of its parents."""
    solved = tier.scratch
    for row in range(len(solved)):
        matrices.copy(tier.precision[row], solved)
        matrices.solve(tier.cholesky, solved)
        matrices.multiply_add(tier.precision, solved, -1.0, tier.precision[row], tier.proposal)
        sum_by_parent(tier.links, tier.proposal, upper.information[row])
    matrices.copy(tier.linear, solved)
    matrices.solve(tier.cholesky, solved)
    matrices.clear(tier.proposal)
    matrices.multiply_add(tier.precision, solved, 1.0, tier.proposal, tier.proposal)
    sum_by_parent(tier.links, tier.proposal, upper.linear)


@kernel
def propose_walk(tier: Tier, step_sizes: Floats, rng: Generator) -> None:
    """Propose a random-walk step that is shaped like each unit's conditional, and clear `log_ratio`."""
    factorise(tier)
    metropolis.draw_steps(tier.proposal, step_sizes, tier.units, rng)
    matrices.solve_lower_transposed(tier.cholesky, tier.proposal)
    matrices.add_scaled(tier.coefs, 1.0, tier.proposal, tier.proposal)
    matrices.clear(tier.log_ratio)


@kernel
def propose_standard(tier: Tier, walk: bool, rng: Generator) -> None:
    """Put new standardised values in `proposal`. Set `log_ratio` to the Hastings term."""
    standardise(tier)
    matrices.clear(tier.log_ratio)
    metropolis.propose(tier.standard, tier.proposal, tier.tails, tier.log_ratio, tier.units, walk, rng)


@kernel
def add_prior_change(tier: Tier) -> None:
    """Add to `log_ratio` the change in each unit's log prior from `coefs` to `proposal`."""
    matrices.add_quadratic_change(tier.precision, tier.mean, tier.coefs, tier.proposal, tier.log_ratio)


@kernel
def quadratic_change(tier: Tier) -> None:
    """Set `log_ratio` to the change in each unit's quadratic from `coefs` to `proposal`."""
    matrices.add_scaled(tier.coefs, 1.0, tier.proposal, tier.scratch)
    matrices.multiply_add(tier.information, tier.scratch, -0.5, tier.linear, tier.centre)
    score = lanes(tier.centre)
    old, new = lanes(tier.coefs), lanes(tier.proposal)
    out = lanes(tier.log_ratio)
    for block in range(len(out)):
        change = repeat(0.0)
        for row in range(len(score)):
            change += score[row, block] * (new[row, block] - old[row, block])
        out[block] = change


@kernel
def accept_units(tier: Tier, rng: Generator) -> float:
    """Accept or reject each unit, and return the share accepted. `log_ratio` then holds the decisions."""
    share = metropolis.decide(tier.log_ratio, tier.units, rng)
    for row in range(len(tier.coefs)):
        metropolis.take(tier.log_ratio, tier.proposal[row], tier.coefs[row])
    return share
