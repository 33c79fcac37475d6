"""A Metropolis step on log(alpha) has these two halves, and a sampler evaluates the likelihood between."""

import math

from numpy.random import Generator

from countlab.kernels.jit import inlined, kernel
from countlab.models.shared.metropolis import accepts
from countlab.models.varying.moves import keep_likelihood, likelihood_change, propose_nuisance
from countlab.models.varying.state import Ridge, UnitLikelihood
from countlab.models.ztnb.likelihood import Size, log_alpha_terms


@inlined
def _set_alpha(likelihood: UnitLikelihood, log_alpha: float) -> None:
    alpha = math.exp(log_alpha)
    for unit in range(len(likelihood.nuisance)):
        likelihood.nuisance[unit] = alpha


@kernel
def propose_alpha(likelihood: UnitLikelihood, ridge: Ridge, size: Size, walk: bool, rng: Generator) -> float:
    """Propose alpha, and return the log ratio without the terms that hold coefficients."""
    size.log_ratio[0] = 0.0
    propose_nuisance(ridge, walk, size.log_ratio, rng)
    _set_alpha(likelihood, ridge.proposal[0, 0])
    return (
        size.log_ratio[0]
        + log_alpha_terms(size, ridge.proposal[0, 0])
        - log_alpha_terms(size, ridge.unconstrained[0, 0])
    )


@kernel
def conclude_alpha(
    likelihood: UnitLikelihood, ridge: Ridge, log_ratio: float, units: int, rng: Generator
) -> bool:
    """Accept the proposed alpha or restore the old one, and return whether it was accepted."""
    accepted = accepts(log_ratio + likelihood_change(likelihood, units), rng)
    if accepted:
        ridge.unconstrained[0, 0] = ridge.proposal[0, 0]
        keep_likelihood(likelihood)
    else:
        _set_alpha(likelihood, ridge.unconstrained[0, 0])
    return accepted
