"""Statistics, choices among methods and dropped fits, each against sums over the stored tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countlab
from countlab import InputError
from countlab.report.study import write_study_report
from countlab.report.view import StudyView
from countlab.study.definition.resolve import read_study
from countlab.study.replicates.batch_jobs import compile_samplers
from countlab.study.replicates.fitting import Fitter
from countlab.study.replicates.replay import replay
from tests.studies import run_here, write_study

FITTED = {
    "plain": {"estimator": "ml", "model": "poisson", "ci": "wald"},
    "wide": {"estimator": "ml", "ci": "wald"},
    "zeros": {"estimator": "ml", "model": "zero_inflated_poisson", "zero": "~ x", "ci": "wald"},
}
BASE = {
    "model": "negbinomial",
    "formula": "y ~ x",
    "replicates": 60,
    "design": {"observations": 30, "covariates": {"x": "normal"}},
    "truth": {"b": [0.5, 0.3], "alpha": 4},
    "mcmc": None,
    "tests": ["x", "zero(x)", "joint(x)"],
    "methods": FITTED,
}
CHOICES = {
    "aic": {"choose": ["plain", "wide", "zeros"], "by": "aic"},
    "bic": {"choose": ["plain", "wide"], "by": "bic"},
    "first": {"choose": ["zeros", "aic"], "by": "converged"},
    "tested": {"choose": ["plain", "wide"], "by": "test[overdispersion()]"},
}
FULL = BASE | {
    "tests": [*BASE["tests"], "overdispersion()"],
    "statistics": {
        "ratio": "pearson",
        "error": "se(b[x])",
        "too_low": "b[x] < truth(b[x])",
        "size": "alpha",
        "found": "converged & p(test[joint(x)]) < 0.05",
        "twice": "2 * error",
    },
    "methods": CHOICES | FITTED,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("choices")
    run_here(path, **BASE)
    return path


def run(folder, **changes):
    """Run the whole study where only its fitted methods have run. Nothing may be fitted again."""
    results, made = run_here(folder, **FULL | changes)
    assert made == []
    return results


def column(results, parameter, name="mean"):
    rows = results.estimates[results.estimates["parameter"] == parameter]
    return rows.pivot(index="replicate", columns="method", values=name)


def measures(table):
    return table.set_index(["method", "parameter", "measure"]).sort_index()


def test_statistics_are_summarised_where_they_are_finite(folder):
    results = run(folder)
    found, fits = measures(results.performance), results.fits.pivot(index="replicate", columns="method")
    sizes = column(results, "alpha")["wide"]
    assert np.isinf(sizes).any()
    rejects = column(results, "test[joint(x)]", "p_value")["zeros"] < 0.05
    expected = {
        ("plain", "error"): column(results, "b[x]", "sd")["plain"],
        ("aic", "twice"): 2 * column(results, "b[x]", "sd")["aic"],
        ("wide", "too_low"): column(results, "b[x]")["wide"] < 0.3,
        ("wide", "size"): sizes[np.isfinite(sizes)],
        ("zeros", "found"): rejects & (fits["status"]["zeros"] == "ok"),
    }
    for key, values in expected.items():
        rows, values = found.loc[key], values.astype(float)
        assert rows["estimate"].to_dict() == pytest.approx(
            {"mean": values.mean(), "sd": values.std(), "median": values.median()}
        )
        assert set(rows["n"]) == {len(values)}
        assert rows["mcse"]["mean"] == pytest.approx(values.sem(), rel=0.02)
    assert ("plain", "size") not in found.index


def test_pearsons_statistic_and_test_follow_from_the_fitted_means(folder):
    results = run(folder)
    data, _ = results.data(replicate=3)
    mean = np.exp(data.design.X @ [column(results, f"b[{name}]")["plain"][3] for name in ("Intercept", "x")])
    chi_square = ((data.y - mean) ** 2 / mean).sum()
    assert column(results, "ratio")["plain"][3] == pytest.approx(chi_square / 28)
    test = "test[overdispersion()]"
    assert column(results, test, "p_value")["plain"][3] == pytest.approx(stats.chi2.sf(chi_square, 28))
    truths = column(results, test, "truth")
    assert (truths["wide"] == 0).all() and truths["plain"].isna().all()
    is_null = StudyView(results).tests.set_index(["parameter", "method"])["null"][test]
    assert is_null["wide"] and not is_null["plain"] and not is_null["aic"]


def test_a_choice_gives_the_results_of_the_chosen_method(folder):
    results = run(folder)
    fits = results.fits.pivot(index="replicate", columns="method")
    is_overdispersed = column(results, "test[overdispersion()]", "p_value")["plain"] < 0.05
    bic = np.log(30) * pd.Series({"plain": 2, "wide": 3}) - 2 * fits["loglik"][["plain", "wide"]]
    expected = {
        "aic": fits["aic"][list(FITTED)].idxmin(axis=1),
        "bic": bic.idxmin(axis=1),
        "first": (fits["status"]["zeros"] == "ok").map({True: "zeros", False: "aic"}),
        "tested": is_overdispersed.map({True: "wide", False: "plain"}),
    }
    found = measures(results.performance)["estimate"]
    for method, chosen in expected.items():
        assert set(chosen) == set(CHOICES[method]["choose"])
        assert list(fits["chosen"][method]) == list(chosen)
        for table in (column(results, "b[x]", "lower"), column(results, "test[joint(x)]", "p_value")):
            np.testing.assert_array_equal(table[method], [table[name][k] for k, name in chosen.items()])
        for name, share in chosen.value_counts(normalize=True).items():
            assert found[method, f"chosen[{name}]", "mean"] == pytest.approx(share)
    assert sum(results.provenance["fits"].values()) == 3 * 60
    assert set(column(results, "test[zero(x)]", "p_value")) == {"zeros", "aic", "first"}


def test_the_job_that_compiles_passes_over_a_choice(tmp_path, monkeypatch):
    warmed = []
    monkeypatch.setattr(Fitter, "warm_up", lambda fitter, data: warmed.append(fitter.method.name))
    compile_samplers(read_study(write_study(tmp_path, **FULL)))
    assert sorted(warmed) == sorted(FITTED)


def test_replay_gives_the_chosen_fit(folder):
    results = run(folder)
    replicate = int((column(results, "chosen[wide]")["aic"] == 1).idxmax())
    tree, _ = replay(read_study(folder / "study.yaml"), None, "aic", replicate)
    assert tree.attrs["chosen"] == "wide"
    assert tree["estimates"]["b"].values[1] == pytest.approx(column(results, "b[x]")["aic"][replicate])
    assert tree["statistics"]["value"].sel(name="ratio") == column(results, "ratio")["aic"][replicate]
    assert "test[overdispersion()]" in tree["tests"]["test"]


def test_dropped_fits_leave_the_measures_and_the_report_says_what_that_changes(folder, tmp_path):
    kept = run(folder)
    before, foreseen = measures(kept.performance), measures(kept.performance_other)
    results = run(folder, unconverged="drop")
    found = measures(results.performance)
    pd.testing.assert_frame_equal(found, foreseen)
    pd.testing.assert_frame_equal(measures(results.performance_other), before)

    is_ok = column(results, "b[x]", "status")["zeros"] == "ok"
    assert 0.1 < is_ok.mean() < 0.9
    assert found["estimate"]["zeros", "b[x]", "bias"] == pytest.approx(
        column(results, "b[x]")["zeros"][is_ok].mean() - 0.3
    )
    for key in (("b[x]", "coverage"), ("test[x]", "power"), ("error", "mean")):
        assert found["n"][("zeros", *key)] == is_ok.sum()
    assert found["estimate"]["zeros", "b[x]", "converged"] == pytest.approx(is_ok.mean())
    assert measures(results.performance_common)["n"]["plain", "b[x]", "bias"] == is_ok.sum()

    write_study_report(results.folder, tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert "Keeping the unconverged fits would change" in page and "would change no finding" not in page
    assert "whichever of “plain” and “wide” had the least BIC" in page
    assert "Of 180 fits" in page and "Unconverged fits were left out" in page


def test_published_statistics_are_judged(folder):
    found = measures(run(folder).performance)
    ratio, error = found.loc[("plain", "ratio", "mean"), ["estimate", "mcse"]]
    rows = {
        f"plain,ratio,mean,{ratio:.2f},": "agrees",
        f"plain,ratio,mean,{ratio + 5 * error:.2f},": "differs",
        f"plain,ratio,mean,{ratio + 5 * error:.2f},5": "agrees",
        f"plain,error,median,{2 * found['estimate']['plain', 'error', 'median']:.3f},1000": "differs",
        f"bic,chosen[wide],mean,{found['estimate']['bic', 'chosen[wide]', 'mean']:.3f},1000": "agrees",
        "bic,chosen[wide],mean,0.9,1000": "differs",
        "plain,never,mean,0.004,": "agrees",  # A share of none has no Monte Carlo error, and is still rough.
    }
    (folder / "paper.csv").write_text("\n".join(["method,parameter,measure,value,n", *rows]))
    statistics = FULL["statistics"] | {"never": "b[x] > 9"}
    results = run(folder, statistics=statistics, published=[{"source": "A paper", "table": "paper.csv"}])
    assert list(results.published["verdict"]) == list(rows.values())


def test_a_target_can_be_for_a_statistic(tmp_path):
    keys = {"methods": {"plain": FITTED["plain"]}, "tests": [], "statistics": {"ratio": "pearson"}}
    results, _ = run_here(tmp_path, **BASE | keys | {"replicates": {"mcse": {"mean": 0.03}}})
    row = measures(results.performance).loc["plain", "ratio", "mean"]
    assert row["n"] > 100 and row["mcse"] <= 0.03


@pytest.mark.slow
def test_a_search_counts_dropped_fits_as_failed_and_can_choose(tmp_path):
    methods = {"first": {"choose": ["zeros", "plain"], "by": "converged"}} | FITTED
    del methods["wide"]
    solve = {"vary": "design.observations", "between": [10, 200], "parameter": "test[joint(x)]", "power": 0.5}
    keys = {"methods": methods, "solve": solve, "replicates": 400, "unconverged": "drop"}
    results, _ = run_here(tmp_path, **BASE | keys)
    points = results.solution_points.set_index(["method", "value"])
    rows = results.estimates.query("parameter == 'test[joint(x)]'")
    rows = rows[rows["scenario"].isin(list(results.searches["base"]["tried"]))]
    found = (rows["p_value"] < 0.05) & (rows["status"] == "ok")
    expected = found.groupby([rows["method"], rows["design.observations"]]).mean()
    assert points["estimate"].to_dict() == pytest.approx(expected.to_dict())
    assert points["failed"]["zeros"].sum() > 0 == points["failed"]["first"].sum()
    assert results.solutions.set_index("method")["false_positives"]["first"] < 0.15
    write_study_report(results.folder, tmp_path / "report")
    assert "the first of “zeros” and “plain” that converged" in (tmp_path / "report/index.html").read_text()


FUNCTIONS = """
import countlab

def wide(data, rng):
    return countlab.fit("negbinomial", data, "y ~ x", estimator="ml", ci="wald")

def zeros(data, rng):
    return countlab.fit("zero_inflated_poisson", data, "y ~ x", zero="~ x", estimator="ml", ci="wald")

def fewer(data, rng):
    return countlab.fit("poisson", data[1:], "y ~ x", estimator="ml")

def bare(data, rng):
    return {"spread": {"estimate": data["y"].std()}}
"""


@pytest.mark.slow
def test_functions_give_statistics_and_can_be_chosen(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    methods = FITTED | {f"my_{n}": {"function": f"mine.py:{n}"} for n in ("wide", "zeros", "fewer", "bare")}
    methods |= {"aic": CHOICES["aic"], "my_aic": {"choose": ["plain", "my_wide", "my_zeros"], "by": "aic"}}
    keys = FULL | {"methods": methods, "replicates": 12}
    keys["statistics"] = FULL["statistics"] | {"spread": "spread"}
    results, _ = run_here(tmp_path, **keys)
    for label, name in (("ratio", "mean"), ("test[zero(x)]", "p_value"), ("test[joint(x)]", "p_value")):
        table = column(results, label, name)
        for method in ("zeros", "aic"):
            np.testing.assert_allclose(table[f"my_{method}"], table[method], rtol=1e-4)
    assert measures(results.performance)["n"]["my_bare", "spread", "mean"] == 12
    for other, message in (
        ("my_fewer", "different responses or rows"),
        ("my_bare", "no fit of 'my_bare' gave"),
    ):
        with pytest.raises(InputError, match=message):
            run_here(
                tmp_path, **keys | {"methods": methods | {"bad": {"choose": ["plain", other], "by": "aic"}}}
            )


def choosing(*names, by="aic", **others):
    return {"methods": FITTED | others | {"best": {"choose": list(names), "by": by}}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (choosing("plain", "b", b={"choose": ["wide", "best"], "by": "aic"}), "chooses b.*, which chooses b"),
        (choosing("plain", "best"), "methods.best chooses best"),
        (choosing("plain"), "two or more other methods"),
        (choosing("plain", "wid"), "no method 'wid'.*wide"),
        (choosing("plain", "wide", by="loo"), "by cannot be 'loo'"),
        (choosing("plain", "wide", by=None), "by is missing"),
        (choosing("plain", "bayes", bayes={}), "'bayes' has no AIC"),
        (choosing("plain", "q", by="bic", q={"estimator": "quasi", "model": "poisson"}), "'q' has no BIC"),
        (choosing("plain", "ls", ls={"estimator": "linear"}), "different responses"),
        (
            choosing("plain", "b", b={"estimator": "ml", "model": "binomial", "formula": "(y > 0) ~ x"}),
            "different",
        ),
        (choosing("plain", "zeros", by="test[zero(x)]"), "'plain' gives no test.zero.*Only the last"),
        (choosing("plain", "zeros", by="test[z]"), "Add z to `tests`"),
        ({"methods": FITTED | {"b": CHOICES["bic"] | {"df": 3}}}, "b.df does not apply"),
        ({"tests": ["dispersion(x)"]}, "no method gives dispersion.x.*dispersion part"),
        ({"tests": ["joint(z)"]}, "fixed term 'z'"),
        ({"tests": ["overdispersion()"], "methods": {"bayes": {}}}, "needs an estimator"),
        ({"statistics": {"s": "se(b[z])"}}, r"statistics.s: No method gives 'b\[z\]'"),
        ({"statistics": {"s": "test[x]"}}, r"Write p\(test\[x\]\)"),
        ({"statistics": {"s": "p(test[z])"}}, "among the study's `tests`"),
        ({"statistics": {"s": "se(2 * b[x])"}}, "takes one name"),
        ({"statistics": {"s": "se(aic)"}}, "no estimate"),
        ({"statistics": {"s": "chosen[plain]"}}, "No method gives"),
        ({"statistics": {"s": "s + 1"}}, "No method gives 's'"),
        ({"statistics": {"s": "__import__('os')"}}, "no function"),
        ({"statistics": {"alpha": "1"}}, "another name"),
        ({"replicates": {"mcse": {"mean": 0.1}}}, "the study has none"),
        ({"unconverged": "omit"}, "unconverged"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_study(write_study(tmp_path, **BASE | changes))


def test_an_estimand_keeps_a_name_that_statistics_know(tmp_path):
    keys = {
        "estimands": {"pearson": "exp(b[x])"},
        "statistics": {"s": "pearson", "aic": "aic"},
        "replicates": 3,
    }
    results, _ = run_here(tmp_path, **BASE | keys)
    np.testing.assert_allclose(column(results, "s"), np.exp(column(results, "b[x]")))
    assert countlab.load_study(results.folder).summaries(method="plain")["parameter"].eq("aic").sum() == 3
