"""A method with a cluster and no group terms is judged against population-averaged values."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

import countlab
from countlab.report.hypotheses import Hypotheses
from countlab.report.study import write_study_report
from tests.formula_studies import TREATED
from tests.studies import run_here

DESIGN = {"factors": {"site": 12}, "observations": 8, "covariates": {"treated": TREATED}}
WITH_X = DESIGN | {"covariates": {"treated": TREATED, "x": "normal"}}


def truths(folder, method, formula="y ~ treated", design=DESIGN, **study):
    """Return the method's true values, which must be the same in every replicate."""
    method = {"estimator": "ml", "se": "CR0", "cluster": "site", "formula": formula} | method
    study = {"formula": study.pop("generating"), "design": design, "replicates": 2} | study
    estimates = run_here(folder, **study, methods={"marginal": method})[0].estimates
    found = estimates.pivot(index="parameter", columns="replicate", values="truth")
    np.testing.assert_array_equal(found[0], found[1])
    return found[0]


def risk(log_odds, sd):
    return integrate.quad(lambda u: expit(log_odds + sd * u) * stats.norm.pdf(u), -12, 12)[0]


def test_a_log_link_adds_half_of_each_variance_and_a_varying_null_effect_is_an_effect(tmp_path):
    found = truths(
        tmp_path,
        {"estimator": "gee"},
        "y ~ treated + x",
        WITH_X,
        model="poisson",
        generating="y ~ treated + x + (1 | site) + (0 + treated | site)",
        truth={"b": [1, 0, 0.3], "sigma": [0.6, 0.4]},
        tests=["treated"],
        estimands={"ratio": "exp(b[treated])"},
    )
    assert found["b[x]"] == 0.3
    expected = {"b[Intercept]": 1.18, "b[treated]": 0.08, "test[treated]": 0.08, "ratio": np.exp(0.08)}
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=1e-7)
    write_study_report(tmp_path / "results" / "study", tmp_path / "report")
    assert "population-averaged true values" in (tmp_path / "report" / "index.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("method", "link"), [({}, logit), ({"model": "poisson"}, np.log), ({"estimator": "linear"}, np.positive)]
)
def test_binary_data_have_the_odds_ratio_the_risk_ratio_and_the_risk_difference(tmp_path, method, link):
    study = {"model": "binomial", "generating": "y ~ treated + (1 | site)"}
    found = truths(tmp_path, method, **study, truth={"b": [-1, 0.8], "sigma": [1.5]})
    control, treated = link(risk(-1, 1.5)), link(risk(-0.2, 1.5))
    assert found.tolist() == pytest.approx([control, treated - control], abs=1e-6)


def test_a_null_effect_stays_exactly_null_beside_covariates_that_are_drawn(tmp_path):
    study = {"model": "binomial", "generating": "y ~ treated + x + (1 | site)", "tests": ["treated"]}
    found = truths(tmp_path, {}, "y ~ treated + x", WITH_X, **study, truth={"b": [-1, 0, 1], "sigma": [1.5]})
    assert found["b[treated]"] == found["test[treated]"] == 0 and 0.68 < found["b[x]"] < 0.76


def test_a_covariate_that_is_left_out_is_averaged_over_too(tmp_path):
    study = {"model": "binomial", "generating": "y ~ treated + x + (1 | site)"}
    design = WITH_X | {"observations": 40}
    found = truths(tmp_path, {}, design=design, **study, truth={"b": [-1, 0.8, 0.6], "sigma": [0.8]})
    control, treated = logit(risk(-1, 1)), logit(risk(-0.2, 1))
    assert found.tolist() == pytest.approx([control, treated - control], abs=3e-3)


def test_a_hurdles_zero_part_has_the_odds_of_a_zero(tmp_path):
    study = {
        "model": "poisson",
        "generating": "y ~ treated + (1 | site)",
        "truth": {"b": [0, 0], "sigma": [0.7]},
    }
    found = truths(tmp_path, {"model": "hurdle_poisson"}, **study)
    zero = integrate.quad(lambda u: np.exp(-np.exp(0.7 * u)) * stats.norm.pdf(u), -12, 12)[0]
    rate = np.exp(found["b[Intercept]"])
    assert found["zero_b[Intercept]"] == pytest.approx(logit(zero), abs=1e-5) and found["b[treated]"] == 0
    assert rate / -np.expm1(-rate) == pytest.approx(np.exp(0.7**2 / 2) / (1 - zero), rel=1e-5)


def test_the_study_can_still_say_what_a_coefficient_estimates(tmp_path):
    study = {
        "model": "binomial",
        "generating": "y ~ treated + (1 | site)",
        "truth": {"b": [-1, 0.8], "sigma": [1.5]},
    }
    found = truths(tmp_path, {"parameters": {"b[treated]": "b[treated]"}}, **study)
    assert found["b[treated]"] == 0.8 and found["b[Intercept]"] == pytest.approx(logit(risk(-1, 1.5)))


def test_a_function_that_returns_a_marginal_fit_has_that_truth_unless_it_changes_the_data(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import countlab\n"
        "def fit(data, rng, skip=0):\n"
        "    return countlab.fit('binomial', data[skip:], 'y ~ treated', estimator='gee', cluster='site')\n"
    )
    methods = {
        name: {"function": "mine.py:fit", "options": {"skip": k}} for k, name in enumerate(["whole", "cut"])
    }
    study = {"model": "binomial", "formula": "y ~ treated + (1 | site)", "design": DESIGN, "replicates": 1}
    results, _ = run_here(tmp_path, **study, truth={"b": [-1, 0.8], "sigma": [1.5]}, methods=methods)
    found = results.estimates.set_index(["method", "parameter"])["truth"]
    assert found["whole", "b[Intercept]"] == pytest.approx(logit(risk(-1, 1.5)))
    assert np.isnan(found["cut", "b[Intercept]"])


@pytest.mark.r
def test_a_fit_by_geeglm_has_the_averaged_truth_or_none(tmp_path):
    (tmp_path / "mine.R").write_text(
        "fit <- function(data, family = 'binomial', link = 'logit', skip = 0) {\n"
        "  data <- data[order(-data$site), ][(1 + skip):nrow(data), ]\n"
        "  geepack::geeglm(y ~ factor(treated), get(family)(link), data, id = site, corstr = 'exch')\n"
        "}\n"
    )
    options = {
        "odds": {},
        "ratio": {"family": "poisson", "link": "log"},
        "difference": {"family": "gaussian", "link": "identity"},
        "probit": {"link": "probit"},
        "cut": {"skip": 1},
    }
    methods = {name: {"function": "mine.R:fit", "options": each} for name, each in options.items()}
    study = {"model": "binomial", "formula": "y ~ treated + (1 | site)", "design": DESIGN, "replicates": 1}
    results, _ = run_here(tmp_path, **study, truth={"b": [-1, 0.8], "sigma": [1.5]}, methods=methods)
    assert (results.fits["status"] == "ok").all()
    found = results.estimates.dropna(subset="mean").groupby("method")["truth"].agg(list)
    risks = np.array([risk(-1, 1.5), risk(-0.2, 1.5)])
    for name, values in {"odds": logit(risks), "ratio": np.log(risks), "difference": risks}.items():
        assert found[name] == pytest.approx(np.diff(values, prepend=0), abs=1e-5)
    assert np.isnan(found["probit"] + found["cut"]).all()


def test_the_report_tells_power_from_false_positives_by_each_methods_own_truth(tmp_path):
    """A slope that varies about 0 within sites still raises the population's mean count."""
    design = DESIGN | {"covariates": {"x": {"distribution": "bernoulli", "balanced": True, "within": "site"}}}
    methods = {
        "mixed": {"estimator": "ml", "ci": "wald"},
        "marginal": {"estimator": "gee", "formula": "y ~ x", "cluster": "site"},
    }
    study = {"model": "poisson", "formula": "y ~ x + (0 + x | site)", "design": design, "replicates": 2}
    results, _ = run_here(tmp_path, **study, truth={"b": [1, 0], "sigma": [0.5]}, methods=methods)
    hypotheses = Hypotheses(results, results.estimates, {})
    named = hypotheses.with_false_positives(results.performance).query("parameter == 'b[x]'")
    assert named.query("measure == 'power'")["method"].tolist() == ["marginal"]
    assert hypotheses.truth("marginal", "b[x]", "base") == pytest.approx([0.5**2 / 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "method"),
    [
        ("binomial", {}, {"model": "binomial"}),
        ("zero_inflated_poisson", {"zero_b": [-1]}, {"model": "negbinomial"}),
        (
            "negbinomial",
            {"alpha": 3},
            {"model": "poisson", "estimator": "linear", "formula": "log(y + 1) ~ treated + x"},
        ),
    ],
)
def test_a_fit_to_two_million_rows_agrees(tmp_path, model, truth, method):
    generating, truth = (
        "y ~ treated + x + (1 + x | site)",
        truth | {"b": [0.5, -0.4, 0.5], "sigma": [0.6, 0.3], "rho": [0.4]},
    )
    found = truths(
        tmp_path, method, "y ~ treated + x", WITH_X, model=model, generating=generating, truth=truth
    )
    design = WITH_X | {"factors": {"site": 500_000}, "observations": 4}
    table, _ = countlab.simulate(model, design, truth, formula=generating, seed=1)
    arguments = {"estimator": "ml", "formula": "y ~ treated + x", "se": "CR0", "cluster": "site"} | method
    large = countlab.fit(data=table, **arguments).summary()
    assert (abs(large["estimate"] - found[large.index]) < 4 * large["se"]).all(), (large, found)
    assert abs(large.at["b[x]", "estimate"] - 0.5) > 8 * large.at["b[x]", "se"]
