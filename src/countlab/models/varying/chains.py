"""This module starts the chains of the models with varying coefficients, and tunes them in warm-up."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.models.interface import Chain
from countlab.models.shared import tuning
from countlab.models.shared.chain import CompiledChain, Stored, stored
from countlab.models.varying.approximation import (
    UnitApproximation,
    approximate,
    attempt,
    match_draws,
    refit,
    row_moments,
)
from countlab.models.varying.problem import UnitProblem
from countlab.models.varying.proposals import Proposals
from countlab.models.varying.rows import unit_sums
from countlab.models.varying.state import UnitState, new_state

# The best acceptance of a random walk is 0.44 in one dimension, and falls to 0.234 in many.
_SCALAR_WALK_ACCEPTANCE, _WIDE_WALK_ACCEPTANCE, _WALK_ACCEPTANCE_GAP = 0.44, 0.234, 0.2
# Trajectories aim at this, since they cost little beside the pass that follows.
_TRAJECTORY_ACCEPTANCE = 0.75
# One stage changes the step size by at most these factors, since too long a step fails abruptly.
_STEP_SIZE_CUT, _STEP_SIZE_GROWTH = 0.5, 1.1
_LEAST_STEP_SIZE = 0.1  # This bounds a trajectory at 19 steps.
_GOOD_ACCEPTANCE = 0.75  # If every move is accepted this often, a refit would cost more than it gains.
# The quadratics are biased if the collapsed move's acceptance, times its share of a full angle, is lower.
_POOR_ACCEPTANCE = 0.5
_NARROW_SD = 0.7  # Below this sd of a log rate, the first quadratics are as good as refitted ones.
_MATCHED_DRAWS = 24  # Each costs several passes.
_INVERTED_EVERY = 5  # A few draws of each covariance fix its mean well enough, and inverting is slow.
_NUISANCE_TAILS = 1.7  # A logit or a log size is more skewed than a log rate of the same sd.


def _load(target: Floats, values: Floats) -> None:
    """Copy vectors or symmetric matrices, which come unit first, into the state's layout."""
    target[..., : len(values)] = values.T


def _find_parameters(problem: UnitProblem, state: UnitState) -> dict[str, Stored]:
    """Return where each parameter lives in the state."""
    found = {"mu_beta": stored(state.tiers[-1].coefs, lambda array: array[:, 0])}
    for nesting, tier, sigma in zip(problem.nestings, state.tiers, state.covariances, strict=False):
        found[nesting.coefs] = stored(tier.coefs, lambda array: array.T[: tier.units])  # noqa: B023
        parents = 0 if nesting is problem.nestings[-1] else slice(nesting.parents)
        found[nesting.covariance] = stored(sigma.covariance, lambda array: array.T[parents])  # noqa: B023
    if problem.nuisance:
        units = 0 if problem.nuisance.shared else slice(problem.units)
        found[problem.nuisance.name] = stored(state.likelihood.nuisance, lambda array: array[units])
    return found


class _VaryingChain(CompiledChain):
    tuned: bool

    def __init__(
        self,
        advance: Callable[..., None],
        moves: tuple[str, ...],
        proposals: Proposals,
        extra: Any,
        rng: Generator,
    ):
        self.moves, self.problem = moves, proposals.problem
        state = new_state(self.problem, self.tuned, extra)
        super().__init__(advance, state, _find_parameters(self.problem, state), rng)
        self.remember(*(self.parameters if self.tuned else ()))
        self._use(proposals)
        start = proposals.draw_start(rng)
        self.place({name: start[name].reshape(places.shape) for name, (_, places) in self.parameters.items()})

    @classmethod
    def starter(
        cls,
        advance: Callable[..., None],
        moves: tuple[str, ...],
        problem: UnitProblem,
        extra: Callable[[], Any] = float,
    ) -> Callable[[Generator], Chain]:
        """Return the function that starts a chain. `extra` makes each chain's `UnitState.extra`."""
        with np.errstate(all="ignore"):
            proposals = Proposals(problem, approximate(problem))
        return lambda rng: cls(advance, moves, proposals, extra(), rng)

    def _use(self, proposals: Proposals) -> None:
        """Load an approximation into the state."""
        approximation = self.approximation = proposals.approximation
        lowest, ridge = self.state.tiers[0], self.state.ridge
        _load(lowest.information, approximation.information)
        ridge.centre[: ridge.units] = approximation.unconstrained
        ridge.scale[: ridge.units] = approximation.unconstrained_sd

    def settle(self) -> None:
        problem, state = self.problem, self.state
        for nesting, tier, sigma, upper in zip(
            problem.nestings, state.tiers, state.covariances, state.tiers[1:], strict=False
        ):
            precision = np.linalg.inv(self.value(nesting.covariance).reshape(-1, problem.size, problem.size))
            precision = (precision + precision.mT) / 2
            _load(sigma.precision, precision)
            _load(sigma.cholesky, np.linalg.cholesky(precision).mT)
            tier.precision[..., : tier.units] = sigma.precision[..., nesting.parent]
            tier.mean[:, : tier.units] = upper.coefs[:, nesting.parent]
        unconstrained = state.ridge.unconstrained[0, : state.ridge.units]
        if problem.nuisance:
            natural = self.value(problem.nuisance.name)
            state.likelihood.nuisance[: problem.units] = natural
            unconstrained[:] = problem.nuisance.unconstrained(natural)
        _load(state.tiers[0].linear, self.approximation.linear_at(problem, unconstrained))
        coefs = self.value(problem.nestings[0].coefs)
        terms = problem.row_terms(
            row_moments(problem, coefs, self.approximation.information)[:1], unconstrained
        )
        state.likelihood.current[: problem.units] = unit_sums(problem.rows, terms[0])


class TextbookChain(_VaryingChain):
    """Warm-up tunes the length of each random-walk step. The nuisance's move, if any, comes second."""

    tuned = False

    def adapt(self, draws: int, last: bool) -> None:
        acceptance = self.recall(draws, last)["acceptance"]
        walk, ridge = self.state.moves, self.state.ridge
        if draws >= tuning.LEAST_TRIALS:
            wanted = _WIDE_WALK_ACCEPTANCE + _WALK_ACCEPTANCE_GAP / self.problem.size
            walk.step_sizes[:] = tuning.rescale_step_size(walk.step_sizes, walk.accepted / draws, wanted)
            if len(self.moves) > 1:
                ridge.scale[:] = tuning.rescale_step_size(
                    ridge.scale, acceptance[:, 1].mean(), _SCALAR_WALK_ACCEPTANCE
                )
        walk.accepted[:] = 0


class UnitChain(_VaryingChain):
    """Warm-up refits the quadratics, tunes the collapsed move (the last), and sets the sweeps a draw."""

    tuned = True

    def _use(self, proposals: Proposals) -> None:
        super()._use(proposals)
        problem, ridge, collapsed = self.problem, self.state.ridge, self.state.moves
        approximation = proposals.approximation
        _load(self.state.tiers[0].tails, proposals.tails)
        if problem.nuisance:
            _load(ridge.tails, tuning.tails(_NUISANCE_TAILS * approximation.unconstrained_sd, 1))
            _load(ridge.linear, approximation.linear)
            _load(ridge.cross, approximation.cross)
            _load(ridge.response, approximation.response)
            _load(ridge.mean_response, proposals.gaussian.means(approximation.cross)[-1])
        if proposals.momentum_shape is None:
            collapsed.angle[0] = 0
        else:
            collapsed.angle[0] = collapsed.angle[0] or np.pi / 2
            collapsed.shape[...] = proposals.momentum_shape

    def adapt(self, draws: int, last: bool) -> None:
        recent = self.recall(draws, last)
        collapsed = self.state.moves
        accepted, tried = collapsed.trajectories
        if tried >= tuning.LEAST_TRIALS:
            collapsed.angle[0] = tuning.rescale_angle(collapsed.angle[0], recent["acceptance"][:, -1].mean())
            factor = min(max(accepted / tried / _TRAJECTORY_ACCEPTANCE, _STEP_SIZE_CUT), _STEP_SIZE_GROWTH)
            collapsed.step_size[0] = max(_LEAST_STEP_SIZE, collapsed.step_size[0] * factor)
        collapsed.trajectories[:] = 0
        if draws < tuning.LEAST_DRAWS:
            return
        problem = self.problem
        names = ["mu_beta", problem.nestings[-1].covariance]
        if problem.nuisance and problem.nuisance.shared:
            names.append(problem.nuisance.name)
        self.sweeps_per_step = tuning.sweeps_per_step(self.sweeps_per_step, (recent[name] for name in names))
        # A nuisance's proposal always gains from its draws, and so does a unit whose rates range widely.
        narrow = self.approximation.row_sd.max() < _NARROW_SD
        can_wait = not last or (narrow and not problem.nuisance and self.sweeps_per_step == 1)
        if can_wait and np.nanmin(recent["acceptance"].mean(axis=0)) > _GOOD_ACCEPTANCE:
            return
        if refitted := attempt(lambda: self._refit(recent)):
            self._use(Proposals(problem, refitted))
            self.settle()

    def _refit(self, recent: dict[str, Floats]) -> UnitApproximation:
        """Return the approximation, refitted to the recent draws."""
        problem, now = self.problem, self.approximation
        coefs = recent[problem.nestings[0].coefs]
        square = (problem.size, problem.size)
        inverses = [
            np.linalg.inv(recent[nesting.covariance][::_INVERTED_EVERY]).mean(axis=0)
            for nesting in problem.nestings
        ]
        now = replace(now, precisions=[inverse.reshape(-1, *square) for inverse in inverses])
        unconstrained: Floats = np.zeros((len(coefs), 0))
        if nuisance := problem.nuisance:
            unconstrained = nuisance.unconstrained(recent[nuisance.name].reshape(len(coefs), -1))
            now = replace(
                now,
                unconstrained=unconstrained.mean(axis=0),
                unconstrained_sd=np.maximum(unconstrained.std(axis=0), now.unconstrained_sd / 2),
            )
            shifted = nuisance.shift(unconstrained) - nuisance.shift(now.unconstrained)
            coefs = coefs - now.response * shifted[..., None]
        mean = coefs.mean(axis=0)
        deviations = (coefs - mean).swapaxes(0, 1)
        now = refit(problem, now, mean, deviations.mT @ deviations / len(coefs))
        angle = self.state.moves.angle[0] / (np.pi / 2)
        if angle == 0 or angle * recent["acceptance"][:, -1].mean() > _POOR_ACCEPTANCE:
            return now
        some = slice(None, None, len(coefs) // _MATCHED_DRAWS)
        return match_draws(problem, now, recent[problem.nestings[0].coefs][some], unconstrained[some])
