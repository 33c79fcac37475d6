"""The commands that start from a model or a fit: init, simulate and models."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.io.yaml_file import read_yaml
from countlab.models.registry import BUILT_IN, get_model
from countlab.study.definition.resolve import read_study
from countlab.study.keys.settings import Study
from countlab.study.sources.design import plan_design

TRACE = Path(__file__).parent.parent / "data" / "format1" / "trace.nc"


@pytest.mark.parametrize("model", [*BUILT_IN, "poisson", "hurdle_nbinom1"])
def test_simulate_gives_the_first_data_set_of_the_starter_study(model, command):
    assert command("init", model)[0] == 0
    study = read_yaml("study.yaml")
    assert Study(**study).model == model
    keys = {key: study.get(key) for key in ("formula", "zero", "priors", "seed")}
    frame, _ = countlab.simulate(model, study["design"], study["truth"], **keys)
    code, out, _ = command("simulate", model, "--seed", 1)
    assert (code, pd.read_csv(io.StringIO(out))["y"].tolist()) == (0, frame["y"].tolist())


def test_init_replaces_a_file_only_when_it_is_named(command):
    Path("study.yaml").write_text("mine")
    assert (command("init")[0], Path("study.yaml").read_text()) == (2, "mine")
    assert (command("init", "-o", "study.yaml")[0], read_yaml("study.yaml")["model"]) == (0, "ztp")


def planned(path):
    study = read_yaml(path)
    return study, plan_design(get_model(study["model"]), study["design"], study["truth"], path.parent).layout


def test_a_study_from_a_fit_has_its_design_and_estimates(command):
    path = Path("new folder/it's #1.yaml")
    assert command("init", "--from", TRACE, "-o", path)[0] == 0
    (study, design), trace = planned(path), countlab.load(TRACE).trace
    for name, found in (("X", design.X), ("offset", design.offset), ("subgroup_index", design.subgroup)):
        np.testing.assert_array_equal(found, trace[f"constant_data/{name}"])
    assert list(design.coefs) == trace["posterior/coef"].values.tolist()
    np.testing.assert_allclose(
        study["truth"]["mu_beta"], np.mean(trace["posterior/mu_beta"].values, (0, 1)), rtol=1e-3
    )
    assert study["grid"] == {"design.groups": [2, 3, 6]}


def test_awkward_names_survive_the_study_file(command):
    rng = np.random.default_rng(1)
    columns = {name: rng.normal(size=40) for name in ("y", "group", "=cmd: #x")}
    table = {
        "n": rng.poisson(3, 40) + 1,
        "f": ["a", "b`\n"] * 20,
        "s\nseed: 2": ["=1", "NA", "007", "7"] * 10,
    }
    table["f"] = rng.permutation(table["f"])
    formula = "n ~ y + group + `=cmd: #x` + f"
    fit = countlab.fit("ztp", table | columns, formula, group="s\nseed: 2", priors={"S0": 1e-1}, seed=1)
    fit.save("trace.nc")
    assert command("init", "--from", "trace.nc")[0] == 0
    study, design = planned(Path("study.yaml"))
    np.testing.assert_array_equal(design.X, fit.trace["constant_data/X"])
    assert (study["seed"], len(design.groups), study["priors"]) == (1, 4, {"S0": 0.1})


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_a_study_from_a_formula_fit_solves_for_its_sites(command):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(8), 12)
    arm = pd.Categorical.from_codes(site % 2, ["none", "+N"])
    table = pd.DataFrame({"site": site, "plot": np.arange(96) // 4, "arm": arm, "year": np.arange(96) % 4})
    table["n"] = rng.poisson(np.exp(1 + 0.2 * (site % 2) * table["year"] + rng.normal(0, 0.3, 8)[site]))
    formula = "n ~ arm * year + (1 | plot) + (1 | site)"
    fit = countlab.fit(
        "hurdle_poisson", table, formula, priors={"b_each": {"year": {"mean": 0, "sd": 1}}}, seed=1
    )
    fit.save("trace.nc")
    assert command("init", "--from", "trace.nc")[0] == 0
    study = read_study("study.yaml")
    search, scenario = study.searches["base"], next(iter(study.scenarios.values()))
    assert (search["key"], search["parameter"]) == ("design.factors.site", "b[arm[T.+N]:year]")
    assert scenario.sizes["plot"] == 3 * scenario.sizes["site"]
    assert scenario.coefs == fit.trace["posterior/coef"].values.tolist()
    np.testing.assert_allclose(scenario.truth["b"], fit.summary("b")["mean"], rtol=1e-3)
    assert scenario.priors["b_each"] == {"year": {"mean": 0, "sd": 1}}


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_init_says_which_true_values_are_the_prior_s(command):
    countlab.fit(
        "ztp", TRACE.parents[1] / "faults" / "steady_slope.csv", "y ~ x1", group="site", seed=1
    ).save("t.nc")
    code, _, said = command("init", "--from", "t.nc")
    for text in (said, Path("study.yaml").read_text()):
        (line,) = (line for line in text.splitlines() if "Sigma[x1, x1]" in line)
        assert "The prior (S0), and not the data" in line and "truncated_poisson" in line
    assert code == 0


def test_models_lists_every_parameter_and_prior(command):
    code, out, _ = command("models")
    assert code == 0
    for model, text in zip(map(get_model, BUILT_IN), out.split("\n\n"), strict=False):
        names = {line.split()[0] for line in text.splitlines()}
        assert names >= {
            f"{model.name}:",
            *(p.name for p in model.parameters),
            *(p.key for p in model.priors),
        }


def test_version(command):
    assert command("--version") == (0, f"countlab {countlab.__version__}\n", "")
