"""A covariate that lies far from 0 gets the priors that it would get if it were centred."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.fits.formula_parts import prior_statements
from countlab.fits.prior_refusals import check_priors
from countlab.formula.reading import read_data
from countlab.models.centring import centre
from countlab.models.checks import resolve_priors
from countlab.models.mixed.origins import UncentredPriors
from countlab.models.registry import get_model
from countlab.models.sampling import Mcmc, sample
from tests import references
from tests.models.geweke import LIMIT, largest_drift

FAULTS = references.DATA / "faults"


def table(rows=120):
    rng = np.random.default_rng(0)
    year = rng.integers(2011, 2021, rows)
    columns = {
        "y": rng.poisson(3, rows),
        "year": year,
        "squared": year**2,
        "after": rng.integers(2019, 2021, rows),
        "date": pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, 60, rows), "D"),
        "seconds": 1.7e9 + rng.uniform(0, 86_400, rows),
        "lat": rng.normal(52, 0.3, rows),
        "period": rng.integers(1, 5, rows),
        "trt": rng.integers(0, 2, rows),
        "x": rng.normal(size=rows),
        "f": rng.choice(list("abc"), rows),
        "site": rng.choice(list("ABCDEF"), rows),
    }
    return pd.DataFrame(columns)


def problem(name, formula, priors=None, **further):
    frame = table().query("y > 0") if get_model(name).min_count else table()
    data, recipe = read_data(frame, formula, model=get_model(name), **further)
    model = get_model(name).bind(data.design)
    check_priors(model, data.design, recipe, priors)
    return model, data, resolve_priors(model, priors, len(data.design.coefs))


def centred(formula):
    return re.sub(r"\b(year|after|date|seconds|lat)\b", r"center(\1)", formula)


@pytest.mark.parametrize(
    "terms",
    [
        "year * trt",
        "after * f",
        "year * f * x",
        "year * lat",
        "I(year^2) + year",
        "(lat + I(lat^2)) * trt",
        "poly(year, 2, raw = TRUE)",
        "f / year",
        "0 + f + f:year",
        "date * trt + I(date^2)",
        "seconds * f",
        "year + (year | site)",
        "x + (1 | f) + (date * trt | site)",
    ],
)
def test_the_prior_of_a_far_covariate_is_that_of_the_centred_formula(terms):
    def prior(terms):
        """Return a prior draw's log density, and what the draw says of every row."""
        fixed = f"~ {terms.split(' + (')[0]}"
        model, data, priors = problem(
            "zero_inflated_negbinomial", f"y ~ {terms}", zero=f"~ {terms}", dispersion=fixed
        )
        design = data.design
        values = model.draw_prior(priors, design, np.random.default_rng(1))
        densities = model.log_prior({name: each[None] for name, each in values.items()}, priors, design)
        found = [part.X @ values[f"{prefix}b"] for prefix, part in design.parts.items()]
        unknown = {name: np.full(design.sizes["effect"], np.nan) for name in ("u", "zero_u") if design.terms}
        return np.concatenate(
            [*densities.values(), *found, np.log(model.expected_counts(values | unknown, design))]
        )

    np.testing.assert_allclose(prior(terms), prior(centred(terms)), rtol=1e-5, atol=1e-5)


def test_a_power_that_the_table_holds_is_centred_too():
    design = problem("poisson", "y ~ squared + year")[1].design
    found = centre(design.X, design.coefs, design.columns).X
    np.testing.assert_allclose(found[:, 1], (design.X[:, 2] - design.X[:, 2].mean()) ** 2)


def draws_of(model, data, priors, **settings):
    return sample(model, data, priors, seed=1, mcmc=Mcmc(1, 20, 40), **settings).posterior


def test_a_covariate_near_zero_keeps_its_priors_exactly():
    model, data, priors = problem("poisson", "y ~ period * trt + I(period^2) + (period | site)")
    ours, plain = draws_of(model, data, priors), draws_of(model, data, UncentredPriors(priors))
    for name in ours:
        np.testing.assert_array_equal(ours[name], plain[name])


def test_a_raw_year_leaves_an_interaction_as_the_data_have_it():
    fit = countlab.fit("poisson", FAULTS / "raw_baci.csv", "y ~ year * trt", seed=1)
    assert fit.summary()["mean"]["b[year:trt]"] == pytest.approx(-0.101, abs=0.003)
    stated = {each.name: each.prior for each in prior_statements(fit._fitted)}
    assert " at year = 201" in stated["b[trt]"]
    assert " at " not in stated["b[year:trt]"]
    stored = replace(fit._fitted, priors=UncentredPriors(fit._fitted.priors))
    assert not any(" at " in each.prior for each in prior_statements(stored))


def test_varying_slopes_of_a_raw_year_are_those_of_the_centred_one_in_the_users_coding():
    frame = pd.read_csv(FAULTS / "raw_year.csv")
    formula = "y ~ year + (year | site)"
    raw, other = (
        countlab.fit("poisson", frame, each, seed=1)._fitted for each in (formula, centred(formula))
    )
    ours, theirs = raw.pooled_draws, other.pooled_draws
    np.testing.assert_allclose(np.quantile(ours["b"][:, 1], [0.025, 0.975]), [-0.035, 0.112], atol=0.012)

    mean = frame["year"].mean()
    (level, slope), rho = ours["sigma"].T, ours["rho"][:, 0]
    at_mean = np.sqrt(level**2 + 2 * mean * rho * level * slope + (mean * slope) ** 2)
    np.testing.assert_allclose(
        np.median([at_mean, slope], axis=1), np.median(theirs["sigma"], axis=0), rtol=0.05
    )
    levels, slopes = np.split(ours["u"].mean(axis=0), 2)
    np.testing.assert_allclose(np.append(levels + mean * slopes, slopes), theirs["u"].mean(axis=0), atol=0.03)

    stated = {each.name: each.prior for each in prior_statements(raw)}
    assert stated["sigma[1|site]"] == f"Exponential(mean 1) at year = {mean:g}"
    assert stated["rho[1~year|site]"] == f"LKJ(2) at year = {mean:g}"


def test_what_is_kept_changes_no_draw_of_a_centred_term():
    found = problem("poisson", "y ~ year + (year | site)")
    np.testing.assert_array_equal(draws_of(*found)["rho"], draws_of(*found, keep=["rho"])["rho"])


def test_a_prior_that_the_user_sets_is_about_the_coefficient_as_it_is_reported():
    given = {"b_each": {"trt": {"mean": 3, "sd": 0.01}}}
    assert draws_of(*problem("poisson", "y ~ year * trt", given))["b"][..., 2].mean() == pytest.approx(
        3, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("agree", [True, False])
def test_the_sampler_and_the_simulator_have_the_same_centred_prior(agree):
    terms = "year * trt + (year | site)" if agree else "year * trt"
    model = get_model("zero_inflated_negbinomial")
    data, _ = read_data(
        table(30).assign(y=range(30)),
        f"y ~ {terms}",
        model=model,
        zero=f"~ {terms}",
        dispersion="~ year * trt",
    )
    sampler = ours = model.samplers["tuned"]
    if not agree:
        sampler = replace(ours, prepare=lambda data, priors: ours.prepare(data, UncentredPriors(priors)))
    drift = largest_drift(model, sampler, chains=100, design=data.design)
    assert (drift < LIMIT) == agree


@pytest.mark.parametrize(
    ("formula", "further", "advice"),
    [
        (
            "y ~ year + (year || site) + (1 | year)",
            {},
            "'y ~ center(year) + (center(year) || site) + (1 | year)'",
        ),
        ("y ~ (1 | site) + (0 + date | site)", {}, "'y ~ (1 | site) + (0 + center(date) | site)'"),
        ("y ~ year:f + offset(log(year))", {}, "'y ~ center(year):f + offset(log(year))'"),
        ("y ~ (log(lat) || site)", {}, "'y ~ (center(log(lat)) || site)'"),
        ("y ~ (date + I(date^2) | site)", {}, "'y ~ (center(date) + I(center(date)^2) | site)'"),
        ("y ~ x", {"zero": "~ (year || site)"}, "zero='~ (center(year) || site)'"),
        ("y ~ x", {"dispersion": "~ year:f"}, "dispersion='~ center(year):f'"),
    ],
)
def test_a_term_that_cannot_be_centred_is_refused_with_the_centred_formula(formula, further, advice):
    with pytest.raises(countlab.InputError, match=re.escape(f"Write {advice}.")):
        problem("hurdle_negbinomial", formula, **further)


@pytest.mark.parametrize(
    ("name", "formula", "priors"),
    [
        ("poisson", "y ~ period + (period || site)", None),
        ("poisson", "y ~ year + year:trt", None),
        ("poisson", "y ~ 0 + year", None),
        ("poisson", "y ~ (year || site)", {"sigma_each": {"1|site": {"mean": 1}, "year|site": {"mean": 1}}}),
        ("ztp", "y ~ period * trt + (period * trt | site)", None),
        ("ztp", "y ~ scale(year) + (scale(year) | site)", None),
        ("ztp", "y ~ year + (year | site)", {"S0": 0.1}),
    ],
)
def test_covariates_that_the_priors_suit_are_not_refused(name, formula, priors):
    assert problem(name, formula, priors)[1].design.rows > 100


@pytest.mark.parametrize(
    ("name", "formula", "advice"),
    [
        ("ztp", "y ~ year + (year | site)", "y ~ scale(year) + (scale(year) | site)"),
        ("ztnb", "y ~ seconds + (seconds | site)", "y ~ scale(seconds) + (scale(seconds) | site)"),
        ("zip_nested", "y ~ lat + (lat | site/f)", "y ~ scale(lat) + (scale(lat) | site/f)"),
        ("poisson_glmm", "y ~ year * trt + (1 | site)", "y ~ scale(year) * trt + (1 | site)"),
    ],
)
def test_the_write_ups_priors_refuse_a_covariate_far_from_unit_scale(name, formula, advice):
    with pytest.raises(countlab.InputError, match=re.escape(f"Write '{advice}'")):
        problem(name, formula)
