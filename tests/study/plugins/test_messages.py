from pathlib import Path

import numpy as np
import pytest

from countlab.study.plugins.messages import one_line
from tests.studies import run_here

IN_PYTHON = """
import warnings
from pathlib import Path
import numpy as np

def fit(data, rng):
    warnings.warn(f"see {np.__file__}")
    if data.y.sum() % 2:
        open(Path(__file__).parent / "lib" / "k.txt")
    return {"theta": 3.0}
"""
IN_R = """
fit <- function(data) {
  warning("see ", R.home("bin"), "/R")
  if (sum(data$y) %% 2) stop("There is no '", file.path(getwd(), "lib", "k.txt"), "'")
  c(theta = 3)
}"""


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("No file: '{study}/lib/k.txt'", "No file: 'lib/k.txt'"),
        ("in {study}, and\n{study}/a b.txt.", "in ., and a b.txt."),
        ("file://{study}/k.txt", "k.txt"),
        ("at={study} 2/k.txt", "at=../my study 2/k.txt"),
        ("({library}:12)", "(.../__init__.py:12)"),
        (
            "y /x, a/usr, 1 / 2 and https://example.org/usr/x",
            "y /x, a/usr, 1 / 2 and https://example.org/usr/x",
        ),
        ("x" * 290 + " {study}/k.txt", "x" * 290 + " k.txt"),
    ],
)
def test_paths_start_from_the_study(message, shown, tmp_path):
    study = tmp_path / "my study"
    for folder in (study, tmp_path / "my study 2"):
        folder.mkdir()
    assert one_line(message.format(study=study, library=np.__file__), study) == shown


@pytest.mark.parametrize(
    ("file", "code"),
    [("mine.py", IN_PYTHON), pytest.param("mine.R", IN_R, marks=pytest.mark.r)],
    ids=["py", "r"],
)
def test_a_functions_messages_put_no_absolute_path_in_the_tables(file, code, tmp_path):
    (tmp_path / file).write_text(code)
    fits = run_here(tmp_path, methods={"mine": {"function": f"{file}:fit"}})[0].fits
    reasons = fits.query("status == 'failed'")["reason"]
    assert len(reasons) and reasons.str.endswith(" 'lib/k.txt'").all()
    assert fits["warnings"].str.contains("see .").all() and not fits["warnings"].str.contains(" /").any()
    for table in tmp_path.glob("results/study/*.csv"):
        assert (
            str(tmp_path) not in table.read_text() and str(Path(np.__file__).parent) not in table.read_text()
        )
