"""Inputs that once gave a wrong number or a wrong size in silence."""

import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import countlab
from countlab.io.yaml_file import read_yaml
from countlab.report.solve.answers import answers
from countlab.report.study import write_study_report
from countlab.runner.faults import explain
from countlab.study.definition.resolve import read_study, resolve_document
from countlab.study.keys import grid
from countlab.study.sources.source import open_source
from tests.references import DATA
from tests.studies import TINY, run, run_here, write_study

FAULTS = DATA / "faults"


def fit(model, data, formula, **options):
    return countlab.fit(model, FAULTS / data if isinstance(data, str) else data, formula, seed=1, **options)


def source_at(path, **values):
    """The data sets of a study file without its search, with some dotted keys changed."""
    document = grid.apply(read_yaml(path), values)
    document.pop("solve", None)
    (scenario,) = resolve_document("study", document, Path(path).absolute().parent).scenarios.values()
    return open_source(scenario, Path(path).absolute().parent)


# A wrong number


def test_cages_that_are_numbered_anew_in_each_arm_show_no_effect():
    row = fit("poisson", "cages.csv", "y ~ trt + (1 | trt:cage)").contrasts("trt").iloc[0]
    assert row[["ratio", "ratio_lower", "ratio_upper"]].tolist() == pytest.approx([0.94, 0.33, 2.6], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1 | trt:block)", "(1 | block/trt)", "(trt | block)"])
def test_contrasts_keep_their_level_where_a_group_term_reads_the_column(term):
    design, missed = {"factors": {"trt": ["control", "drug"], "block": 5}, "observations": 10}, 0
    for seed in range(200):
        truth = {"b": [2, 0], "sigma": [0.5]}
        table, _ = countlab.simulate("poisson", design, truth, formula="y ~ trt + (1 | trt:block)", seed=seed)
        row = (
            fit("poisson", table, f"y ~ trt + {term}", chains=2, draws=300, check=False)
            .contrasts("trt")
            .iloc[0]
        )
        missed += not row["ratio_lower"] < 1 < row["ratio_upper"]
    print(f"{term}: {missed} of 200")
    assert missed <= 16


def test_a_dispersion_without_a_mean_is_measured_by_its_median(tmp_path):
    results = run_here(tmp_path, **read_yaml(FAULTS / "weak_dispersion.yaml"))[0]
    rows = results.estimates.query("parameter == 'alpha'")
    assert (rows["mean"] == rows["median"]).all() and rows["sd"].isna().all()
    assert results.performance.query("parameter == 'alpha' and measure == 'rmse'")["estimate"].item() < 20
    write_study_report(results.folder, tmp_path / "report")
    assert "alpha is measured by the posterior median" in (tmp_path / "report" / "index.html").read_text(
        encoding="utf-8"
    )


def test_a_study_may_choose_the_median_for_all(tmp_path):
    rows = run_here(tmp_path, estimate="median")[0].estimates
    assert (rows["mean"] == rows["median"]).all() and rows["sd"].notna().all()


def test_no_mean_that_does_not_exist_is_shown():
    found = fit("negbinomial", "doses.csv", "y ~ dose + (1 | site)")
    assert found.summary().loc["alpha", ["mean", "sd"]].isna().all()
    assert "no more variable than Poisson counts" in str(found)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_keep_their_labels(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 9, 4, 5], "x": [np.nan, 1, 5, 2, 3]}, index=list("abcde"))
    fit("poisson", table, "y ~ x", drop_missing=True).save(tmp_path / "fit.nc")
    found = countlab.load(tmp_path / "fit.nc")
    for labels in (found.residuals().index, found.predict().index, found.trace["observed_data/obs"].values):
        assert list(labels) == list("bcde")


@pytest.mark.parametrize(("fitted", "new"), [(["1", "3"], [False, False]), (["1.10", "1.1"], [True, True])])
def test_a_site_written_as_a_float_is_that_site(fitted, new, tmp_path):
    found = fit("poisson", {"y": [1, 2, 7, 9], "site": sorted(fitted * 2)}, "y ~ (1 | site)", check=False)
    (tmp_path / "new.csv").write_text("site,other\n1.0,a\n3.0,a\n")
    assert found.predict(tmp_path / "new.csv")["new_site"].tolist() == new
    assert len(found.effects("site")) == 2


def test_rs_na_is_a_label_with_a_warning_unless_it_is_named():
    with pytest.warns(countlab.CountlabWarning, match="--missing NA"):
        assert len(fit("poisson", "written_by_r.csv", "y ~ 1 + (1 | site)").effects()) == 7
    with pytest.warns(countlab.CountlabWarning, match="Dropped"):
        found = fit("poisson", "written_by_r.csv", "y ~ 1 + (1 | site)", missing="NA", drop_missing=True)
    assert len(found.effects()) == 6


def test_a_number_can_stand_for_a_missing_value():
    with pytest.raises(countlab.InputError, match="missing: 'x' in row 1"):
        fit("poisson", {"y": [1, 2, 3], "x": [1, -999.0, 2]}, "y ~ x", missing=-999)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("habitat", ["habitat", "C(habitat, ref='moor')"])
def test_what_an_empty_cell_leaves_unknown_is_left_empty(habitat):
    with pytest.warns(countlab.CountlabWarning, match="no rows in which habitat is '.*' and season is '.*'"):
        assert (
            fit("poisson", "empty_cell.csv", f"y ~ {habitat} * season")
            .contrasts("season")["ratio"]
            .isna()
            .all()
        )


def test_no_share_is_shown_as_certain(tmp_path):
    study = {"model": "poisson", "formula": "y ~ x", "truth": {"b": [3, 1]}}
    results = run_here(tmp_path, **study, design={"observations": 40, "covariates": {"x": "normal"}})[0]
    write_study_report(results.folder, tmp_path / "report")
    table = (tmp_path / "report" / "tables" / "power.md").read_text(encoding="utf-8")
    assert "100 (0)" not in table and "61" in table  # Wilson's lower end for 6 in 6


def test_a_column_that_is_constant_but_for_rounding_is_refused():
    with pytest.raises(countlab.InputError, match="constant"):
        fit("poisson", {"y": [1, 2, 3, 4], "z": [0.1 + 0.2, 0.3, 0.3, 0.1 * 3]}, "y ~ scale(z)")


# A wrong size


@pytest.mark.parametrize("term", ["poly(dose, 2)", "scale(dose)", "center(dose)", "ns(dose, 2)"])
def test_a_true_coefficient_is_the_same_effect_at_every_size(term, tmp_path):
    truth = {"b": [1, 0.5, 0.2][: 2 + ("2" in term)]}
    design = {"factors": {"dose": 4, "site": 3}}
    path = write_study(
        tmp_path,
        model="poisson",
        formula=f"y ~ {term}",
        design=design,
        truth=truth,
        grid={"design.factors.site": [3, 30], "design.factors.dose": [4, 6]},
    )
    rows = [open_source(each, tmp_path).layout for each in read_study(path).scenarios.values()]
    for layout in rows:
        np.testing.assert_allclose(layout.X[layout.columns["dose"] == 2][0], rows[0].X[3])


def test_a_failed_check_follows_a_pilot_into_its_study(command):
    _, printed, _ = command(
        "fit",
        "poisson",
        FAULTS / "overdispersed.csv",
        "--formula",
        "y ~ treated + (1 | site)",
        "-o",
        "fit.nc",
        "--seed",
        1,
    )
    told = command("init", "--from", "fit.nc")[2]
    for text in (printed, told, Path("study.yaml").read_text(), *read_study("study.yaml").cautions):
        assert "negbinomial" in text
    assert "residual" not in str(fit("negbinomial", "overdispersed.csv", "y ~ treated + (1 | site)"))


NAMES = st.sampled_from(["x", "+N", "=x", "site.id", "a b", "2nd", "größe", "on", "#", "x: y", "-"])
TERMS = [
    "{x}",
    "poly({x}, 2)",
    "scale({x})",
    "year",
    "day",
    "{x} + offset(log(hours))",
    "kind * {x}",
    "ns({x}, 2)",
]


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(NAMES, min_size=2, max_size=2, unique=True),
    st.sampled_from(TERMS),
    st.sampled_from(["poisson", "negbinomial", "zero_inflated_poisson", "hurdle_negbinomial1"]),
    st.sampled_from(["posterior", "ml"]),
)
def test_the_study_from_any_pilot_predicts_as_its_fit_does(command, names, term, model, estimator):
    rng, (x, site) = np.random.default_rng(1), names
    table = pd.DataFrame({site: np.repeat(range(6), 20), x: rng.normal(50, 5, 120), "kind": ["=a", "b"] * 60})
    table = table.assign(year=2010 + table.index % 7, hours=rng.uniform(1, 3, 120))
    table["day"] = pd.Timestamp("2021-05-03") + pd.to_timedelta(table.index % 30, "D")
    mean = np.exp(
        1.5 + 0.04 * (table[x] - 50) + 0.1 * (table["year"] - 2013) + rng.normal(0, 0.4, 6)[table[site]]
    )
    table["y"] = rng.negative_binomial(4, 4 / (4 + mean)) * (rng.random(120) < 0.8)
    zero = {"zero": "~ year"} if "_" in model else {}
    with warnings.catch_warnings(action="ignore"):
        pilot = fit(
            model,
            table,
            f"y ~ {term.format(x=f'`{x}`')} + (1 | `{site}`)",
            estimator=estimator,
            draws=200,
            **zero,
        )
        pilot.save("fit.nc")
        assert command("init", "--from", "fit.nc", "-o", "study.yaml")[0] == 0
        (search,) = read_study("study.yaml").searches.values()
        assert search["key"] == f"design.factors.{site}"
        for size in (6, 60):
            data, truth = source_at("study.yaml", **{search["key"]: size}).draw(0)
            for prefix, part in data.design.parts.items():
                fitted = (
                    pilot.trace[f"constant_data/{prefix}X"].values @ pilot.summary(f"{prefix}b").iloc[:, 0]
                )
                found = np.sort(part.X @ truth[f"{prefix}b"])
                np.testing.assert_allclose(found, np.sort(np.repeat(fitted, size // 6)), atol=0.01)


def test_a_longer_stepped_wedge_stays_treated(tmp_path):
    design = {"data": str(FAULTS / "wedge.csv"), "factors": {"period": 10}}
    table, _ = countlab.simulate("poisson", design, {"b": [1, 0, 0]}, formula="y ~ treated + period", seed=1)
    assert table.query("period >= 5")["treated"].all() and table["period"].max() == 10


def test_a_curve_that_contradicts_its_fits_is_no_answer(tmp_path):
    (tmp_path / "odd.py").write_text(
        "def fit(data, rng):\n    return {'test[odd]': {'p_value': float(not 50 < len(data) < 250)}}\n"
    )
    solve = {"vary": "design.observations", "between": [10, 1000], "parameter": "test[odd]", "power": 0.8}
    results = run_here(tmp_path, replicates=300, methods={"odd": {"function": "odd.py:fit"}}, solve=solve)[0]
    assert "contradicts the fits at" in answers(results)[0].text


# Wrong advice, or a file that is not read


def test_zeros_that_depend_on_effort_get_the_advice_that_clears_the_alarm():
    checks = fit("hurdle_poisson", "effort.csv", "y ~ x + offset(log(effort))").residual_checks()
    assert "zero='~ log(effort)'" in checks.query("alarm")["advice"].iloc[0]
    mended = fit("hurdle_poisson", "effort.csv", "y ~ x + offset(log(effort))", zero="~ log(effort)")
    assert not mended.residual_checks()["alarm"].any()


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds", "survey.RData", "labelled.rds"])
def test_other_programs_files_keep_their_labels_and_missing_codes(name):
    """make.R wrote them: the labels low, mid and high have the codes 1 to 3, and one dose is missing."""
    pytest.importorskip("rdata" if name.endswith(("rds", "RData")) else "pyreadstat")
    with pytest.warns(countlab.CountlabWarning, match="Dropped 1 of 7 rows"):
        found = countlab.fit(
            "poisson", DATA / "programs" / name, "y ~ dose", estimator="ml", drop_missing=True
        )
    means = found.means("dose")
    assert means["dose"].tolist() == ["low", "mid", "high"]
    assert means["mean"].tolist() == pytest.approx([1.5, 3.5, 5.5])


@pytest.mark.parametrize(
    ("right", "columns", "expected"),
    [
        ("sin(2 * pi * t / 4)", {}, [1, 0, -1, 0]),
        ("I(pi * t)", {"pi": [2] * 4}, [2, 4, 6, 8]),
        ("0 + Intercept", {}, [1] * 4),
        ("scale(t, scale = FALSE)", {}, [-1.5, -0.5, 0.5, 1.5]),
        ("log(t, 2)", {}, np.log2([1, 2, 3, 4])),
    ],
)
def test_rs_spellings_are_read(right, columns, expected):
    found = fit("poisson", {"y": [1, 2, 3, 4], "t": [1, 2, 3, 4]} | columns, f"y ~ {right}", estimator="ml")
    np.testing.assert_allclose(found.trace["constant_data/X"][:, -1], expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_means_over_dates_are_dates():
    found = fit("poisson", {"y": [1, 2, 3, 4], "day": ["2021-05-01", "2021-05-05"] * 2}, "y ~ day")
    assert found.means("day", at=["2021-05-03"])["day"].item() == pd.Timestamp("2021-05-03")


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_a_polars_categorical_and_a_coloured_time_are_read(tmp_path):
    kind = pa.DictionaryArray.from_arrays(pa.array([0, 1, 0, 1], pa.uint32()), ["a", "b"])
    pq.write_table(pa.table({"y": [1, 2, 3, 4], "x": kind}), tmp_path / "table.parquet")
    book = openpyxl.Workbook()
    for row in (["y", "x"], [1, 0.25], [2, 0.5], [3, 0.25], [4, 0.5]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "[Red]h:mm"
    book.save(tmp_path / "table.xlsx")
    for name, values in (("table.parquet", ["a", "b"]), ("table.xlsx", [6, 12])):
        assert fit("poisson", tmp_path / name, "y ~ x").means("x")["x"].tolist() == values


def test_hints_lead_somewhere(tmp_path):
    with pytest.raises(countlab.InputError, match="estimator='quasi'"):
        fit("quasipoisson", {"y": [1]}, "y ~ 1")
    with pytest.raises(countlab.InputError, match="keep"):
        read_study(write_study(tmp_path, design=TINY["design"] | {"missing": 0.2}))


# Runs


def test_damaged_tables_and_pages_are_noticed_and_made_again(tmp_path):
    path = write_study(tmp_path)
    assert run(path, tmp_path).returncode == 0
    files = [
        tmp_path / name
        for name in (
            "results/study/estimates.csv",
            "results/study/performance.csv",
            "reports/study/index.html",
        )
    ]
    whole = [file.read_bytes() for file in files[:2]]
    for file, kept in zip(files, (300, 0, 0), strict=True):
        file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(countlab.InputError, match="damaged"):
        _ = countlab.load_study(tmp_path / "results" / "study").estimates
    assert run(path, tmp_path).returncode == 0
    assert [file.read_bytes() for file in files[:2]] == whole and files[2].stat().st_size


def test_too_many_groups_are_refused_before_any_row_is_made(monkeypatch):
    monkeypatch.setattr("countlab.study.sources.design._crossed", None)
    with pytest.raises(countlab.InputError, match="1,000,001 effects"):
        countlab.simulate(
            "poisson", {"factors": {"site": 1_000_001}}, {"b": [1], "sigma": [1]}, formula="y ~ (1 | site)"
        )


def test_a_nodes_failure_is_named_as_such(tmp_path):
    output = (
        "Error in rule fit:\n    message: SLURM-job '7' failed due to a node failure, SLURM status is: "
        "'NODE_FAIL'.\n    log: a.log (check log file(s) for error details)\n"
    )
    assert "its node failed" in str(explain(output, 1, tmp_path))


def test_arviz_finds_what_its_checks_need():
    found = fit("poisson", "doses.csv", "y ~ dose + (1 | site)", draws=200)
    tree = found.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert tree["posterior_predictive"]["y"].shape == tree["log_likelihood"]["y"].shape
    assert not tree["sample_stats"]["diverging"].any()
    assert np.isfinite(tree["log_prior"]["b_sd"]).all()
