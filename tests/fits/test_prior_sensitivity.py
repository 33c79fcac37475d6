import dataclasses

import numpy as np
import pytest
from scipy import stats

import countlab
from countlab.models.centring import spans

QUICK = {"chains": 1, "draws": 5, "seed": 1, "check": False}


def normal_model(share, away):
    """A normal posterior with sd 1, `share` of its precision from a prior whose mean is `away` from it."""

    def draw(*args):
        return {"mu": args[-1].normal()}

    return countlab.Model(
        "normal",
        (countlab.Parameter("mu"),),
        lambda values, design, rng: rng.poisson(1, design.rows),
        log_prior=lambda draws, priors, design: {"tau": stats.norm.logpdf(draws["mu"], away, share**-0.5)},
        samplers={"exact": countlab.Sampler.from_sweep(draw, draw, warmup=0)},
    )


def sensitivity(model, draws=1000, seed=1):
    return (
        countlab.fit(model, {"y": [1, 2]}, "y ~ 1", draws=draws, seed=seed, check=False)
        .prior_sensitivity()
        .loc["mu"]
    )


@pytest.mark.parametrize(("share", "away", "sensitive"), [(0.9, 0, True), (0.1, -5, True), (0.3, 0.5, False)])
def test_a_normal_posterior_moves_as_the_closed_form_says(share, away, sensitive):
    row = sensitivity(normal_model(share, away))
    assert abs(row["shift"] - share * away) < 4 * row["shift_mcse"] < 0.2
    assert abs(row["spread"] + share / 2) < 4 * row["spread_mcse"] < 0.2
    assert (row["prior"], row["sensitive"]) == ("tau", sensitive)


def test_noise_that_passes_the_threshold_raises_no_alarm():
    def draw(*args):
        return {"mu": args[-1].normal(), "other": args[-1].normal()}

    model = dataclasses.replace(
        normal_model(1, 0),
        parameters=(countlab.Parameter("mu"), countlab.Parameter("other")),
        log_prior=lambda draws, priors, design: {"tau": 4 * draws["other"]},
        samplers={"exact": countlab.Sampler.from_sweep(draw, draw, warmup=0)},
    )
    rows = [sensitivity(model, draws=50, seed=seed) for seed in range(40)]
    assert sum(max(abs(row["shift"]), abs(row["spread"])) > 0.3 for row in rows) >= 10
    assert sum(row["sensitive"] for row in rows) <= 2


@pytest.mark.parametrize(
    ("log_prior", "message"), [(None, "needs the log_prior"), (lambda *_: 0.0, "must return a mapping")]
)
def test_a_missing_or_wrong_log_prior_is_named(log_prior, message):
    with pytest.raises(countlab.InputError, match=message):
        sensitivity(dataclasses.replace(normal_model(1, 0), log_prior=log_prior), draws=5)


def wishart(covariances):
    return sum(stats.wishart.logpdf(np.linalg.inv(each), 5, np.eye(2) / 0.3) for each in covariances)


def formula_priors(draw, table):
    x, rho = table.x.to_numpy(), draw["rho"][0]
    span = spans(x[:, None])[0]
    return {
        "intercept_sd": stats.norm.logpdf(draw["b"] @ [1, x.mean()] + np.log(table.effort).mean(), 0, 5),
        "b_sd": stats.norm.logpdf(draw["b"][1] * span, 0, 2.5),
        "sigma_each": stats.expon.logpdf(draw["sigma"][0], scale=0.2),
        "sigma_mean": stats.expon.logpdf(draw["sigma"][1] * span),
        "rho_shape": stats.beta.logpdf((rho + 1) / 2, 2, 2),
        "dispersion_mean": stats.expon.logpdf(draw["alpha"] ** -0.5),
        "zero_intercept_sd": stats.norm.logpdf(draw["zero_b"][0], 0, 2),
    }


WISHART = {"S0": 0.3, "nu": 5}
CASES = {
    "zip": (
        "y ~ 1",
        {"phi_a": 2, "phi_b": 3},
        lambda d, _: {
            "theta_rate": stats.gamma.logpdf(d["theta"], 0.01, scale=100),
            "phi_a": stats.beta.logpdf(d["phi"], 2, 3),
        },
    ),
    "ztnb": (
        "positive ~ x + (x | site)",
        WISHART | {"a": 2},
        lambda d, _: {
            "sigma_beta": stats.norm.logpdf(d["mu_beta"], 0, 5).sum(),
            "S0": wishart([d["Sigma"]]),
            "b": stats.gamma.logpdf(d["alpha"], 2, scale=10),
        },
    ),
    "zip_nested": (
        "y ~ x + (x | site/observer)",
        WISHART | {"p_b": 3},
        lambda d, _: {
            "sigma_beta": stats.norm.logpdf(d["mu_beta"], 0, 5).sum(),
            "S0": wishart([d["Sigma_beta"], *d["Sigma_alpha"]]),
            "p_a": stats.beta.logpdf(d["p"], 1, 3).sum(),
        },
    ),
    "poisson_glmm": (
        "y ~ x + (1 | site)",
        {"a": 1, "R": [[2, 1], [1, 3]]},
        lambda d, _: {
            "R": stats.multivariate_normal.logpdf(d["theta"], [1, 1], [[2, 1], [1, 3]]),
            "precision_rate": stats.gamma.logpdf(
                [d["sigma1"] ** -2, d["sigma2"] ** -2], 0.5, scale=1 / 0.0164
            ).sum(),
        },
    ),
    "hurdle_negbinomial": (
        "y ~ x + offset(log(effort)) + (x | site)",
        {"sigma_each": {"1|site": {"mean": 0.2}}},
        formula_priors,
    ),
}


@pytest.mark.parametrize("model", CASES)
def test_the_log_priors_match_scipy_up_to_a_constant(model, survey):
    formula, priors, by_scipy = CASES[model]
    fitted = countlab.fit(
        model, survey.assign(positive=survey.y + 1), formula, priors=priors, **QUICK
    )._fitted
    draws = {name: each[0] for name, each in fitted.draws.posterior.items()}
    ours = fitted.model.log_prior(draws, fitted.priors, fitted.data.design)
    theirs = [by_scipy(draw, survey) for draw in fitted.each_draw()]
    assert set(ours) == set(theirs[0])
    for key, values in ours.items():
        assert np.ptp(values - [each[key] for each in theirs]) < 1e-8, key
