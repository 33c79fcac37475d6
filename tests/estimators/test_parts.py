"""Tests of the zero part and the dispersion, joint tests, and Pearson's chi-square."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab import InputError
from countlab.data import CountData, Design
from countlab.models.registry import FORMULA_MODELS, get_model
from tests.studies import run_here

FORMULAS = {"formula": "y ~ x + arm", "zero": "~ x * arm", "dispersion": "~ x + z"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    x, z, arm = rng.normal(size=600), rng.normal(size=600), rng.choice(list("abc"), 600)
    mean, size = np.exp(1.8 + 0.1 * x), np.exp(1 + 0.3 * z)
    y = rng.negative_binomial(size, size / (size + mean)) * (rng.logistic(size=600) > -1 + 0.3 * x)
    return pd.DataFrame({"y": y, "x": x, "z": z, "arm": arm})


def fit(frame, model="zero_inflated_negbinomial", **changes):
    return countlab.fit(model, frame, **FORMULAS | {"estimator": "ml", "check": False} | changes)


@pytest.mark.parametrize(
    ("part", "term", "df", "larger", "smaller"),
    [
        ("zero", "x:arm", 2, {}, {"zero": "~ x + arm"}),
        ("zero", "x", 1, {"zero": "~ x + arm"}, {"zero": "~ arm"}),
        ("dispersion", "z", 1, {}, {"dispersion": "~ x"}),
        ("joint", "arm", 4, {"zero": "~ x + arm"}, {"formula": "y ~ x", "zero": "~ x"}),
        (
            "joint",
            "x",
            3,
            {"zero": "~ x + arm"},
            {"formula": "y ~ arm", "zero": "~ arm", "dispersion": "~ z"},
        ),
    ],
)
def test_a_likelihood_ratio_is_that_of_two_fits(frame, part, term, df, larger, smaller):
    whole = fit(frame)
    row = whole.tests("lrt", part=part).loc[term]
    statistic = 2 * (fit(frame, **larger).loglik - fit(frame, **smaller).loglik)
    assert (row["df"], row["statistic"]) == (df, pytest.approx(statistic, abs=1e-4))
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, df), rel=1e-3)
    assert whole.tests("wald", part=part)["statistic"][term] == pytest.approx(statistic, rel=0.15)


def test_the_parts_of_a_hurdle_are_a_logistic_and_a_truncated_regression(frame, tmp_path):
    formulas = {"formula": "y ~ x * arm", "dispersion": None}
    fit(frame, "hurdle_poisson", **formulas | {"zero": "~ arm * x"}).save(tmp_path / "fit.nc")
    hurdle = countlab.load(tmp_path / "fit.nc")
    zeros = fit(frame.assign(y=1 * (frame["y"] == 0)), "binomial", **formulas, zero=None).tests()
    counts = fit(frame[frame["y"] > 0], "truncated_poisson", **formulas, zero=None).tests()
    found = hurdle.tests(part="zero").rename({"arm:x": "x:arm"}).loc[zeros.index]
    pd.testing.assert_frame_equal(found, zeros, rtol=1e-3)
    columns = ["df", "statistic"]
    pd.testing.assert_frame_equal(hurdle.tests(part="joint")[columns], (zeros + counts)[columns], rtol=1e-3)
    resampled = hurdle.tests("bootstrap", part="zero", resamples=199)["p_value"]["arm"]
    assert resampled == pytest.approx(zeros["p_value"]["arm"], abs=0.12)


@pytest.mark.slow
def test_a_posterior_tests_its_parts_by_its_draws(frame):
    formulas = {"zero": "~ x + arm", "dispersion": None}
    sampled = fit(frame, "hurdle_poisson", **formulas, estimator="posterior", seed=1)
    for part in ("zero", "joint"):
        expected = fit(frame, "hurdle_poisson", **formulas).tests(part=part)
        pd.testing.assert_frame_equal(sampled.tests(part=part), expected, rtol=0.2, atol=0.3)


def test_a_dispersion_at_its_limit_has_no_wald_test(frame):
    even = frame.assign(y=np.random.default_rng(1).binomial(6, 0.5, len(frame)))
    limit = fit(even, "negbinomial", zero=None)
    assert limit.tests("wald", part="dispersion")["p_value"].isna().all()
    assert (limit.tests(part="dispersion")["p_value"] > 0.99).all()


def test_a_part_that_the_fit_lacks_is_refused(frame):
    plain = fit(frame, "poisson", zero=None, dispersion=None)
    pd.testing.assert_frame_equal(plain.tests(part="joint"), plain.tests())
    with pytest.raises(InputError, match="no formula for a zero part"):
        plain.tests(part="zero")
    with pytest.raises(InputError, match=r"part cannot be 'zeros'.*zero"):
        plain.tests(part="zeros")


@pytest.mark.parametrize("name", FORMULA_MODELS)
def test_each_familys_moments_are_those_of_its_probabilities(name):
    family, rows = get_model(name).family, 400
    part = Design(np.ones((rows, 1)), np.zeros(rows), ("Intercept",))
    trials = np.full(rows, 9) if family.distribution.has_trials else None
    design = Design(part.X, part.offset, part.coefs, zero=part if family.form.zero else None, trials=trials)
    values = {"b": np.array([0.4]), "zero_b": np.array([-0.5]), "alpha": 2, "phi": 1.5, "kappa": 3, "nu": 0.6}
    y = np.arange(rows)
    with np.errstate(all="ignore"):
        chances = np.nan_to_num(np.exp(family.log_likelihood(values, CountData(y, design))))
    mean, variance = family.moments(values, design)
    assert (mean[0], variance[0]) == pytest.approx((chances @ y, chances @ y**2 - (chances @ y) ** 2))


STUDY = {
    "model": "zero_inflated_poisson",
    "formula": "y ~ x + z + (1 | site)",
    "zero": "~ x + z",
    "design": {"factors": {"site": 12}, "observations": 25, "covariates": {"x": "normal", "z": "normal"}},
    "truth": {"b": [1.5, 0.2, 0], "zero_b": [-0.5, 0, 0.4], "sigma": [0.4]},
    "mcmc": None,
    "replicates": 2,
    "tests": ["zero(x)", "zero(z)", "joint(x)", "joint(z)", "overdispersion()"],
    "statistics": {"ratio": "pearson", "penalty": "bic - aic"},
}


def test_a_tests_truth_is_known_only_where_its_part_means_the_same(tmp_path):
    methods = {name: {"estimator": "ml", "model": name} for name in ("poisson", "hurdle_poisson")}
    results, _ = run_here(tmp_path, **STUDY, methods=methods | {"own": {"estimator": "ml"}})
    truths = results.estimates.query("replicate == 0").set_index(["method", "parameter"])["truth"]
    labels = [f"test[{name}]" for name in STUDY["tests"][:4]]
    assert list(truths["own"][labels]) == [0, 0.4, 0.2, 0.4]
    np.testing.assert_array_equal(truths["hurdle_poisson"][labels], [np.nan, 0.4, 0.2, 0.4])
    assert truths["poisson"]["test[joint(z)]"] == 0.4 and "test[zero(z)]" not in truths["poisson"]


R_METHODS = """
zeros <- function(data) glmmTMB::glmmTMB(y ~ x + z + (1 | site), data, family = poisson, ziformula = ~ x + z)
mixed <- function(data) lme4::glmer(y ~ x + z + (1 | site), data, family = poisson)
wide <- function(data) MASS::glm.nb(y ~ x + z, data)
"""


@pytest.mark.r
def test_fits_in_r_give_the_same_tests_and_statistics(tmp_path):
    (tmp_path / "theirs.R").write_text(R_METHODS)
    ml = {"estimator": "ml", "df": "none", "quadrature": 1}
    ours = {
        "zeros": ml,
        "mixed": ml | {"model": "poisson"},
        "wide": {"estimator": "ml", "model": "negbinomial", "formula": "y ~ x + z"},
    }
    methods = ours | {f"r_{name}": {"function": f"theirs.R:{name}"} for name in ours}
    methods["best"] = {"choose": ["mixed", "r_zeros", "r_wide"], "by": "bic"}
    rows = (
        run_here(tmp_path, **STUDY, methods=methods)[0]
        .estimates.set_index(["method", "parameter"])
        .sort_index()
    )
    for name in ours:
        for label in STUDY["statistics"]:
            np.testing.assert_allclose(rows["mean"][f"r_{name}", label], rows["mean"][name, label], rtol=2e-3)
    for label in STUDY["tests"]:
        theirs, own = (
            stats.norm.isf(rows["p_value"][name, f"test[{label}]"] / 2) for name in ("r_zeros", "zeros")
        )
        np.testing.assert_allclose(theirs, own, rtol=0.01, atol=0.01)
    assert (rows["mean"]["best", "chosen[r_zeros]"] == 1).all()
