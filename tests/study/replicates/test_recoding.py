"""A method's truth follows from what its columns span, whatever their labels."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.formula.frames import to_frame
from countlab.io.yaml_file import read_yaml
from countlab.study.definition.resolve import read_study
from countlab.study.plugins.our_fits import read_our_fit
from countlab.study.plugins.outcome import at_levels
from countlab.study.plugins.returns import read_result
from countlab.study.replicates.fitting import Fitter
from countlab.study.sources.source import open_source
from countlab.study.storage.summaries import SummaryCollector
from tests.studies import GROUPED, run_here, write_study

FAULTS = Path(__file__).parents[2] / "data" / "faults"
KINDS = {
    "model": "poisson",
    "formula": "y ~ treated + kind",
    "design": {
        "factors": {"kind": ["wood", "fen", "moor"]},
        "observations": 10,
        "covariates": {"treated": {"distribution": "bernoulli"}, "w": "normal"},
    },
    "truth": {"b": {"Intercept": 1, "treated": -0.4, "kind[T.fen]": 0.3, "kind[T.moor]": 0.6}},
    "tests": ["treated", "kind"],
    "estimands": {"fen": "exp(b[Intercept] + b[kind[T.fen]])"},
    "replicates": 2,
}
SLOPES = {
    "model": "poisson",
    "formula": "y ~ x + (x | g)",
    "design": {"factors": {"g": 6, "x": [0, 1, 2, 3, 4]}, "covariates": {"same": {"value": "g + 10"}}},
    "truth": {"b": [1, 0.1], "sigma": [0.4, 0.2], "rho": [0.5]},
}


def ml(formula, **settings):
    return {"estimator": "ml", "formula": formula, **settings}


def first_replicate(folder, study, method):
    """One replicate's statistics, by scalar. A function runs in this process, and a model is not fitted."""
    (folder / "mine.py").write_text("def fit(data, rng): ...")
    settings = {"function": "mine.py:fit"} if callable(method) else method
    scenario = read_study(write_study(folder, **study | {"methods": {"m": settings}})).scenario(None)
    data, values = open_source(scenario, folder).draw(0)
    with Fitter(scenario, scenario.method("m"), folder) as fitter:
        fitter.prepare(data.design)
    recorder, writer = fitter.recorder, SummaryCollector(scenario.method("m").stored_levels)
    truth = recorder.true_values(values, data.design)
    record = recorder.begin(truth, data.design)
    if callable(method):
        frame = to_frame(data, named=True)
        result, levels = method(frame), scenario.method("m").stored_levels
        is_fit = isinstance(result, countlab.Fit)
        outcome = (
            read_our_fit(result, frame, levels, scenario.terms) if is_fit else read_result(result, frame)
        )
        record.outcome = at_levels(outcome, levels)
        recorder.complete(record, truth, data, data.design)
    writer.add(record)
    summaries = writer.summaries(recorder.quantities)
    columns = {name: summaries.values[name].ravel() for name in ("truth", "mean", "sd", "p_value")}
    table = pd.DataFrame(columns, [scalar.label for scalar in summaries.scalars])
    return table.dropna(subset=["mean", "p_value"], how="all") if callable(method) else table


def truth_of(folder, study, method):
    """The true value of each scalar that a method reports, with None where it has none."""
    return first_replicate(folder, study, method)["truth"].replace(np.nan, None).to_dict()


def fit(data, formula, estimator="ml"):
    return countlab.fit("poisson", data, formula, estimator=estimator, check=False)


def by_labels(data, formula):
    """A fit as a function of another library would give it: labelled estimates, and their covariance."""
    outcome = read_our_fit(fit(data, formula), data, [0.95], [])
    names = [name.replace("C(kind, ref='moor')", "kind") for name in outcome.points]
    factor = np.array(list(outcome.covariance_factor.values()))
    found = {name: {"estimate": point[0]} for name, point in zip(names, outcome.points.values(), strict=True)}
    return found | {"covariance": pd.DataFrame(factor @ factor.T, names, names)}


def fault(name):
    return read_yaml(FAULTS / f"{name}.yaml")


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        ("centred", "y ~ center(year)", {"Intercept": 1.4, "center(year)": 0.2}),
        ("centred", "y ~ I(year + 2000)", {"Intercept": -399, "I(year + 2000)": 0.2}),
        ("centred", "y ~ year + I(year^2)", {"Intercept": 1, "year": 0.2, "I(year^2)": 0}),
        ("centred", "y ~ year + offset(year)", {"Intercept": 1, "year": -0.8}),
        ("centred", "y ~ 0 + C(year)", {f"C(year)[{k}]": 1 + 0.2 * k for k in range(5)}),
        ("centred", "y ~ 1", {"Intercept": 1}),
        ("centred", "y ~ log(year + 1)", {"Intercept": None, "log(year + 1)": None}),
        ("offset_as_covariate", "y ~ x + log(days)", {"Intercept": 0, "x": 0.2, "log(days)": 1}),
        ("offset_as_covariate", "y ~ x + offset(log(days / 7))", {"Intercept": np.log(7), "x": 0.2}),
        ("offset_as_covariate", "y ~ x + days", {"Intercept": None, "x": 0.2, "days": None}),
        (
            "groups_fixed",
            "y ~ x + C(g)",
            {"x": 1} | dict.fromkeys(["Intercept", *(f"C(g)[T.{k}]" for k in "234")]),
        ),
        ("groups_fixed", "y ~ x + g", {"Intercept": 0, "x": 1, "g": 0}),
    ],
)
def test_the_truth_is_in_the_method_s_coding_or_there_is_none(tmp_path, name, formula, expected):
    expected = {f"b[{label}]": value for label, value in expected.items()}
    assert truth_of(tmp_path, fault(name), ml(formula)) == pytest.approx(expected)


@pytest.mark.parametrize(("sd", "coefficient"), [(1, None), (0, 0)])
@pytest.mark.parametrize("estimator", ["ml", "linear"])
def test_fixed_groups_are_null_only_where_groups_have_no_effect(tmp_path, sd, coefficient, estimator):
    study = fault("groups_fixed") | {"tests": ["C(g)"]}
    study["truth"]["sigma"] = [sd]
    found = truth_of(tmp_path, study, ml("y ~ x + C(g)", estimator=estimator))
    assert found["test[C(g)]"] == sd
    assert found["b[C(g)[T.2]]"] == (coefficient if estimator == "ml" else None)


def test_one_site_in_each_arm_keeps_the_truth_of_the_arm(tmp_path):
    study = SLOPES | {
        "formula": "y ~ treated + (1 | g)",
        "design": {"factors": {"g": 2, "w": 5}, "covariates": {"treated": {"value": "g == 2"}}},
        "truth": {"b": [1, 0], "sigma": [1]},
    }
    assert truth_of(tmp_path, study, ml("y ~ treated + w")) == {"b[Intercept]": 1, "b[treated]": 0, "b[w]": 0}


@pytest.mark.parametrize(("last", "slope"), [(0.4, 0.2), (0.1, None)])
def test_a_trend_has_a_truth_only_if_the_levels_lie_on_it(tmp_path, last, slope):
    study = fault("centred") | {
        "formula": "y ~ C(year)",
        "design": {"factors": {"year": [0, 1, 2]}, "observations": 4},
        "truth": {"b": [1, 0.2, last]},
        "tests": ["year"],
    }
    found = truth_of(tmp_path, study, ml("y ~ year"))
    assert (found["b[year]"], found["test[year]"]) == (slope, max(last, 0.2))


def test_a_term_that_is_added_is_null_though_its_column_has_an_effect(tmp_path):
    found = truth_of(
        tmp_path, fault("centred") | {"tests": ["year", "I(year^2)"]}, ml("y ~ year + I(year^2)")
    )
    assert (found["test[year]"], found["test[I(year^2)]"]) == (0.2, 0)


def test_a_truth_that_depends_on_the_drawn_design_is_each_data_set_s_own(tmp_path):
    study = {
        "model": "poisson",
        "formula": "y ~ z",
        "design": {"factors": {"g": 3}, "observations": 4, "covariates": {"z": {"per": "g"}}},
        "truth": {"b": [15, 0.5]},
        "methods": {"m": ml("y ~ C(g)")},
    }
    table = run_here(tmp_path, **study)[0].estimates
    # The counts are so large that each estimate is its truth.
    np.testing.assert_allclose(table["mean"], table["truth"], atol=0.005)
    assert table.groupby("parameter")["truth"].std().min() > 0.05


def test_a_dispersion_s_intercept_is_the_log_of_the_one_dispersion(tmp_path):
    study = fault("centred") | {"model": "negbinomial", "truth": {"b": [1, 0.2], "alpha": 3}}
    found = truth_of(tmp_path, study, ml("y ~ year", dispersion="~ year"))
    assert (found["dispersion_b[Intercept]"], found["dispersion_b[year]"]) == (pytest.approx(np.log(3)), 0)


def test_a_recoded_group_term_has_the_covariance_of_its_own_coefficients(tmp_path):
    found = truth_of(tmp_path, SLOPES, ml("y ~ x + (center(x) | g)"))
    sd = np.sqrt(0.4**2 + 2 * 2 * 0.5 * 0.4 * 0.2 + 2**2 * 0.2**2)
    expected = {"sigma[1|g]": sd, "sigma[center(x)|g]": 0.2, "rho[1~center(x)|g]": (0.04 + 0.08) / (0.2 * sd)}
    assert found == pytest.approx({"b[Intercept]": 1, "b[x]": 0.1} | expected)


def test_only_group_effects_that_mean_the_same_have_a_truth(tmp_path):
    methods = {
        "same": {"formula": "y ~ center(x) + (x | g)"},
        "centred": {"formula": "y ~ x + (center(x) | g)"},
    }
    study = read_study(write_study(tmp_path, **SLOPES, methods=methods)).scenario(None)
    data, values = open_source(study, tmp_path).draw(0)
    found = {}
    for name, method in study.methods.items():
        with Fitter(study, method, tmp_path) as fitter:
            fitter.prepare(data.design)
            found[name] = fitter.recorder.begin(values, data.design).truth["u"]
    np.testing.assert_array_equal(found["same"], values["u"])
    assert np.isnan(found["centred"]).all()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(1 | g)", {"sigma[1|g]": 0.4}),
        ("(x | same)", {"sigma[1|same]": 0.4, "sigma[x|same]": 0.2, "rho[1~x|same]": 0.5}),
        ("(x | g) + (1 | x)", {"sigma[1|g]": 0.4, "sigma[1|x]": 0}),
        ("(1 | g:x)", {"sigma[1|g:x]": None}),
        ("ar1(x + 0 | g)", {"sigma[ar1(x)|g]": None}),
    ],
)
def test_a_group_term_is_known_by_its_groups(tmp_path, term, expected):
    found = truth_of(tmp_path, SLOPES, ml(f"y ~ x + {term}"))
    assert found.items() >= (expected | {"b[Intercept]": 1}).items()


@pytest.mark.parametrize("effect", ["offset(quality)", "quality"])
def test_an_sd_that_takes_up_an_omitted_effect_has_no_truth(tmp_path, effect):
    study = SLOPES | {
        "formula": f"y ~ {effect}",
        "design": {"factors": {"g": 6}, "observations": 3, "covariates": {"quality": {"per": "g"}}},
        "truth": {"b": [1, 0.5] if effect == "quality" else [1]},
    }
    assert truth_of(tmp_path, study, ml("y ~ (1 | g)")) == {"b[Intercept]": 1, "sigma[1|g]": None}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (
            lambda data: by_labels(data, "y ~ C(treated) + C(kind, ref='moor')"),
            {"Intercept": 1.6, "C(treated)[T.1]": -0.4, "kind[T.wood]": -0.6, "kind[T.fen]": -0.3},
        ),
        (
            lambda data: by_labels(data, "y ~ 0 + kind + treated"),
            {"kind[wood]": 1, "kind[fen]": 1.3, "kind[moor]": 1.6, "treated": -0.4},
        ),
        (
            lambda data: fit(data.assign(treated=data["treated"] - 0.5), "y ~ treated + kind"),
            {"Intercept": 0.8, "treated": -0.4},
        ),
        (
            lambda data: fit(data.assign(control=1 - data["treated"]).iloc[::-1], "y ~ kind + control"),
            {"Intercept": 0.6, "control": 0.4},
        ),
    ],
)
def test_a_function_s_coding_changes_its_truth_and_no_test_or_estimand(tmp_path, function, expected):
    own = first_replicate(tmp_path, KINDS, function)
    plain = first_replicate(tmp_path, KINDS, lambda data: fit(data, "y ~ treated + kind"))
    assert {label: own.at[f"b[{label}]", "truth"] for label in expected} == expected
    same = ["test[treated]", "test[kind]", "fen"]
    np.testing.assert_allclose(own.loc[same], plain.loc[same], rtol=1e-4)


def test_a_function_s_test_allows_for_an_interaction_that_it_adds(tmp_path):
    found = [
        first_replicate(tmp_path, KINDS, partial(by_labels, formula=f"y ~ kind + treated * {w}"))
        for w in ("w", "I(w + 5)")
    ]
    assert found[0].at["test[treated]", "p_value"] == pytest.approx(
        found[1].at["test[treated]", "p_value"], rel=1e-4
    )
    assert found[0].at["b[treated]", "mean"] != pytest.approx(found[1].at["b[treated]", "mean"], rel=0.1)


@pytest.mark.parametrize(
    "expected",
    [
        {"b[1]": None, "b[2]": None},
        {"b[Intercept]": None, "b[treated]": -0.4, "b[C(kind, Sum)[S.wood]]": None},
        {"b[Intercept]": None, "b[scale(treated)]": None},
        {"b[kind[T.wood]]": None},
        {"b[kind[T.fen]]": 0.3, "b[w]": 0, "b[treated:w]": 0},
        {"b[treated]": -0.4, "sigma[1|treated]": 0, "sigma[1|kind]": None, "sigma[1|nobody]": None},
    ],
)
def test_a_label_has_a_truth_only_if_its_column_is_known(tmp_path, expected):
    assert truth_of(tmp_path, KINDS, lambda _: dict.fromkeys(expected, 1.0)) == expected


def test_a_returned_fit_on_another_scale_has_tests_and_no_true_coefficients(tmp_path):
    found = truth_of(tmp_path, KINDS, lambda data: fit(data, "y ~ treated + kind", "linear"))
    known = {label: value for label, value in found.items() if value is not None}
    assert known == {"test[treated]": -0.4, "test[kind]": 0.6}


def test_a_fit_to_some_rows_has_their_truth(tmp_path):
    def without_woods(data):
        return fit(data[data["kind"] != "wood"].astype({"kind": str}), "y ~ treated + kind")

    found = truth_of(tmp_path, KINDS, without_woods)
    assert found.items() >= {"b[Intercept]": 1.3, "b[kind[T.moor]]": 0.3}.items()


def test_a_fit_to_sums_of_rows_goes_by_its_labels(tmp_path):
    def summed(data):
        sums = data.groupby(["kind", "treated"], observed=True)["y"].agg(y="sum", n="size").reset_index()
        return fit(sums, "y ~ treated + kind + offset(log(n))")

    assert truth_of(tmp_path, KINDS, summed).items() >= {"b[Intercept]": 1, "b[treated]": -0.4}.items()


def test_a_recoded_method_s_estimands_are_right_or_absent(tmp_path):
    methods = {"plain": {"estimator": "ml"}, "centred": ml("y ~ scale(year)"), "levels": ml("y ~ C(year)")}
    estimands = {"start": "exp(b[Intercept] + b[year])", "trend": "b[year]"}
    study = fault("centred") | {"methods": methods, "estimands": estimands, "replicates": 2}
    table = run_here(tmp_path, **study)[0].estimates.query("parameter in @estimands").set_index("method")
    columns = ["truth", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table.loc["centred", columns], table.loc["plain", columns], rtol=1e-4)
    assert "levels" not in table.index


def test_an_estimand_changes_nothing_else_in_a_fit(tmp_path):
    study = fault("all_zeros")
    derived, _ = run_here(tmp_path / "with", **study)
    plain, _ = run_here(tmp_path / "without", **study | {"estimands": None})
    assert derived.fits["status"].tolist() == plain.fits["status"].tolist()
    assert set(plain.fits["status"]) == {"ok", "unconverged"}
    assert derived.estimates.query("parameter != 'rate'")["mean"].tolist() == plain.estimates["mean"].tolist()


@pytest.mark.r
def test_r_s_codings_have_their_own_truths_and_the_same_tests(tmp_path):
    (tmp_path / "from_r.R").write_text((FAULTS / "from_r.R").read_text())
    study = fault("from_r") | {"replicates": 1}
    del study["methods"]["reml"], study["methods"]["theta"], study["methods"]["ml"]
    table = run_here(tmp_path, **study)[0].estimates.set_index(["method", "parameter"])
    for method, expected in {
        "as_factor": [1, -0.4, 0.3, 0.6],
        "releveled": [1.6, -0.4, -0.6, -0.3],
        "sum_coded": [1.3, -0.4, -0.3, 0],
    }.items():
        own = table.loc[method]
        assert sorted(own["truth"][own.index.str.startswith("b[")]) == sorted(expected)
        tests = ["test[treated]", "test[kind]"], ["truth", "p_value"]
        np.testing.assert_allclose(own.loc[tests], table.loc["plain"].loc[tests], rtol=1e-6)
    assert set(table.loc["gaussian_link", "truth"].dropna().index) == {"test[treated]", "test[kind]"}


@pytest.mark.parametrize(
    ("slope", "known"),
    [
        ("x1", {"mu_beta[Intercept]", "mu_beta[x1]", "Sigma[Intercept, Intercept]"}),
        ("I(x1 + 3)", set()),
    ],
)
def test_a_model_with_fixed_levels_has_no_truth_for_a_recoded_coefficient(tmp_path, slope, known):
    found = truth_of(tmp_path, GROUPED, {"formula": f"y ~ {slope} + ({slope} | group)"})
    labels = {"mu_beta[Intercept]", f"mu_beta[{slope}]", "Sigma[Intercept, Intercept]"}
    assert {label for label in labels if found[label] is not None} == known


@pytest.mark.r(lme4="2.0")
def test_r_s_other_models_have_the_truths_of_the_built_in_ones(tmp_path):
    (tmp_path / "mine.R").write_text(
        "scaled <- function(data) glm(y ~ scale(x), poisson, data)\n"
        "hurdle <- function(data) glmmTMB::glmmTMB(y ~ x, data, glmmTMB::truncated_poisson, ziformula = ~1)\n"
        "inflated <- function(data) glmmTMB::glmmTMB(y ~ x, data, poisson, ziformula = ~1)\n"
        "serial <- function(data) lme4::glmer(y ~ x + ar1(0 + factor(t) | g), data, poisson)\n"
    )
    study = {
        "model": "zero_inflated_poisson",
        "formula": "y ~ x + (1 | g)",
        "design": {"factors": {"g": 8, "t": 4}, "observations": 3, "covariates": {"x": {"mean": 2}}},
        "truth": {"b": [1, 0.2], "sigma": [0.4], "zero_b": [-1]},
        "replicates": 1,
        "methods": {
            name: {"function": f"mine.R:{name}"} for name in ("scaled", "hurdle", "inflated", "serial")
        },
    }
    results, _ = run_here(tmp_path, **study)
    found = results.estimates.set_index(["method", "parameter"])["truth"].replace(np.nan, None)
    x = results.data(replicate=0)[0].design.columns["x"]
    scaled = {"b[Intercept]": 1 + 0.2 * x.mean(), "b[scale(x)]": 0.2 * x.std(ddof=1)}
    assert found["scaled"].to_dict() == pytest.approx(scaled)
    assert found["inflated"].to_dict() == {"b[Intercept]": 1, "b[x]": 0.2, "zero_b[Intercept]": -1}
    for name, method in {
        "hurdle": ml("y ~ x", model="hurdle_poisson"),
        "serial": ml("y ~ x + ar1(t + 0 | g)", model="poisson"),
    }.items():
        assert found[name].to_dict() == truth_of(tmp_path, study, method)
    assert found["hurdle", "zero_b[Intercept]"] is found["serial", "sigma[ar1(t)|g]"] is None


@pytest.mark.parametrize(
    ("formula", "interaction", "slope"),
    [("y ~ year + w", 0.1, 0.3), ("y ~ center(year) + w", 0.1, None), ("y ~ center(year) + w", 0, 0.3)],
)
def test_a_recoded_column_of_an_omitted_interaction_leaves_no_truth(tmp_path, formula, interaction, slope):
    study = fault("centred") | {"formula": "y ~ year * w", "truth": {"b": [1, 0.2, 0.3, interaction]}}
    study["design"]["covariates"] = {"w": "normal"}
    assert truth_of(tmp_path, study, ml(formula))["b[w]"] == slope


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize(
    ("left", "slope"), [("cbind(y, n - y)", 1), ("cbind(n - y, y)", None), ("I(y > 0)", None)]
)
def test_the_odds_of_another_event_have_no_truth(tmp_path, left, slope, is_function):
    study = {
        "model": "binomial",
        "formula": "cbind(y, n - y) ~ x",
        "design": {"observations": 40, "covariates": {"x": "normal", "n": {"value": 3}}},
        "truth": {"b": [-0.5, 1]},
    }

    def function(data):
        return countlab.fit("binomial", data, f"{left} ~ x", estimator="ml", check=False)

    assert truth_of(tmp_path, study, function if is_function else ml(f"{left} ~ x"))["b[x]"] == slope


def test_a_binary_fit_to_the_failures_has_no_truth(tmp_path):
    def function(data):
        return countlab.fit("binomial", data.assign(y=1 - data["y"]), "y ~ x", estimator="ml", check=False)

    assert truth_of(tmp_path, fault("groups_fixed"), function)["b[x]"] is None
