"""This sampler follows the notebook's scheme with its errors.

Its proposal densities cancel, and its log prior of theta lacks the factor 1/2. Both precisions have
no prior, take their shape from the number of groups, and are given a scale as their rate. Its
acceptance ratio for beta reads R's global theta, which is the chain's start.
"""

from collections.abc import Callable

from numpy.random import Generator

from countlab.data import CountData, Floats, Values
from countlab.kernels.jit import entry, kernel
from countlab.models.interface import Chain, Sampler
from countlab.models.poisson_glmm import iwls
from countlab.models.shared.chain import Block, run_sweeps

_RULES = iwls.Rules(hastings_weight=0.0, prior_weight=2.0, walk_share=0.0)


@kernel
def sweep(state: iwls.IwlsState, accepted: Floats, rng: Generator) -> None:
    shape, now = state.table.groups / 2, state.now
    accepted[0] += iwls.update_theta(state, rng)
    accepted[1] += iwls.update_beta(state, state.fixed_at_start, rng)
    accepted[2] += iwls.update_gamma(state, rng)
    now.sds[0] = iwls.draw_sd(shape, 2 / iwls.sum_of_squares(now.beta), rng)
    now.sds[1] = iwls.draw_sd(shape, 2 / iwls.sum_of_squares(now.gamma), rng)


@entry
def advance(state: iwls.IwlsState, block: Block, rng: Generator) -> None:
    run_sweeps(sweep, state, block, rng)


def prepare(data: CountData, priors: Values) -> Callable[[Generator], Chain]:
    return iwls.starter(advance, _RULES, data, priors)


SAMPLER = Sampler(prepare, description="the notebook with its errors", exact=False)
