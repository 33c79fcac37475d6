import hashlib
import shutil
import subprocess
from datetime import UTC, datetime
from importlib.metadata import version

import pytest

from countlab.study.definition.resolve import read_study
from tests.studies import run_here, write_study

FUNCTION = """
from pathlib import Path
import helper

def fit(data, rng):
    import yaml
    weight = yaml.safe_load((Path(__file__).parent / "weight.txt").read_text())
    return {"theta": {"estimate": helper.mean(data.y) * weight, "se": 1.0}}
"""
MODEL = "import tqdm\nfrom countlab.models.zip import MODEL\n"


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_it_has_the_date_the_files_and_the_packages_that_a_function_imported(tmp_path):
    (tmp_path / "mine.py").write_text(FUNCTION)
    (tmp_path / "helper.py").write_text("def mean(y):\n    return y.mean()\n")
    (tmp_path / "weight.txt").write_text("1.5")
    (tmp_path / "unread.txt").write_text("")
    started = datetime.now(UTC).replace(microsecond=0)
    found = run_here(tmp_path, methods={"mine": {"function": "mine.py:fit"}})[0].provenance
    assert found["fits"]["ok"] == 6
    assert started <= datetime.fromisoformat(found["date"]) <= datetime.now(UTC)
    assert found["processor"]
    names = ("helper.py", "mine.py", "study.yaml", "weight.txt")
    assert found["files"] == {name: sha256(tmp_path / name) for name in names}
    assert found["versions"]["PyYAML"] == version("pyyaml")
    assert "pytest" not in found["versions"]


def test_it_has_the_packages_that_a_model_imported(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    found = run_here(tmp_path, model="model.py:MODEL", replicates=2)[0].provenance
    assert found["versions"]["tqdm"] == version("tqdm")
    assert found["files"].keys() == {"model.py", "study.yaml"}


def test_the_files_of_every_scenario_are_hashed(tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(f"y\n0\n3\n{ord(name[0])}\n")
    simulated = dict.fromkeys(("design", "truth", "replicates"))
    grid = {"data": ["../a.csv", "../b.csv"]}
    path = write_study(tmp_path / "studies", **simulated, data="../a.csv", formula="y ~ 1", grid=grid)
    assert read_study(path).files == {
        "study.yaml": sha256(path),
        "../a.csv": sha256(tmp_path / "a.csv"),
        "../b.csv": sha256(tmp_path / "b.csv"),
    }


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_results_are_no_change_to_a_repository_but_an_edit_is(tmp_path):
    def git(*arguments):
        command = ["git", "-c", "user.name=A", "-c", "user.email=a@example.org", *arguments]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    def state(**changes):
        results, _ = run_here(tmp_path, **changes)
        return results.provenance["git"]

    assert state() is None
    git("init")
    git("commit", "--allow-empty", "-m", "Start")
    assert state()["dirty"]
    git("add", "study.yaml")
    git("commit", "-m", "Add the study")
    assert state() == {"commit": git("rev-parse", "HEAD").strip(), "dirty": False}
    assert state(title="Edited")["dirty"]
