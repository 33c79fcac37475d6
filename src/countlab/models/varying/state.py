"""The compiled state of a chain."""

from typing import Any, NamedTuple

import numpy as np

from countlab.data import Floats
from countlab.kernels.lanes import WIDTH, padded, zeros
from countlab.models.hierarchy.collapsed import new_collapsed
from countlab.models.hierarchy.conjugate import Covariance, new_covariance
from countlab.models.hierarchy.tier import Tier, new_tier
from countlab.models.shared.metropolis import WALK_STEP
from countlab.models.varying.problem import UnitProblem
from countlab.models.varying.rows import Sums, UnitRows, new_sums


class UnitLikelihood(NamedTuple):
    """Each lowest unit's log likelihood, now and in the last pass."""

    rows: UnitRows
    nuisance: Floats  # one a unit, on its natural scale: what the next pass will use
    current: Floats
    sums: Sums


class Ridge(NamedTuple):
    """The nuisance on its free scale, and its ties to the coefficients."""

    units: int
    crossover: float
    free: Floats
    proposal: Floats
    standard: Floats
    centre: Floats
    scale: Floats
    tails: Floats
    linear: Floats
    cross: Floats
    response: Floats
    mean_response: Floats


class Walk(NamedTuple):
    """Each lowest unit's random-walk step, and how many it has accepted since it was last tuned."""

    step_sizes: Floats
    accepted: Floats


class UnitState(NamedTuple):
    likelihood: UnitLikelihood
    tiers: tuple[Tier, ...]  # from the lowest to the population
    covariances: tuple[Covariance, ...]
    ridge: Ridge
    moves: Any  # Collapsed in a tuned chain, and Walk in a textbook one
    extra: Any  # whatever else the model needs


def new_state(problem: UnitProblem, tuned: bool, extra: Any) -> UnitState:
    size, width, priors = problem.size, padded(problem.units), problem.priors
    tiers = [new_tier(nesting.parent, nesting.parents, size) for nesting in problem.nestings]
    covariances = tuple(new_covariance(tier, priors["S0"], priors["nu"]) for tier in tiers)
    population = new_tier(np.zeros(1, dtype=np.int64), 1, size)
    population.precision[...] = np.eye(size)[..., None] / priors["sigma_beta"] ** 2

    units, crossover = (
        (len(problem.nuisance.guess), problem.nuisance.crossover) if problem.nuisance else (0, 1.0)
    )
    free, proposal, standard = zeros((3, 1, padded(units)))
    centre, scale, tails = zeros((3, padded(units)))
    scale[:] = 1
    linear, cross, response = zeros((3, size, width))
    ties = linear, cross, response, zeros((size, WIDTH))
    nuisance, current = zeros((2, width))
    return UnitState(
        UnitLikelihood(problem.rows, nuisance, current, new_sums(problem.units)),
        (*tiers, population),
        covariances,
        Ridge(units, crossover, free, proposal, standard, centre, scale, tails, *ties),
        new_collapsed(size) if tuned else Walk(np.full(width, WALK_STEP / np.sqrt(size)), zeros(width)),
        extra,
    )
