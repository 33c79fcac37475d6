import shutil

import pytest

from countlab.study import identity


@pytest.fixture
def changed_by(tmp_path, monkeypatch):
    """The stages that are redone when some text is added to one of our files."""
    package = shutil.copytree(identity._PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    read_code, known = identity._read_code, {}

    def read_once(file):
        key = file, file.read_bytes()
        return known.get(key) or known.setdefault(key, read_code(file))

    monkeypatch.setattr(identity, "_read_code", read_once)
    monkeypatch.setattr(identity, "_PACKAGE", package)
    monkeypatch.setattr(identity, "cache_root", lambda: tmp_path / "cache")

    def fingerprints():
        return {"fits": identity.computing_fingerprint.__wrapped__(), **identity.later_fingerprints()}

    def change(file, text):
        before = fingerprints()
        (package / file).write_text((package / file).read_text() + text)
        return [name for name, now in fingerprints().items() if now != before[name]]

    return change


def test_an_edit_repeats_only_the_work_that_it_can_change(changed_by):
    for file, stages in {
        "models/zip/tuned.py": ["fits"],
        "study/keys/covariates.py": ["fits"],
        "study/plugins/child.py": ["fits"],
        "measures/calibration/ranks.py": ["fits"],
        "measures/performance.py": ["tables"],
        "report/style.py": ["report"],
        "report/templates/style.css": ["report"],
        "runner/launch.py": [],
        "io/workbook.py": [],
        "version.py": [],
        "fits/means.py": [],
    }.items():
        assert changed_by(file, "\nLIMIT = 1\n") == stages, file
    assert changed_by("models/zip/tuned.py", '\n# A comment.\n"""A docstring."""\n') == []


def test_all_the_code_that_is_listed_exists():
    listed = [*" ".join(identity._STAGES.values()).split(), *identity._INERT]
    assert [part for part in listed if not (identity._PACKAGE / part).exists()] == []
