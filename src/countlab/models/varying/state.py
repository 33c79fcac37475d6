"""These types make up the compiled state of a chain."""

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
    """This holds each lowest unit's log likelihood, now and in the last pass."""

    rows: UnitRows
    nuisance: Floats  # The next pass will use these values, one a unit, on their natural scale.
    current: Floats
    sums: Sums


class Ridge(NamedTuple):
    """This holds the nuisance on its unconstrained scale, and its ties to the coefficients."""

    units: int
    crossover: float
    unconstrained: Floats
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
    """This holds each lowest unit's random-walk step, and how many it has accepted since it was tuned."""

    step_sizes: Floats
    accepted: Floats


class UnitState(NamedTuple):
    likelihood: UnitLikelihood
    tiers: tuple[Tier, ...]  # They run from the lowest to the population.
    covariances: tuple[Covariance, ...]
    ridge: Ridge
    moves: Any  # This is a `Collapsed` in a tuned chain, and a `Walk` in a textbook one.
    extra: Any  # This holds whatever else the model needs.


def new_state(problem: UnitProblem, tuned: bool, extra: Any) -> UnitState:
    size, width, priors = problem.size, padded(problem.units), problem.priors
    tiers = [new_tier(nesting.parent, nesting.parents, size) for nesting in problem.nestings]
    covariances = tuple(new_covariance(tier, priors["S0"], priors["nu"]) for tier in tiers)
    population = new_tier(np.zeros(1, dtype=np.int64), 1, size)
    population.precision[...] = np.eye(size)[..., None] / priors["sigma_beta"] ** 2

    units = len(problem.nuisance.guess) if problem.nuisance else 0
    crossover = problem.nuisance.crossover if problem.nuisance else 1.0
    unconstrained, proposal, standard = zeros((3, 1, padded(units)))
    centre, scale, tails = zeros((3, padded(units)))
    scale[:] = 1
    linear, cross, response = zeros((3, size, width))
    ridge = Ridge(
        units=units,
        crossover=crossover,
        unconstrained=unconstrained,
        proposal=proposal,
        standard=standard,
        centre=centre,
        scale=scale,
        tails=tails,
        linear=linear,
        cross=cross,
        response=response,
        mean_response=zeros((size, WIDTH)),
    )
    nuisance, current = zeros((2, width))
    return UnitState(
        UnitLikelihood(problem.rows, nuisance, current, new_sums(problem.units)),
        (*tiers, population),
        covariances,
        ridge,
        new_collapsed(size) if tuned else Walk(np.full(width, WALK_STEP / np.sqrt(size)), zeros(width)),
        extra,
    )
