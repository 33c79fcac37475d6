"""Run studies whose priors name their distributions."""

import html

import pytest

from countlab import InputError
from countlab.models.registry import get_model
from countlab.report.study import write_study_report
from countlab.study.definition.resolve import resolve_document
from countlab.study.keys.settings import Study
from tests.studies import run_here

GAMMA = {"distribution": "gamma", "shape": 2, "rate": 0.1}
STUDY = {
    "model": "negbinomial",
    "formula": "y ~ x",
    "replicates": 3,
    "design": {"observations": 30, "covariates": {"x": "normal"}},
    "truth": {"b": [1, 0.5], "alpha": 2},
    "mcmc": {"chains": 2, "draws": 200},
}


def test_a_grid_over_priors_is_measured_by_the_moments_that_each_leaves(tmp_path):
    priors = [None, GAMMA, {"distribution": "half_t", "df": 2, "scale": 1}]
    slopes = {"b": {"distribution": "t", "df": 3, "scale": 1}}
    results = run_here(tmp_path, **STUDY, priors=slopes, grid={"priors.alpha": priors})[0]
    rows = results.estimates.query("parameter == 'alpha' and replicate == 1")
    found = sorted(zip(rows["mean"] == rows["median"], rows["sd"].isna(), strict=True))
    assert found == [(False, False), (False, True), (True, True)]
    write_study_report(results.folder, tmp_path / "report")
    page = html.unescape((tmp_path / "report" / "index.html").read_text(encoding="utf-8"))
    assert "alpha is measured by the posterior median" in page
    assert "b = t(df 3, mean 0, scale 1)" in page
    assert "Gamma(shape 2, rate 0.1)" in page
    assert "b_sd" not in page


def test_a_methods_own_number_outranks_the_studys_distribution(tmp_path):
    methods = {"same": {}, "own": {"priors": {"dispersion_mean": 2}}}
    (scenario,) = run_here(tmp_path, **STUDY, priors={"alpha": GAMMA}, methods=methods)[0].settings.values()
    found = {name: method.priors for name, method in scenario.methods.items()}
    assert (found["same"]["alpha"], found["own"]["dispersion_mean"]) == (GAMMA, 2)
    assert "alpha" not in found["own"]


def test_a_key_that_is_a_number_in_another_model_is_left_to_that_model():
    study = Study.model_validate(STUDY | {"priors": {"b": 0.5}})
    formula_model, write_up = get_model("truncated_negbinomial"), get_model("ztnb")
    assert study.priors_of(formula_model, [write_up]) == {}
    assert study.priors_of(write_up, [formula_model]) == study.priors_of(formula_model) == {"b": 0.5}


def test_a_distribution_beside_the_number_that_it_replaces_is_refused_unless_it_is_varied(tmp_path):
    def resolve(**keys):
        return resolve_document("study", STUDY | keys, tmp_path).scenarios.values()

    number, both = {"dispersion_mean": 2}, {"dispersion_mean": 2, "alpha": GAMMA}
    for keys in (
        {"priors": both},
        {"methods": {"own": {"priors": both}}},
        {"priors": {"alpha": GAMMA}, "grid": {"priors.dispersion_mean": [1, 2]}},
    ):
        with pytest.raises(InputError, match=r"priors\.alpha takes the place of dispersion_mean"):
            resolve(**keys)
    varied = resolve(priors=number, grid={"priors.alpha": [None, GAMMA]})
    assert [each.priors.get("dispersion_mean") for each in varied] == [2, None]
    assert resolve(priors=number, methods={"own": {"priors": {"alpha": GAMMA}}})
