import pytest

from countlab.cli import jobs
from countlab.runner import plans
from countlab.study.results import load_study
from tests import studies
from tests.studies import write_study

METHOD = """
def fit(data, rng):
    import shift_of_method  # only now, so that an edit has every chance to get in
    return {"theta": {"estimate": 3 + OWN + shift_of_method.SHIFT, "se": 1}}
OWN = 0
"""
MODEL = """
import dataclasses
from countlab.models.zip import MODEL as ZIP
MODEL = dataclasses.replace(ZIP, draw_counts=lambda *given: ZIP.draw_counts(*given) * 0 + 1)
"""


def begin(study, root):
    """Plan a run, and return its jobs' receipts."""
    schedule = studies.begin(study, root.parent, studies.PlainRequest())
    return [str(schedule.results / "jobs" / "0" / f"{name}.done") for name in schedule.jobs(0)]


def test_a_run_keeps_to_the_code_that_it_began_with(tmp_path):
    edits = {
        "method.py": (METHOD, METHOD.replace("OWN = 0", "OWN = 100")),
        "shift_of_method.py": ("SHIFT = 0", "SHIFT = 1000"),
        "model.py": (MODEL, MODEL.replace("+ 1", "+ 2")),
    }
    for name, (before, _) in edits.items():
        (tmp_path / name).write_text(before)
    study = write_study(tmp_path, model="model.py:MODEL", methods={"own": {"function": "method.py:fit"}})
    planned = begin(study, tmp_path / "results")
    for name, (_, after) in edits.items():
        (tmp_path / name).write_text(after)
    for job in planned:
        jobs.batches(job)
    jobs.measure(str(tmp_path / "results/study/settings.json"))
    results = load_study(tmp_path / "results" / "study")
    assert set(results.estimates["mean"]) == {3}
    assert set(results.data()[0].y) == {1}


def test_an_upgrade_in_mid_run_stops_it(tmp_path, monkeypatch):
    planned = begin(write_study(tmp_path), tmp_path / "results")
    monkeypatch.setattr(plans, "computing_fingerprint", lambda: "another version")
    with pytest.raises(OSError, match="not the one that the run began with"):
        jobs.batches(planned[0])


def test_no_fit_is_kept_if_a_file_that_it_depends_on_changes_in_mid_run(tmp_path):
    (tmp_path / "model.stan").write_text("one")
    study = write_study(tmp_path, methods={"a": {"depends_on": ["model.stan"]}})
    simulating, fitting = begin(study, tmp_path / "results")
    jobs.batches(simulating)
    (tmp_path / "model.stan").write_text("two")
    with pytest.raises(OSError, match="depends_on has changed"):
        jobs.batches(fitting)
    assert studies.batch_files(tmp_path, "data") and not studies.batch_files(tmp_path, "summaries")
