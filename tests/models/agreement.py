"""Set a model's `tuned` sampler beside its `textbook` one, on data so few that the quadratics fit badly.

Geweke's test pays for a set-up at every few draws. Here there are 100,000 draws for each, so this sees
errors in a tuned move that are several times smaller. It cannot see one in code that both samplers use.
"""

from functools import cache
from unittest import mock

import numpy as np
from scipy import stats

from countlab.models.checks import resolve_priors
from countlab.models.registry import get_model
from countlab.models.sampling import Mcmc, sample
from countlab.models.varying import proposals
from tests.designs import make_design, simulate

DRAWS, BATCHES = 100_000, 200
WIDE_EFFECTS = {"S0": 3, "precision_rate": 4}  # These give sds near 1.


def draw_scalars(name, sampler, mcmc):
    """Return the draws of the first few scalars of every parameter, as (draw, scalar)."""
    model = get_model(name)
    design = make_design(model, [1, 3, 2, 4, 1, 2] if model.levels else [6], per_group=2, offset=0.3)
    priors = {key: WIDE_EFFECTS.get(key, value) for key, value in model.example_priors.items()}
    problem = model, simulate(model, design)[0], resolve_priors(model, priors, len(design.coefs))
    # This makes sure that every move is tried.
    with mock.patch.object(proposals, "worth_collapsing", return_value=True):
        drawn = sample(*problem, seed=0, sampler=sampler, mcmc=mcmc).posterior
    return np.column_stack([values.reshape(values.shape[1], -1)[:, :4] for values in drawn.values()])


def _shares(draws, quantiles):
    """Return the share of draws under each quantile, and its standard error by batch means."""
    batches = (draws.reshape(BATCHES, -1, 1, draws.shape[1]) <= quantiles).mean(axis=1)
    return batches.mean(axis=0), stats.sem(batches)


@cache
def textbook_shares(name):
    draws = draw_scalars(name, "textbook", Mcmc(1, DRAWS, thin=4))
    quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    return quantiles, *_shares(draws, quantiles)


def largest_gap(name):
    """Return the largest |z| between the two samplers' shares."""
    quantiles, theirs, their_error = textbook_shares(name)
    ours, our_error = _shares(draw_scalars(name, "tuned", Mcmc(1, DRAWS)), quantiles)
    return np.abs((ours - theirs) / np.hypot(our_error, their_error)).max()
