import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.cli import main
from countlab.models.registry import get_model
from tests import references

FAULTS = Path(__file__).parent.parent / "data" / "faults"
pytestmark = pytest.mark.filterwarnings("ignore:The prior")


def restated(model):
    """Return one of the default priors as a user would give it, which lifts the refusal of raw covariates."""
    return {"poisson_glmm": {"R": 25}, "ztp": {"S0": 1}}[model]


def coefficients(fit):
    return [name for name in fit.prior_warnings() if name.startswith(("b[", "theta[", "mu_beta["))]


@pytest.mark.parametrize(
    ("model", "file", "formula", "slope", "advice"),
    [
        (
            "poisson_glmm",
            "all_zero_level",
            "y ~ habitat",
            "theta[habitat[T.wood]]",
            ["'fen' of habitat has only zeros"],
        ),
        ("poisson_glmm", "equal_sites", "y ~ treated", "theta[treated]", ["precision_rate", "shapes sigma1"]),
        ("ztp", "steady_slope", "y ~ x1", "mu_beta[x1]", ["Set S0", "'truncated_poisson'"]),
    ],
)
def test_the_command_names_the_slope_its_prior_and_the_cure(model, file, formula, slope, advice, capsys):
    with pytest.raises(SystemExit):
        main(
            [
                "fit",
                model,
                str(FAULTS / f"{file}.csv"),
                "--formula",
                formula,
                "--group",
                "site",
                "--seed",
                "1",
            ]
        )
    out, err = capsys.readouterr()
    assert f"decides much of {slope}" in err
    notice = out[out.index("The prior") :]
    assert [text for text in [f"decides much of {slope}", *advice] if text not in notice] == []
    assert len(notice.splitlines()) <= 3


@pytest.mark.parametrize(
    ("model", "file", "formula", "slope", "advice"),
    [
        ("poisson_glmm", "trend", "count ~ year", "theta[year]", ["(R)", "center(year)", "'poisson'"]),
        ("ztp", "altitude", "y ~ altitude", "mu_beta[altitude]", ["Set S0", "scale(altitude)"]),
    ],
)
def test_given_priors_are_still_judged_on_a_raw_covariate(model, file, formula, slope, advice):
    fit = countlab.fit(model, FAULTS / f"{file}.csv", formula, group="site", priors=restated(model), seed=1)
    assert [text for text in [f"decides much of {slope}", *advice] if text not in str(fit)] == []


@pytest.mark.parametrize("case", ["epil", "ztp_typical", "salamanders_nb", "centred trend"])
def test_no_coefficient_is_flagged_where_the_data_decide(case, request):
    if case == "salamanders_nb":
        request.getfixturevalue("shared")
    if case == "centred trend":
        fit = countlab.fit("poisson_glmm", FAULTS / "trend.csv", "count ~ center(year) + (1 | site)", seed=1)
    else:
        fit = countlab.fit(**references.fit_arguments(case), seed=1)
    assert coefficients(fit) == []
    assert "decides" not in str(fit)


@pytest.mark.parametrize("draws", [1000, 50])
def test_ordinary_data_seldom_raise_an_alarm_even_in_a_short_run(draws):
    rng, site, flagged = np.random.default_rng(1), np.repeat(np.arange(30), 20), 0
    for seed in range(20):
        x = rng.normal(size=600)
        table = {"y": rng.poisson(np.exp(1.5 + 0.3 * x + rng.normal(0, 0.4, 30)[site])), "x": x, "site": site}
        fit = countlab.fit("poisson", table, "y ~ x + (1 | site)", draws=draws, seed=seed, check=False)
        flagged += bool(coefficients(fit))
    assert flagged <= 1


@pytest.mark.parametrize(
    ("model", "options", "name", "level"),
    [
        ("poisson", {"formula": "y ~ a + b"}, "b[a[T.r]]", "'r' of a has only zeros"),
        ("poisson", {"formula": "cell ~ a * b"}, "b[a[T.r]:b[T.v]]", "'r:v' of a:b has only zeros"),
        ("hurdle_poisson", {"formula": "y ~ 1", "zero": "~ a"}, "zero_b[a[T.p2]]", "'p2' of a has no zeros"),
    ],
)
def test_a_formula_model_names_the_extreme_level(model, options, name, level):
    table = pd.DataFrame({"a": np.repeat(["p", "p2", "r"], 40), "b": ["u", "v"] * 60})
    counts = np.random.default_rng(1).poisson(np.where(table.a == "p2", 12, 1.5))
    table = table.assign(y=counts * (table.a != "r"), cell=counts * ((table.a != "r") | (table.b == "u")))
    assert level in countlab.fit(model, table, **options, seed=1).prior_warnings()[name]


def test_only_a_checked_fit_warns_and_only_of_coefficients(recwarn):
    arguments = "poisson_glmm", FAULTS / "trend.csv"
    unchecked = countlab.fit(
        *arguments, "count ~ year + (1 | site)", priors=restated("poisson_glmm"), seed=1, check=False
    )
    centred = countlab.fit(*arguments, "count ~ center(year) + (1 | site)", seed=1)
    assert (len(recwarn), list(centred.prior_warnings())) == (0, ["sigma1"])
    assert "decides much of theta[year]" in unchecked._repr_html_()
    with pytest.warns(countlab.CountlabWarning, match=r"theta\[year\]"):
        countlab.fit(*arguments, "count ~ year + (1 | site)", priors=restated("poisson_glmm"), seed=1)


def by_rules_of_thumb(variance, groups, **priors):
    truth = {"mu_beta": [2.0], "Sigma": variance}
    frame, _ = countlab.simulate("ztp", {"groups": groups, "observations": 30}, truth, seed=1)
    model = dataclasses.replace(get_model("ztp"), log_prior=None)
    return countlab.fit(model, frame, "y ~ 1", group="group", priors=priors, seed=1).prior_warnings()


def test_a_model_without_a_log_prior_gets_the_rules_of_thumb():
    found = by_rules_of_thumb(0.01, 10)
    assert list(found) == ["Sigma[Intercept, Intercept]"]
    assert "S0" in found["Sigma[Intercept, Intercept]"]
    assert by_rules_of_thumb(0.02, 30, S0=0.02) == {}
    assert "sigma_beta" in by_rules_of_thumb(1.0, 30, sigma_beta=0.01)["mu_beta[Intercept]"]


def fit_sites(formula, priors):
    table = pd.DataFrame({"site": np.repeat(list("abc"), 6), "year": np.tile(np.arange(2001, 2007), 3)})
    table = table.assign(treated=[0, 1] * 9, y=[3, 5, 2, 4, 6, 3, 9, 7, 8, 5, 11, 6, 1, 2, 4, 0, 3, 2])
    return countlab.fit("poisson", table, formula, priors=priors, chains=2, draws=300, seed=1, check=False)


def test_a_prior_is_as_sensitive_on_the_variance_as_on_the_precision():
    gamma = {"distribution": "gamma", "shape": 2, "rate": 0.5, "of": "precision"}
    inverse = {"distribution": "inverse_gamma", "shape": 2, "scale": 0.5, "of": "variance"}
    found = [fit_sites("y ~ (1 | site)", {"sigma": each}).prior_sensitivity() for each in (gamma, inverse)]
    assert found[0].loc["sigma[1|site]", "shift"] == pytest.approx(
        found[1].loc["sigma[1|site]", "shift"], abs=0.25
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("y ~ year * treated + (year | site)", ["b[treated]", "sigma[1|site]"]), ("y ~ year + (1 | site)", [])],
)
def test_a_distribution_that_holds_at_the_year_0_is_named(formula, expected):
    priors = {"b": {"distribution": "normal", "sd": 1}, "sigma": {"distribution": "half_normal", "sd": 1}}
    reasons = fit_sites(formula, priors).prior_warnings()
    assert sorted(name for name in reasons if "Write center(year)" in reasons[name]) == expected
