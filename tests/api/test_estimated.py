"""What a fit by maximum likelihood, quasi-likelihood or least squares can do, and `compare`."""

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.study.definition.resolve import read_study

RNG = np.random.default_rng(2)
TABLE = pd.DataFrame(
    {"site": np.repeat(range(16), 12), "sex": ["f", "m"] * 96, "hours": RNG.uniform(1, 3, 192)}
)
TABLE["food"] = np.where(TABLE["site"] % 2, "much", "little")
LOG_RATE = 0.5 + 0.9 * (TABLE["food"] == "much") + RNG.normal(0, 0.4, 16)[TABLE["site"]]
TABLE["y"] = RNG.negative_binomial(3, 3 / (3 + TABLE["hours"] * np.exp(LOG_RATE)))
TABLE["n"] = TABLE["y"] + RNG.integers(1, 9, 192)
FIXED = "food * sex + offset(log(hours))"
FITS = {
    "ml": ("negbinomial", f"y ~ {FIXED} + (1 | site)", {"estimator": "ml", "test": "lrt"}),
    "hurdle": ("hurdle_poisson", f"y ~ {FIXED} + (1 | site)", {"estimator": "ml", "zero": "~ food"}),
    "dispersion": ("negbinomial1", "y ~ food + (1 | site)", {"estimator": "ml", "dispersion": "~ sex"}),
    "shares": ("betabinomial", "cbind(y, n - y) ~ food + (1 | site)", {"estimator": "ml"}),
    "posterior of shares": ("binomial", "y | trials(n) ~ food + ns(hours, 2) + (1 | site)", {"draws": 200}),
    "quasi": ("poisson", f"y ~ {FIXED}", {"estimator": "quasi"}),
    "linear": ("poisson", "log(y + 1) ~ food * sex", {"estimator": "linear"}),
}


def fit(name, **changes):
    model, formula, options = FITS[name]
    return countlab.fit(model, TABLE, formula, seed=1, **options | changes)


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_gives_the_same_tables_and_a_study_that_analyses_as_it_did(name, command):
    first = fit(name)
    first.save("fit.nc")
    loaded = countlab.load("fit.nc")
    assert str(loaded) == str(first)
    for table in (lambda f: f.tests(), lambda f: f.contrasts("food"), lambda f: f.predict(TABLE[:3])):
        pd.testing.assert_frame_equal(table(loaded), table(first))
    assert loaded.residuals()["residual"].between(0, 1).all()
    assert command("init", "--from", "fit.nc", "--ignore-checks")[0] == 0
    (method,) = next(iter(read_study("study.yaml").scenarios.values())).methods.values()
    assert method.analysis.estimator == first.estimator


@pytest.mark.parametrize(("name", "words"), [("ml", "likelihood-ratio test"), ("shares", "Odds ratio")])
def test_the_page_has_the_right_words(name, words):
    page = fit(name).report()
    assert words in page and "R-hat" not in page


def test_rates_within_a_factor_are_those_of_the_cells():
    found = countlab.fit("poisson", TABLE, f"y ~ {FIXED}", estimator="ml")
    sums = TABLE.groupby(["sex", "food"])[["y", "hours"]].sum()
    rates, margin = sums["y"] / sums["hours"], np.exp(1.959964 / np.sqrt(sums["y"]))
    means = found.means("food", by="sex", rate=True)
    np.testing.assert_allclose(
        means[["mean", "lower", "upper"]].T, [rates, rates / margin, rates * margin], 1e-4
    )
    ratios = found.contrasts("food", by=["sex"]).set_index("sex")["ratio"]
    np.testing.assert_allclose(
        ratios, rates.xs("much", level="food") / rates.xs("little", level="food"), 1e-6
    )


def test_each_way_to_write_trials_gives_one_fit_whose_means_are_shares():
    ones = TABLE.loc[TABLE.index.repeat(TABLE["n"])]
    ones = ones.assign(fate=np.where(ones.groupby(level=0).cumcount() < ones["y"], "lived", "died"))
    ways = [
        (TABLE, "cbind(y, n - y)", None),
        (TABLE, "y | trials(n)", None),
        (TABLE.assign(share=TABLE["y"] / TABLE["n"]), "share", "n"),
        (ones, "fate", None),
    ]
    sums = TABLE.groupby("food")[["y", "n"]].sum()
    for table, left, weights in ways:
        found = countlab.fit("binomial", table, f"{left} ~ food", weights=weights, estimator="ml")
        np.testing.assert_allclose(found.means("food")["mean"], sums["y"] / sums["n"], rtol=1e-6)
        assert "odds_ratio" in str(found)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n | trials(y) ~ food", {}, "'n' has .* successes in rows? "),
        ("share ~ food", {}, "'share' is a share .* trials are not given"),
        ("y | trials(n) ~ food", {"weights": "less"}, "'less'.*row"),
        ("y | trials(n) ~ food", {"dispersion": "~ sex"}, "no dispersion"),
    ],
)
def test_a_mistake_in_the_trials_is_named(formula, options, message):
    table = TABLE.assign(share=TABLE["y"] / TABLE["n"], less=TABLE["site"] - 1)
    with pytest.raises(countlab.InputError, match=message):
        countlab.fit("binomial", table, formula, **options)


@pytest.mark.parametrize("estimator", ["ml", "posterior"])
def test_complete_separation_is_named(estimator):
    with pytest.warns(countlab.CountlabWarning) as caught:
        table = {"x": np.arange(20), "y": np.arange(20) > 9}
        countlab.fit("binomial", table, "y ~ x", estimator=estimator, seed=1)
    assert any("complete separation" in str(each.message) for each in caught)


def test_aic_sees_a_term_of_whole_sites_and_loo_says_that_it_cannot(command):
    formulas = {"without": "y ~ (1 | site)", "food": "y ~ food + (1 | site)"}
    for name, formula in formulas.items():
        countlab.fit("negbinomial", TABLE, formula, estimator="ml").save(f"{name}.nc")
    fits = {name: countlab.load(f"{name}.nc") for name in formulas}
    table = countlab.compare(fits)
    assert table["difference"].to_dict() == {"food": 0, "without": fits["without"].aic - fits["food"].aic}
    assert command("compare", "without.nc", "food.nc")[1].split("\n")[1].startswith("food")
    posteriors = {k: countlab.fit("negbinomial", TABLE, f, seed=1, draws=300) for k, f in formulas.items()}
    with pytest.raises(countlab.InputError, match=r"food\[T.much\].*constant within the levels of site"):
        countlab.compare(posteriors)
    with pytest.raises(countlab.InputError, match="different estimators"):
        countlab.compare([fits["food"], posteriors["food"]])
    with pytest.raises(countlab.InputError, match="192 and 191 rows"):
        countlab.compare([fits["food"], countlab.fit("poisson", TABLE[1:], "y ~ 1", estimator="ml")])


def test_a_probability_is_the_share_of_draws_and_the_prior_has_its_own_check():
    found = countlab.fit("poisson", TABLE, "y ~ sex", seed=1)
    draws = found.trace["posterior/b"].values[..., 1]
    assert found.probability("exp(b[sex[T.m]]) < 0.95") == (np.exp(draws) < 0.95).mean()
    assert found.contrasts("sex", below=1)["probability"].item() == pytest.approx((draws < 0).mean())
    tight = countlab.fit(
        "poisson", TABLE, "y ~ 1", seed=1, check=False, priors={"intercept_mean": -4, "intercept_sd": 0.2}
    )
    assert tight.predictive_checks(prior=True)["verdict"].iloc[0] == "fail"
    assert found.predictive_checks(prior=True)["verdict"].iloc[0] == "pass"


def test_serial_correlation_raises_an_alarm_until_it_is_modelled():
    design, truth = {"factors": {"site": 15, "year": 20}}, {"b": [2.5], "sigma": [0.6], "rho": [0.8]}
    table, _ = countlab.simulate("poisson", design, truth, formula="y ~ ar1(year + 0 | site)", seed=1)
    wrong = countlab.fit("negbinomial", table, "y ~ center(year) + (1 | site)", estimator="ml", seed=1)
    assert "ar1(year + 0 | site)" in str(wrong)
    right = countlab.fit("poisson", table, "y ~ center(year) + ar1(year + 0 | site)", estimator="ml", seed=1)
    assert not right.residual_checks()["alarm"].any()
