"""Each fault is written into the real source of a sampler, and a test of exactness must then reject it."""

import numpy as np
import pytest

from countlab.models.hierarchy import collapsed, conjugate
from countlab.models.interface import Sampler
from countlab.models.poisson_glmm import iwls
from countlab.models.registry import get_model
from countlab.models.sampling import Mcmc
from countlab.models.shared import metropolis
from countlab.models.varying import moves
from countlab.models.zip import tuned as zip_tuned
from countlab.models.zip import updates
from countlab.models.zip_nested import tuned as nested_moves
from countlab.models.ztnb import alpha
from countlab.models.ztnb import likelihood as ztnb_likelihood
from countlab.models.ztp import likelihood as ztp_likelihood
from tests.models.agreement import draw_scalars, largest_gap, textbook_shares
from tests.models.geweke import LIMIT, largest_drift
from tests.models.planting import Fault, Planter

FAULTS = {
    "zip textbook: a rate taken as a scale": Fault(
        updates.update_parameters, "(t.theta_rate + poisson_rows)", "1 / (t.theta_rate + poisson_rows)"
    ),
    "ztp textbook: no truncation term": Fault(
        ztp_likelihood.terms, "1.0 / one_minus_exp_minus(rate)", "0.0 * rate + 1.0"
    ),
    "ztp textbook: a Wishart with a degree of freedom too many": Fault(
        conjugate.update_covariance, "sigma.children[parent]", "sigma.children[parent] + 1"
    ),
    "ztnb textbook: no Jacobian for alpha": Fault(
        ztnb_likelihood.log_alpha_terms, "size.shape", "size.shape - 1"
    ),
    "poisson_glmm textbook: no Hastings term": Fault(iwls._update_effects, "rules.hastings_weight", "0.0"),
    "zip tuned: the mixture's index one too low": Fault(
        zip_tuned.sweep,
        "state.totals.rows - state.totals.zeros + low",
        "state.totals.rows - state.totals.zeros + max(low - 1, 0)",
    ),
    "ztp tuned: no Jacobian for the stretch in beta's proposal": Fault(
        metropolis._propose_heavy, "(1 + 0.5 / tail)", "0.5 / tail"
    ),
    "ztp tuned: no determinant in the collapsed move": Fault(
        collapsed._log_marginal, "log(determinant)", "repeat(0.0)"
    ),
    "ztnb tuned: no Hastings term for alpha": Fault(
        alpha.propose_alpha,
        "size.log_ratio[0]\n        + log_alpha_terms(size, ridge.proposal[0, 0])",
        "log_alpha_terms(size, ridge.proposal[0, 0])",
    ),
    "zip_nested tuned: no Jacobian for p": Fault(nested_moves._set_p, "p_a * log_p", "(p_a - 1) * log_p"),
    "zip_nested tuned: no excess in the collapsed move": Fault(
        moves.accept_excess, "metropolis.accepts(excess, rng)", "True"
    ),
}
PLANTER = Planter(FAULTS.values())


def sampler_of(fault):
    return tuple(fault.split(":")[0].split())


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_source_is_caught(fault):
    name, sampler = sampler_of(fault)
    model = get_model(name)
    if sampler == "tuned":
        textbook_shares(name)  # kept from before the fault, which may lie in code that both use
    with PLANTER.plant(FAULTS[fault], f"countlab.models.{name}"):
        found = largest_gap(name) if sampler == "tuned" else largest_drift(model, model.samplers[sampler])
    assert found > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sampler"), sorted({sampler_of(fault) for fault in FAULTS}))
def test_with_every_fault_off_the_copy_is_the_real_sampler(name, sampler):
    real = draw_scalars(name, sampler, Mcmc(1, 20, 20))
    with PLANTER.plant(None, f"countlab.models.{name}"):
        np.testing.assert_allclose(draw_scalars(name, sampler, Mcmc(1, 20, 20)), real, rtol=1e-6)


def test_a_sampler_that_returns_the_prior_is_caught():
    model = get_model("ztp")

    def draw(data, priors, rng):
        return model.draw_effects(model.draw_prior(priors, data.design, rng), data.design, rng)

    sampler = Sampler.from_sweep(draw, lambda values, *others: draw(*others))
    assert largest_drift(model, sampler, chains=40) > LIMIT
