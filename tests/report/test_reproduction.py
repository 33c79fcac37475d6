"""The reproduction page, from the bundled studies with fewer rows or replicates."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from countlab.report import reproduction
from tests.studies import run_file

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
STUDIES = ROOT / "config" / "studies"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduction")
    studies = [STUDIES / "fish.yaml", STUDIES / "epil.yaml", STUDIES / "reproduction" / "iwls_notebook.yaml"]
    for path in (STUDIES / "reproduction").glob("brost_*.yaml"):
        studies.append(folder / path.name)
        studies[-1].write_text(re.sub(r"observations: \d+", "observations: 40", path.read_text()))
    shutil.copytree(STUDIES / "reproduction", folder / "papers")
    for name in reproduction.SIMULATIONS:
        studies.append(folder / "papers" / f"{name}.yaml")
        count = {"szoecs": 15, "szoecs_bootstrap": 10}.get(name, 60)
        studies[-1].write_text(re.sub(r"replicates: \d+", f"replicates: {count}", studies[-1].read_text()))
    results = [f"results/{path.stem}/settings.json" for path in studies]  # and no study's own report
    command = [sys.executable, "-m", "countlab", "run", *studies, "--cores", "2", "--", *results]
    subprocess.run(command, cwd=folder, check=True)
    reproduction.write(folder / "results", folder / "page")
    return lambda name: pd.read_csv(folder / "page" / "tables" / f"{name}.csv", dtype=str)


@pytest.mark.parametrize(
    ("name", "figures"),
    [("fish_1", 13), ("fish_2", 6), ("iwls_notebook_1", 8), ("epil_1", 16), ("epil_2", 16)],
)
def test_every_published_figure_is_matched(tables, name, figures):
    assert list(tables(name)["Verdict"]) == ["agrees"] * figures


@pytest.mark.parametrize(
    ("name", "figures", "verdict"),
    # Fifteen replicates can show that a figure differs, but are too few to agree with one.
    [
        ("szoecs", 194, "inconclusive"),
        ("qiu", 80, "agrees"),
        ("campbell", 40, "agrees"),
        ("campbell_selection", 60, "agrees"),
        ("zeileis", 84, "agrees"),
        ("zeileis_truncated", 18, "agrees"),
        ("kosmidis", 42, "agrees"),
    ],
)
def test_no_figure_of_the_simulation_studies_differs(tables, name, figures, verdict):
    assert list(tables(name)["verdict"]) == [verdict] * figures


def test_only_the_right_statistic_sees_a_drift(tables):
    drifting = tables("fish_gelman_rubin").query("Chains != 'as drawn'")
    assert (drifting["As GRchunk prints it"].astype(float) < 1.01).all()
    assert (drifting["As it should be"].astype(float) > 1.1).all()


def test_every_level_is_set_beside_its_truth(tables):
    totals = tables("zip_nested_levels").set_index("Parameter")["Intervals that cover"].str.split().str[-1]
    assert totals.astype(int).to_dict() == {
        "mu_beta": 2,
        "Sigma_beta": 3,
        "beta": 24,
        "Sigma_alpha": 36,
        "alpha": 120,
        "p": 60,
    }


def test_the_sign_error_draws_the_slope_towards_zero(tables):
    assert (
        float(tables("sign_errors").set_index("Parameter").loc["mu_beta[x1]", "Shift, in right sds"]) < -0.5
    )


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("zeileis_truncated", ("  copula: z\n", "")),
        ("zeileis_truncated", ("se: CR1, cluster: cluster", "se: CR1")),
        ("kosmidis", ("estimator: firth", "estimator: ml")),
    ],
)
def test_a_planted_fault_makes_a_reproduction_differ(tmp_path, name, fault):
    shutil.copy(STUDIES / "reproduction" / f"{name}.csv", tmp_path)
    text = (STUDIES / "reproduction" / f"{name}.yaml").read_text().replace(*fault)
    path = tmp_path / f"{name}.yaml"
    path.write_text(re.sub(r"replicates: \d+", f"replicates: {1200 if name == 'kosmidis' else 80}", text))
    assert "differs" in set(run_file(path, tmp_path)[0].published["verdict"])
