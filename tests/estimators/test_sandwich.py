"""The sandwiches equal their definitions, in every kind of model, and refuse what they cannot tell."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import linalg, stats

import countlab
from countlab import InputError
from countlab.estimators.clusters import clusters_of
from countlab.estimators.likelihood import maximum_likelihood
from countlab.estimators.search import maximise_from
from tests.estimators.clustered import COUNTS, SHARES, TABLE, X, clustered, fit, in_r, moments
from tests.studies import run_file, run_here

POWERS = {"CR0": 0, "CR1": 0, "CR2": -0.5, "CR3": -1}


def by_definition(residuals, weights, clusters, se):
    members = [np.asarray(clusters) == each for each in set(clusters)]
    bread, meat = np.linalg.inv(X.T * weights @ X), 0
    for own in members:
        left = np.eye(3) - X[own].T * weights[own] @ X[own] @ bread
        score = linalg.fractional_matrix_power(left, POWERS[se]).real @ X[own].T @ residuals[own]
        meat += np.outer(score, score) * (len(members) / (len(members) - 1) if se == "CR1" else 1)
    return np.sqrt(np.diag(bread @ meat @ bread))


@pytest.mark.parametrize("se", POWERS)
@pytest.mark.parametrize("cluster", ["site", "site:plot", None])
def test_regressions_have_the_sandwich_of_its_definition(se, cluster):
    clusters = TABLE[cluster.split(":")].astype(str).sum(axis=1) if cluster else range(len(TABLE))
    for model, formula, estimator in [
        ("poisson", COUNTS, "ml"),
        ("binomial", SHARES, "ml"),
        ("poisson", COUNTS, "quasi"),
    ]:
        found, plain = fit(model, formula, estimator=estimator, se=se, cluster=cluster), fit(model, formula)
        y, mean, variance = moments(model, plain.summary()["estimate"].to_numpy())
        np.testing.assert_allclose(
            found.summary()["se"], by_definition(y - mean, variance, clusters, se), 1e-5
        )
        assert estimator != "ml" or found.aic == pytest.approx(plain.aic)
    table = fit("poisson", "y ~ treated + x", estimator="linear", se=se, cluster=cluster).summary()
    residuals = TABLE["y"].to_numpy() - X @ table["estimate"].to_numpy()
    np.testing.assert_allclose(table["se"], by_definition(residuals, np.ones(len(X)), clusters, se))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("poisson", COUNTS, {"se": "CR3"}),
        ("poisson", COUNTS, {"se": "CR1"}),
        ("binomial", SHARES, {"se": "CR2", "cluster": "site"}),
        ("negbinomial", COUNTS, {"se": "CR1"}),
        ("hurdle_poisson", COUNTS, {"se": "CR0", "cluster": "site"}),
        ("negbinomial", f"{COUNTS} + (1 | site)", {"se": "CR1"}),
        ("binomial", SHARES, {"estimator": "gee", "se": "CR3", "cluster": "site"}),
    ],
)
def test_weights_stand_for_repeated_rows(model, formula, options):
    repeated = fit(model, formula, TABLE.loc[TABLE.index.repeat(TABLE["times"])], **options)
    weighted = fit(model, formula, weights="times", **options)
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("compois", "y ~ x", {"cluster": "site"}),
        ("zero_inflated_negbinomial", "y ~ x", {"cluster": "site", "dispersion": "~ plot"}),
        ("poisson", "y ~ x + (1 + x | site)", {}),
        ("negbinomial1", "y ~ x + (1 | site/plot)", {}),
        ("poisson", "y ~ x + ar1(visit + 0 | site)", {}),
        ("binomial", "ill ~ x + (1 | site)", {"quadrature": 9}),
        ("betabinomial", "cbind(s, n - s) ~ x + (1 | site:plot)", {"cluster": "site"}),
        ("hurdle_poisson", "y ~ x + (1 | site)", {"zero": "~ (1 | site)"}),
        ("zero_inflated_poisson", "y ~ x + (1 | site)", {"quadrature": 5}),
        ("truncated_negbinomial", "positive ~ x + (1 | site)", {"dispersion": "~ plot"}),
    ],
)
def test_a_clusters_score_is_what_the_likelihood_loses_without_it(model, formula, options):
    """The scores come from each cluster alone, and are held against differences of the rest's likelihood."""
    found = fit(model, formula, se="CR0", **options)._estimated
    solution = maximum_likelihood(found.model, found.data, found.analysis.quadrature or 1)
    problem, clusters = solution.problem, clusters_of(found.data.design, found.analysis)
    scores, no_axes = solution.cluster_scores(clusters), (np.empty((0, problem.size)), np.empty(0))
    for cluster in (0, 5):
        rows = np.flatnonzero(clusters != cluster)
        rest = problem.at_rows(rows, problem.y[rows], np.ones(len(rows), int))
        slopes = [
            maximise_from(rest, solution.theta + step, *no_axes).value
            - maximise_from(rest, solution.theta - step, *no_axes).value
            for step in 1e-3 * np.eye(problem.size)
        ]
        np.testing.assert_allclose(scores[cluster], -np.array(slopes) / 2e-3, atol=3e-3)
    bread = solution.covariance_factor.T @ solution.covariance_factor
    slope = (scores @ bread)[:, :2] @ problem.to_b[""][1]
    assert found.summary().at["b[x]", "se"] == pytest.approx(np.linalg.norm(slope))


def test_at_a_boundary_the_coefficients_have_the_simpler_models_sandwich():
    even = TABLE.assign(y=2 + TABLE["plot"] + (TABLE["x"] > 1))
    mixed = fit("negbinomial", "y ~ x + (1 | site)", even, se="CR1")
    simple = fit("poisson", "y ~ x", even, se="CR1", cluster="site")
    assert mixed.singular and "is at its limit" in str(mixed)
    pd.testing.assert_frame_equal(mixed.summary().iloc[:2], simple.summary(), rtol=1e-3, atol=1e-9)
    assert mixed.summary().iloc[2:][["se", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("options", [{"se": "CR2"}, {"estimator": "gee", "correlation": "independence"}])
def test_an_infinite_estimate_has_no_number_and_leaves_the_others_theirs(options):
    zeros = TABLE.assign(y=TABLE["y"] * (1 - TABLE["treated"]))
    found = fit("poisson", COUNTS, zeros, cluster="site", **options)
    controls = fit(
        "poisson", "y ~ x + offset(log(days))", zeros.query("treated == 0"), cluster="site", **options
    )
    assert found.summary().at["b[treated]", "estimate"] == -np.inf and "Firth's method" in found.verdict
    assert found.tests()["p_value"].isna().tolist() == [True, False]
    assert found.summary().at["b[x]", "se"] == pytest.approx(controls.summary().at["b[x]", "se"], rel=1e-3)


def test_the_clusters_give_the_degrees_of_freedom_and_last_through_saving(tmp_path):
    gaps = TABLE.assign(site=TABLE["site"].mask(TABLE.index < 3))
    with pytest.raises(InputError, match="Values are missing: 'site'"):
        fit("poisson", COUNTS, gaps, se="CR2", cluster="site")
    with pytest.warns(countlab.CountlabWarning, match="Dropped 3 "):
        fresh = fit("poisson", COUNTS, gaps, se="CR2", cluster="site", drop_missing=True)
    fresh.save(tmp_path / "fit.nc")
    estimate, se = fresh.summary().loc["b[treated]", ["estimate", "se"]]
    for each in (fresh, countlab.load(tmp_path / "fit.nc")):
        assert each.tests(df="between_within")["df_denominator"].tolist() == [10, len(TABLE) - 6]
        ratio = each.contrasts("treated").iloc[0]
        assert ratio["ratio_upper"] == pytest.approx(np.exp(estimate + stats.t.ppf(0.975, 10) * se), rel=1e-4)
        assert "CR2 sandwiches over 12 levels of site" in str(each) and "df=11 is safer" in str(each)


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        ("poisson", COUNTS, {"se": "CR0", "cluster": "plot"}, "more clusters than coefficients.* plot has 2"),
        ("poisson", "y ~ x + (1 | visit)", {"se": "CR0", "cluster": "site"}, "visit crosses site"),
        ("poisson", "y ~ x + (1 | site) + (1 | visit)", {"se": "CR0"}, "must be nested"),
        (
            "poisson",
            "y ~ I(site == 's05')",
            {"se": "CR3", "cluster": "site"},
            "'s05' of site has a leverage of 1",
        ),
        (
            "negbinomial",
            "y ~ I(site == 's05') + (1 | site)",
            {"se": "CR0"},
            "'s05' of site has a leverage of 1",
        ),
        ("poisson", "tied ~ treated", {"se": "CR0", "cluster": "site"}, "agree exactly"),
        ("negbinomial", COUNTS, {"se": "CR2"}, "Use 'CR0' or 'CR1'"),
        ("poisson", "y ~ x + (1 | site)", {"se": "CR3"}, "without group terms"),
        ("poisson", COUNTS, {"se": "HC1"}, "Choose from: model, CR0"),
        ("poisson", COUNTS, {"se": "CR0", "test": "lrt"}, "Wald's tests and intervals alone"),
        ("poisson", COUNTS, {"se": "CR0", "ci": "profile"}, "Wald's tests and intervals alone"),
        ("poisson", COUNTS, {"se": "CR0", "cluster": "sight"}, "no column 'sight'"),
        ("poisson", COUNTS, {"se": "CR0", "cluster": "y"}, "holds the counts"),
        ("poisson", COUNTS, {"se": "CR0", "estimator": "firth"}, "se does not apply"),
        ("poisson", COUNTS, {"cluster": "site", "estimator": "posterior"}, "cluster does not apply"),
        ("poisson", COUNTS, {"correlation": "exchangeable"}, "correlation does not apply"),
    ],
)
def test_bad_input_gets_one_message(model, formula, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, formula, **options)


def test_a_marginal_fit_is_not_described_or_ranked_as_if_its_rows_were_independent():
    options = {"se": "CR0", "cluster": "site"}
    poisson, negbinomial = (fit(model, COUNTS, **options) for model in ("poisson", "negbinomial"))
    assert "consider a mixed model with (1 | site)" in " ".join(str(negbinomial).split())
    advice = " ".join(poisson.residual_checks()["advice"])
    assert "vary more than the model allows" in advice and "too narrow" not in advice
    with pytest.raises(InputError, match="takes the rows as independent"):
        countlab.compare([poisson, negbinomial])


@pytest.mark.parametrize("method", [{"estimator": "ml", "se": "CR0"}, {"estimator": "gee"}])
def test_a_study_stores_pearsons_statistic_of_the_methods_own_estimates(tmp_path, method):
    design = {"factors": {"site": 8}, "observations": 5, "covariates": {"x": "normal"}}
    study = {"model": "poisson", "formula": "y ~ x", "design": design, "truth": {"b": [1, 0.3]}}
    methods = {"marginal": method | {"cluster": "site"}}
    results, _ = run_here(tmp_path, **study, replicates=1, methods=methods)
    data, _ = results.data()
    mean = np.exp(data.design.X @ results.estimates["mean"].to_numpy())
    assert results.fits["pearson"][0] == pytest.approx(((data.y - mean) ** 2 / mean).sum() / 38)


def test_a_fault_of_one_data_set_fails_only_that_fit(tmp_path):
    results, _ = run_here(
        tmp_path,
        model="poisson",
        formula="y ~ treated",
        replicates=20,
        design={
            "factors": {"site": 6},
            "observations": 4,
            "covariates": {"treated": {"distribution": "bernoulli", "per": "site"}},
        },
        truth={"b": [3, 0]},
        methods={"robust": {"estimator": "ml", "se": "CR2", "cluster": "site"}},
    )
    treated = np.array([results.data(replicate=k)[0].design.X[:, 1].sum() / 4 for k in range(20)])
    has_leverage = results.fits["reason"].fillna("").str.contains("leverage of 1")
    assert has_leverage.any() and has_leverage.tolist() == np.isin(treated, [1, 5]).tolist()


@pytest.mark.parametrize(
    ("model", "formula", "flags", "generating"),
    [
        ("poisson", COUNTS, ["--estimator", "gee"], "negbinomial"),
        ("poisson", "ill ~ treated + x", ["--estimator", "ml", "--se", "CR3"], "binomial"),
    ],
)
def test_a_study_that_is_planned_on_a_pilot_makes_its_data_in_clusters(
    command, model, formula, flags, generating
):
    clustered(24).to_csv("pilot.csv", index=False)
    assert (
        command("fit", model, "pilot.csv", "--formula", formula, *flags, "--cluster", "site", "-o", "fit.nc")[
            0
        ]
        == 0
    )
    assert command("init", "--from", "fit.nc")[0] == 0
    path = Path("study.yaml")
    study = yaml.safe_load(path.read_text(encoding="utf-8"))
    assert (study["model"], study["formula"]) == (generating, f"{formula} + (1 | site)")
    assert study["solve"]["vary"] == "design.factors.site"
    path.write_text(yaml.safe_dump(study | {"solve": None, "replicates": 3}), encoding="utf-8")
    results, _ = run_file("study.yaml", ".")
    assert results.estimates["truth"].notna().all() and results.estimates["sd"].notna().all()


def test_the_references_from_r_agree(shared):
    for path in sorted((shared / "reference" / "analyses").glob("*.json")):
        case = json.loads(path.read_text())
        if case["options"]["estimator"] == "ml" and "se" not in case["options"]:
            continue
        data = case["data"] if "::" in case["data"] else shared / "data" / case["data"]
        laplace = {"quadrature": 1} if "|" in case["formula"] else {}
        ours = countlab.fit(
            case["model"], data, case["formula"], df="none", **laplace, **case["options"]
        ).summary()
        theirs = pd.DataFrame(case["estimates"]).T
        np.testing.assert_allclose(
            ours.loc[theirs.index, theirs.columns], theirs, 0.01, 1e-3, err_msg=path.stem
        )


@pytest.mark.r
def test_the_package_sandwich_agrees(tmp_path):
    errors = (
        f"sqrt(diag(vcovCL(glm({formula}, {model}, d), cluster = ~site, type = 'HC0', cadjust = TRUE)))"
        for model, formula in [("poisson", COUNTS), ("binomial", SHARES)]
    )
    ours = [
        fit(*each, se="CR1", cluster="site").summary()["se"]
        for each in [("poisson", COUNTS), ("binomial", SHARES)]
    ]
    np.testing.assert_allclose(ours, in_r(tmp_path, ["sandwich"], f"rbind({', '.join(errors)})"), rtol=1e-4)
