"""This is the notebook's scheme, corrected: IWLS for theta, beta and gamma, and Gibbs for the precisions."""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.poisson_glmm import iwls
from countlab.models.shared.chain import Block, run_sweeps

_RULES = iwls.Rules(hastings_weight=1.0, prior_weight=1.0, walk_share=0.2)


@kernel
def sweep(state: iwls.IwlsState, accepted: Floats, rng: Generator) -> None:
    table, priors, now = state.table, state.priors, state.now
    accepted[0] += iwls.update_theta(state, rng)
    accepted[1] += iwls.update_beta(state, state.fixed, rng)
    accepted[2] += iwls.update_gamma(state, rng)
    now.sds[0] = iwls.draw_sd(
        priors.shape + table.groups / 2, priors.rate + iwls.sum_of_squares(now.beta) / 2, rng
    )
    now.sds[1] = iwls.draw_sd(
        priors.shape + table.rows / 2, priors.rate + iwls.sum_of_squares(now.gamma) / 2, rng
    )


@entry
def advance(state: iwls.IwlsState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return iwls.starter(advance, _RULES, data, priors)


SAMPLER = Sampler(prepare, description="Bayesian IWLS within Gibbs")
