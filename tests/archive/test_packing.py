import math
import os
import subprocess
import sys
import zipfile
from importlib.metadata import version

import pytest

import countlab
from countlab.archive.verifying import verify
from tests.archive.archives import TRIAL, altered, deposit, finish, remake_tables, replace_in
from tests.studies import GROUPED, run, write_study

OBSERVED = dict.fromkeys(("design", "truth", "replicates")) | {"formula": "y ~ 1"}
COUNTS = "y\n" + "0\n3\n0\n5\n2\n4\n" * 5


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def verdict(path, run_code=False):
    found = verify(path, math.inf, run_code, print)
    return found.difference or found.verdict


def test_it_holds_and_lists_all_that_a_stranger_needs(command, tmp_path):
    finish(tmp_path)
    code, output, _ = command("archive", "study.yaml")
    assert code == 0
    files = members("study.zip")
    wheel = f"countlab-{countlab.__version__}-py3-none-any.whl"
    named = ["study/study.yaml", "results/study/performance.csv", "results/study/provenance.json", wheel]
    for name in (*named, "reports/study/index.html", "requirements.txt", "README.md"):
        assert files[name]
        assert name in output
    assert not any("/traces/" in name or "/data/" in name for name in files)
    pins = files["requirements.txt"].decode().splitlines()
    assert {f"numpy=={version('numpy')}", f"llvmlite=={version('llvmlite')}"} <= set(pins)
    assert not any(pin.startswith(("pytest", "countlab")) for pin in pins)
    assert not any(os.fsencode(tmp_path) in content for content in files.values())
    (tmp_path / wheel).write_bytes(files[wheel])
    assert {"countlab/workflow/Snakefile", "countlab/study/plugins/child.R"} <= members(wheel).keys()
    # The report shows a fit's chains, which have to be made again.
    assert verdict(tmp_path / "study.zip") == "identical"


def edit_table(folder):
    replace_in(folder / "results" / "study" / "performance.csv", "bias,", "rmse,")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: write_study(folder, **TRIAL | {"seed": 6}), "edited since its run: study.yaml"),
        (lambda folder: (folder / "results" / "study" / "settings.json").unlink(), "has not finished"),
        (lambda folder: (folder / "reports" / "study" / "index.html").unlink(), "has not finished"),
        (lambda folder: (folder / "results").rename(folder / "elsewhere"), "has no results"),
        (lambda folder: next(folder.glob("results/*/summaries/*/*.nc")).unlink(), "which is missing"),
        (edit_table, "performance.csv has rmse"),
        (lambda folder: (folder / "study.zip").write_text("mine"), "no archive of this study"),
    ],
)
def test_an_unfinished_or_edited_study_is_refused(command, tmp_path, change, message, capsys):
    finish(tmp_path, **TRIAL)
    capsys.readouterr()  # The run may have said that it was compiling.
    change(tmp_path)
    code, _, errors = command("archive", "study.yaml")
    assert (code, len(errors.splitlines())) == (2, 1)
    assert message in errors
    assert not zipfile.is_zipfile("study.zip")


def test_real_data_is_packed_only_with_leave(command, tmp_path):
    (tmp_path / "people.csv").write_text(COUNTS)
    finish(tmp_path / "studies", **OBSERVED, data="../people.csv", model="poisson", methods=TRIAL["methods"])
    arguments = "archive", "studies/study.yaml", "--directory", "studies"
    code, _, errors = command(*arguments)
    assert code == 2
    assert "../people.csv" in errors
    assert "--share-data" in errors
    assert command(*arguments, "--share-data")[0] == 0
    assert members("study.zip")["study/people.csv"] == COUNTS.encode()
    (tmp_path / "people.csv").unlink()
    assert verdict(tmp_path / "study.zip") == "identical"


def test_a_path_of_this_machine_is_refused(command, tmp_path):
    (tmp_path / "people.csv").write_text(COUNTS)
    finish(tmp_path, **OBSERVED, data=str(tmp_path / "people.csv"))
    assert "a path of this machine" in command("archive", "study.yaml", "--share-data")[2]
    finish(tmp_path, **TRIAL, aims=f"See {tmp_path}/notes.txt")
    assert f"study.yaml holds the path {tmp_path}" in command("archive", "study.yaml")[2]


TARGET = TRIAL | {"replicates": {"mcse": {"bias": 0.008}, "max": 400}}
SOLVE = TRIAL | {
    "replicates": 200,
    "solve": {"vary": "design.observations", "between": [10, 200], "parameter": "b[x]", "power": 0.8},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [SOLVE, GROUPED | {"interval": 0.89}, {"truth": "prior", "replicates": 20}],
    ids=["solve", "pools and an interval from the traces", "calibration"],
)
def test_other_kinds_of_study_are_identical(tmp_path, changes):
    assert verdict(deposit(tmp_path, **changes)) == "identical"


@pytest.mark.slow
def test_traces_are_packed_and_checked_on_request(tmp_path):
    archive = deposit(tmp_path, traces=True)
    assert any("/traces/" in name for name in members(archive))
    assert verdict(archive) == "identical"


@pytest.mark.slow
def test_a_truth_from_a_saved_fit_counts_as_data(command, tmp_path):
    (tmp_path / "people.csv").write_text(COUNTS)
    countlab.fit("zip", tmp_path / "people.csv", "y ~ 1", draws=200).save(tmp_path / "pilot.nc")
    finish(tmp_path, truth={"draws": "pilot.nc"})
    assert "pilot.nc" in command("archive", "study.yaml")[2]
    assert command("archive", "study.yaml", "--share-data")[0] == 0
    assert verdict(tmp_path / "study.zip") == "identical"


@pytest.mark.slow
def test_a_users_model_is_packed_with_what_it_imports(tmp_path):
    (tmp_path / "archived_base.py").write_text("from countlab.models.zip import MODEL\n")
    (tmp_path / "model.py").write_text("from archived_base import MODEL\n")
    archive = deposit(tmp_path, model="model.py:MODEL")
    assert {"study/model.py", "study/archived_base.py"} <= members(archive).keys()
    (tmp_path / "archived_base.py").unlink()
    checked = [sys.executable, "-m", "countlab", "verify", archive, "--run-code"]
    assert (
        subprocess.run(checked, capture_output=True, text=True)
        .stdout.splitlines()[-1]
        .startswith("identical")
    )


@pytest.mark.slow
def test_a_file_under_depends_on_is_packed_and_watched(command, tmp_path):
    (tmp_path / "model.stan").write_text("first")
    archive = deposit(tmp_path, **TRIAL, depends_on=["model.stan"])
    assert members(archive)["study/model.stan"] == b"first"
    assert verdict(archive) == "identical"
    (tmp_path / "model.stan").write_text("second")
    assert "edited since its run: model.stan" in command("archive", "study.yaml")[2]


@pytest.mark.slow
def test_a_quick_trial_is_refused(command, tmp_path):
    study = write_study(tmp_path, **TRIAL)
    assert run(study, tmp_path, "--replicates", "5").returncode == 0
    code, _, errors = command("archive", study)
    assert code == 2
    assert "has 5 for" in errors


def test_a_target_cannot_have_been_stopped_early(tmp_path):
    archive = deposit(tmp_path, **TARGET)
    assert verify(archive, 2, False, print).verdict == "identical"
    with altered(archive, tmp_path / "new.zip") as contents:
        fewer = {id_: count - 1 for id_, count in contents.settings.replicates.items()}
        remake_tables(contents, contents.settings.resized(fewer))
    assert ".replicates, where the study's files give" in verdict(tmp_path / "new.zip")


@pytest.mark.r
def test_a_function_in_r_is_packed_with_its_files_and_versions(tmp_path):
    (tmp_path / "weight.csv").write_text("w\n1.5\n")
    (tmp_path / "mine.R").write_text(
        "fit <- function(data) {\n"
        "  splines::bs(1:5)\n  MASS::ginv(diag(2))\n"
        "  list(theta = list(estimate = read.csv('weight.csv')$w * mean(data$y) + rnorm(1), se = 1))\n"
        "}\n"
    )
    archive = deposit(tmp_path, methods={"mine": {"function": "mine.R:fit"}})
    files = members(archive)
    assert {"study/mine.R", "study/weight.csv"} <= files.keys()
    assert b"| MASS |" in files["README.md"]
    assert verdict(archive, run_code=True) == "identical"


@pytest.mark.slow
def test_a_real_run_is_archived_again_after_a_comment(command, tmp_path):
    study = write_study(tmp_path, **TRIAL)
    assert run(study, tmp_path).returncode == 0
    study.write_text(f"# A comment\n{study.read_text()}")
    assert "edited since its run" in command("archive", study)[2]
    assert run(study, tmp_path).returncode == 0
    assert command("archive", study)[0] == 0
    assert (
        members("study.zip")["reports/study/index.html"]
        == (tmp_path / "reports/study/index.html").read_bytes()
    )
    assert verdict(tmp_path / "study.zip") == "identical"


FLAGGED = """
from pathlib import Path
HERE = Path(__file__).parent

def fit(data, rng):
    (HERE / "log.txt").write_text("called")
    return {"b[x]": {"estimate": data.y.mean() + (HERE / "flag").exists(), "se": 1}}
"""


@pytest.mark.slow
def test_code_that_needs_a_file_which_is_not_packed_is_refused(command, tmp_path):
    (tmp_path / "own.py").write_text(FLAGGED)
    (tmp_path / "flag").touch()
    method = {"function": "own.py:fit"}
    finish(tmp_path, **TRIAL | {"methods": {"own": method}})
    code, _, errors = command("archive", "study.yaml")
    assert code == 2
    assert "the method own has a stored mean" in errors
    assert "depends_on" in errors
    archive = deposit(tmp_path, **TRIAL | {"methods": {"own": method | {"depends_on": ["flag"]}}})
    packed = {name for name in members(archive) if name.startswith("study/")}
    assert packed == {"study/study.yaml", "study/own.py", "study/flag"}
    assert verdict(archive, run_code=True) == "identical"
