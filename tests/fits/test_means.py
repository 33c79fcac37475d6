from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.cli import main
from countlab.fits import means

DATA = Path(__file__).parent.parent / "data"
QUANTILES = [0.5, 0.1, 0.9]


def averaged(by_hand, rows):
    rate, zero = by_hand(rows)
    return ((1 - zero) * rate / -np.expm1(-rate)).mean(axis=1)


@pytest.mark.parametrize(
    ("column", "at", "values"),
    [
        ("food", None, ["much", "none", "some"]),
        ("effort", [1, 2], [1, 2]),
        ("site", ["s3", "s0"], ["s3", "s0"]),
    ],
)
def test_means_and_contrasts_match_a_calculation_by_hand(hurdle, survey, by_hand, column, at, values):
    draws = {value: averaged(by_hand, survey.assign(**{column: value})) for value in values}
    table = hurdle.means(column, at=at, interval=0.8)
    assert (list(table), table[column].tolist()) == ([column, "mean", "lower", "upper"], values)
    np.testing.assert_allclose(table.iloc[:, 1:], [np.quantile(draws[value], QUANTILES) for value in values])

    pairs = hurdle.contrasts(column, at=at, interval=0.8)
    assert len(pairs) == len(values) * (len(values) - 1) / 2
    for _, row in pairs.iterrows():
        assert values.index(row["reference"]) < values.index(row[column])
        other, reference = draws[row[column]], draws[row["reference"]]
        for name, expected in (("ratio", other / reference), ("difference", other - reference)):
            found = row[[name, f"{name}_lower", f"{name}_upper"]].astype(float)
            np.testing.assert_allclose(found, np.quantile(expected, QUANTILES))


def test_a_slope_that_varies_is_averaged_over_its_population(hurdle, survey):
    new_sites = survey.assign(x=2, site=survey.index)
    expected = hurdle.predict_draws(new_sites, seed=1)["expected"].mean("obs").median()
    assert hurdle.means("x", at=[2])["mean"].item() == pytest.approx(float(expected), rel=0.03)


def test_values_taken_one_at_a_time_give_the_same(hurdle, monkeypatch):
    whole = hurdle.means("food")
    monkeypatch.setattr(means, "_ROWS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(hurdle.means("food"), whole)


def test_a_new_unit_of_zip_nested_has_the_fitted_units_average_p_and_precision(survey):
    table, groups = survey.assign(late=survey.index % 2), {"group": "site", "subgroup": "observer"}
    fit = countlab.fit("zip_nested", table, "y ~ late", **groups, chains=1, draws=50, seed=1, check=False)
    draws = {name: values.to_numpy()[0] for name, values in fit.trace["posterior"].items()}
    within = np.linalg.inv(np.linalg.inv(draws["Sigma_alpha"]).mean(axis=1))
    log_mean = draws["mu_beta"].sum(axis=1) + (draws["Sigma_beta"] + within).sum(axis=(1, 2)) / 2
    expected = np.median(np.exp(log_mean) * draws["p"].mean(axis=1))
    assert fit.means("late", at=[1])["mean"].item() == pytest.approx(expected)


@pytest.mark.parametrize("model", ["ztp", "ztnb", "poisson_glmm"])
def test_the_older_models_agree_with_their_predictions(model, survey):
    table = survey.assign(y=survey.y + 1, year=2020 + survey.index % 2)
    fit = countlab.fit(
        model, table, "y ~ C(year, ref=2021)", group="site", chains=1, draws=50, seed=1, check=False
    )
    found = fit.means("Year").set_index("year")["mean"]
    assert found.index.tolist() == ["2021", "2020"]
    # Where the year's effect varies by site, the means are those of new sites, one for each row.
    rows = table.assign(year=2020, site=table.site if model == "poisson_glmm" else table.index)
    expected = fit.predict_draws(rows, seed=1)["expected"].mean("obs").median()
    assert found["2020"] == pytest.approx(float(expected), rel=1e-6 if model == "poisson_glmm" else 0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fod"], "Did you mean 'food'"),
        (["food", ["muck"]], "no level 'muck'"),
        (["x", ["high"]], "holds numbers"),
        (["x", []], "one or more values"),
        (["x", 1], "needs two values"),
        (["effort", [0, 1]], "not a finite number"),
    ],
)
def test_a_mistake_is_named(hurdle, arguments, message):
    with pytest.raises(countlab.InputError, match=message):
        hurdle.contrasts(*arguments)


def test_a_mean_that_rests_on_an_empty_cell_gets_a_warning(survey):
    table = survey.assign(side=np.where((survey.x > 0) | (survey.food == "some"), "a", "b"))
    with pytest.warns(countlab.CountlabWarning, match="Dropped"):
        fit = countlab.fit("poisson", table, "y ~ food * side", draws=20, seed=1, check=False)
    with pytest.warns(countlab.CountlabWarning, match="food is 'some' and side is 'b'"):
        assert fit.means("food")["mean"].isna().tolist() == [False, False, True]


def test_a_version_1_trace_says_why_it_has_no_means_and_gives_the_rest():
    fit = countlab.load(DATA / "format1" / "trace.nc")
    with pytest.raises(countlab.InputError, match="Fit the model again"):
        fit.means("habitat")
    assert fit.residuals()["residual"].between(0, 1).all()
    assert {"trend in habitat[T.wood]", "zeros"} <= set(fit.residual_checks().index)
    assert fit.prior_sensitivity()["shift"].notna().all()
    assert set(fit.effects("site")["level"]) == set(fit.trace.posterior["group"].values)


def test_the_command_prints_them_and_checks_the_column_first(capsys):
    def run(column):
        with pytest.raises(SystemExit) as stopped:
            main(
                [
                    "fit",
                    "poisson",
                    str(DATA / "trial.csv"),
                    "--formula",
                    "y ~ treated",
                    "--draws",
                    "200",
                    "--seed",
                    "1",
                    "--means",
                    column,
                ]
            )
        return stopped.value.code, *capsys.readouterr()

    table = pd.read_csv(DATA / "trial.csv").groupby("treated").y.mean()
    lines = run("treated")[1].splitlines()
    first = lines.index("Expected counts by treated, averaged over the rows") + 2
    assert [float(line.split()[1]) for line in lines[first : first + 2]] == pytest.approx(
        table.tolist(), rel=0.01
    )
    assert float(lines[-1].split()[2]) == pytest.approx(table[1] / table[0], rel=0.01)
    assert run("treatd")[:2] == (2, "")


def test_cages_that_are_numbered_anew_in_each_arm_show_no_effect():
    row = (
        countlab.fit("poisson", DATA / "faults" / "cages.csv", "y ~ trt + (1 | trt:cage)", seed=1)
        .contrasts("trt")
        .iloc[0]
    )
    assert row[["ratio", "ratio_lower", "ratio_upper"]].tolist() == pytest.approx([0.94, 0.33, 2.6], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1 | trt:block)", "(1 | block/trt)", "(trt | block)"])
def test_contrasts_keep_their_level_where_a_group_term_reads_the_column(term):
    design, missed = {"factors": {"trt": ["control", "drug"], "block": 5}, "observations": 10}, 0
    for seed in range(200):
        truth = {"b": [2, 0], "sigma": [0.5]}
        table, _ = countlab.simulate("poisson", design, truth, formula="y ~ trt + (1 | trt:block)", seed=seed)
        row = (
            countlab.fit("poisson", table, f"y ~ trt + {term}", seed=1, chains=2, draws=300, check=False)
            .contrasts("trt")
            .iloc[0]
        )
        missed += not row["ratio_lower"] < 1 < row["ratio_upper"]
    print(f"{term}: {missed} of 200")
    assert missed <= 16


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("habitat", ["habitat", "C(habitat, ref='moor')"])
def test_what_an_empty_cell_leaves_unknown_is_left_empty(habitat):
    with pytest.warns(countlab.CountlabWarning, match="no rows in which habitat is '.*' and season is '.*'"):
        assert (
            countlab.fit("poisson", DATA / "faults" / "empty_cell.csv", f"y ~ {habitat} * season", seed=1)
            .contrasts("season")["ratio"]
            .isna()
            .all()
        )


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_means_over_dates_are_dates():
    found = countlab.fit(
        "poisson", {"y": [1, 2, 3, 4], "day": ["2021-05-01", "2021-05-05"] * 2}, "y ~ day", seed=1
    )
    assert found.means("day", at=["2021-05-03"])["day"].item() == pd.Timestamp("2021-05-03")


@pytest.mark.parametrize("unit", [1, 365])
def test_a_hurdles_rates_are_its_counts_over_the_exposure_in_any_unit(unit):
    table = pd.read_csv(DATA / "faults" / "hurdle_rate.csv")
    table["days"] /= unit
    fit = countlab.fit("hurdle_poisson", table, "y ~ arm + offset(log(days))", zero="~ arm", estimator="ml")
    observed = (table.y / table.days).groupby(table.arm).mean()
    np.testing.assert_allclose(fit.means("arm", rate=True)["mean"], observed, rtol=1e-5)
    assert fit.contrasts("arm", rate=True)["ratio"].item() == pytest.approx(3, rel=1e-5)


def test_the_shares_of_binary_pairs_by_ml_are_the_datas_own():
    table = pd.read_csv(DATA / "faults" / "binary_pairs.csv")
    fit = countlab.fit("binomial", table, "y ~ x + (1 | g)", estimator="ml", check=False)
    means, shares = fit.means("x"), table.groupby("x").y.mean().to_numpy()
    np.testing.assert_allclose(means["mean"], shares, rtol=1e-3)
    # Given the pairs' own probabilities, a share has the variance mean(p (1 - p)) / 150.
    b, slope, sd = fit.summary()["estimate"]
    effects = np.linspace(-8, 8, 2001)
    p = 1 / (1 + np.exp(-(b + slope * np.array([[0], [1]]) + sd * effects)))
    se = np.sqrt(np.average(p * (1 - p), axis=1, weights=np.exp(-(effects**2) / 2)) / 150)
    np.testing.assert_allclose(means["upper"] - means["lower"], 2 * 1.96 * se, rtol=0.2)
    assert fit.means("g")["mean"].std() > 0.1


@pytest.mark.parametrize(
    ("name", "model", "formula", "options"),
    [
        ("six_groups", "poisson", "y ~ t + (1 | g)", {}),
        ("dispersion_formula", "negbinomial", "y ~ arm", {"dispersion": "~ arm"}),
    ],
)
def test_a_contrast_by_ml_has_its_coefficients_interval(name, model, formula, options, tmp_path):
    fit = countlab.fit(model, DATA / "faults" / f"{name}.csv", formula, estimator="ml", **options)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, countlab.load(tmp_path / "fit.nc")):
        ratio = each.contrasts(formula.split()[2])[["ratio", "ratio_lower", "ratio_upper"]]
        np.testing.assert_allclose(ratio.iloc[0], fit.rate_ratios().iloc[1], rtol=1e-4)
