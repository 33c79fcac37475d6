"""The workflow under plain Snakemake."""

import shutil
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

import countlab
from countlab.runner.config import PREPARED_VARIABLE
from countlab.runner.plans import save_studies
from countlab.runner.prepare import read_studies
from countlab.runner.workspace import Workspace
from tests.studies import TABLES, batch_files, estimates, run_here, write_study

MODULE = """
module {0}:
    snakefile: countlab.snakefile()
    config: {{"studies": ["{0}.yaml"]}}

use rule * from {0} as {0}_*
"""


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", *arguments, "--cores", "2"]
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout + finished.stderr


@pytest.mark.slow
def test_another_workflow_runs_a_study_to_its_target_as_a_module(tmp_path):
    target = {"mcse": {"coverage": 0.025, "bias": 0.025}, "max": 2000}
    changes = {"replicates": target, "traces": "none", "grid": {"design.observations": [30, 600]}}
    write_study(tmp_path, **changes)
    (tmp_path / "Snakefile").write_text("import countlab" + MODULE.format("study"))
    snakemake(tmp_path, TABLES)
    results = countlab.load_study(tmp_path / "results" / "study")
    assert results.targets["met"].all()
    for measure, most in target["mcse"].items():
        assert results.performance.query(f"measure == {measure!r}")["mcse"].max() <= most
    sizes = results.fits.groupby("scenario").size()
    assert sizes["observations=600"] < sizes["observations=30"] < 2000
    run_here(tmp_path / "here", **changes)
    assert estimates(tmp_path) == estimates(tmp_path / "here")

    stored = batch_files(tmp_path)
    assert "Nothing to be done" in snakemake(tmp_path, TABLES)
    snakemake(tmp_path, TABLES, "--report", "workflow.html")
    assert "performance.csv" in (tmp_path / "workflow.html").read_text(encoding="utf-8")
    assert batch_files(tmp_path) == stored


@pytest.mark.slow
def test_two_modules_leave_a_workflow_its_own_target_and_lost_files_are_made_again(tmp_path):
    run_here(tmp_path, methods={"a": {}, "b": {"sampler": "textbook"}})
    write_study(tmp_path, "other")
    table, figures = tmp_path / "results/study/comparisons.csv", tmp_path / "reports/study/figures"
    theirs = """
rule all:
    input: "results/study/comparisons.csv", "reports/study/index.html"
    output: "theirs.txt"
    shell: "cp {input[0]} {output}"
"""
    modules = MODULE.format("study") + MODULE.format("other")
    (tmp_path / "Snakefile").write_text(f"import countlab{theirs}{modules}")
    snakemake(tmp_path)
    compared, drawn = (tmp_path / "theirs.txt").read_text(), sorted(figures.iterdir())
    assert compared == table.read_text() and "reference" in compared
    assert not (tmp_path / "reports" / "other").exists()

    shutil.rmtree(figures)
    planned = snakemake(tmp_path, "--dry-run", "reports/index.html")
    assert "rule study_draw" in planned and "rule other_draw" in planned
    assert "rule study_measure" not in planned
    table.unlink()
    snakemake(tmp_path, "reports/study/index.html")
    assert table.read_text() == compared and sorted(figures.iterdir()) == drawn


def test_the_font_cache_is_filled_before_the_jobs_of_several_studies(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path / "matplotlib"))
    monkeypatch.setenv(PREPARED_VARIABLE, str(tmp_path / "studies.json"))
    monkeypatch.setattr(Workspace, "_sharing", {})
    files = [write_study(tmp_path, name) for name in ("one", "two")]
    save_studies(read_studies(files), tmp_path / "studies.json")
    workflow = MagicMock(is_main_process=True, dryrun=False, touch=False)
    workflow.resource_settings.cores = 1
    config = {"results": str(tmp_path), "reports": str(tmp_path), "studies": list(map(str, files))}
    workspace = Workspace(config, workflow)
    for name in ("one", "two"):
        workspace.settings(SimpleNamespace(study=name))
        assert bool(list(tmp_path.glob("matplotlib/fontlist*"))) == (name == "two")
