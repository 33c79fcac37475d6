import shutil
from dataclasses import dataclass, replace

import pytest

from countlab.estimators.options import Analysis
from countlab.study import identity
from countlab.study.definition.resolve import read_study
from tests.studies import GROUPED, write_study

FORMULA = {"model": "poisson", "formula": "y ~ 1", "design": {"observations": 20}, "truth": {"b": [1]}}


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Add some text to one of our files, in a copy of the package that fingerprints are then taken of."""
    package = shutil.copytree(identity._PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    read_code, known = identity._read_code, {}

    def read_once(file):
        key = file, file.read_bytes()
        return known.get(key) or known.setdefault(key, read_code(file))

    def forget():
        identity._package_code.cache_clear()
        identity.computing_fingerprint.cache_clear()

    def add(file, text="\nLIMIT = 1\n"):
        (package / file).write_text((package / file).read_text() + text)
        forget()

    monkeypatch.setattr(identity, "_read_code", read_once)
    monkeypatch.setattr(identity, "_PACKAGE", package)
    monkeypatch.setattr(identity, "cache_root", lambda: tmp_path / "cache")
    forget()
    yield add
    forget()


def changed(before, after):
    return [name for name in before if before[name] != after[name]]


def test_an_edit_repeats_only_the_stages_that_it_can_change(edit):
    def stages_changed_by(*change):
        before = {"fits": identity.computing_fingerprint(), **identity.later_fingerprints()}
        edit(*change)
        return changed(before, {"fits": identity.computing_fingerprint(), **identity.later_fingerprints()})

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
        assert stages_changed_by(file) == stages, file
    assert stages_changed_by("models/zip/tuned.py", '\n# A comment.\n"""A docstring."""\n') == []


def test_an_edit_to_a_model_or_an_estimator_refits_only_the_methods_that_use_it(edit, tmp_path):
    (tmp_path / "own.py").write_text("def method(data, rng): ...")
    (tmp_path / "calls.py").write_text("def method(data, rng): return countlab.fit('ztp', data, 'y ~ 1')")
    methods = {
        "poisson": {},
        "ml": {"estimator": "ml"},
        "linear": {"estimator": "linear"},
        "compois": {"model": "compois"},
        "own": {"function": "own.py:method"},
        "calls": {"function": "calls.py:method"},
    }
    studies = [
        write_study(tmp_path, "zip"),
        write_study(tmp_path, "ztp", **GROUPED),
        write_study(tmp_path, "formula", **FORMULA, methods=methods),
    ]

    def folders():
        scenarios = [read_study(path).scenario(None) for path in studies]
        return {name: method.summaries for each in scenarios for name, method in each.methods.items()}

    for file, refitted in {
        "models/ztp/tuned.py": ["ztp", "calls"],
        "models/zip/__init__.py": ["zip"],
        "models/mixed/distributions/compois.py": ["compois", "own", "calls"],
        "estimators/linear.py": ["linear", "own", "calls"],
        "estimators/laplace/gradient.py": ["ml", "own", "calls"],
        "kernels/lanes.py": ["zip", "ztp", *methods],
    }.items():
        before = folders()
        edit(file)
        assert changed(before, folders()) == refitted, file


def test_methods_share_a_fit_only_if_they_differ_in_what_comes_after_it(tmp_path):
    methods = {
        "wald": {"estimator": "ml"},
        "lrt": {"estimator": "ml", "test": "lrt", "df": 5},
        "wide": {"estimator": "ml", "model": "negbinomial"},
    }
    wald, lrt, wide = (
        read_study(write_study(tmp_path, **FORMULA, methods=methods)).scenario(None).methods.values()
    )
    assert wald.fit_key == lrt.fit_key != wide.fit_key

    @dataclass(frozen=True)
    class WithNewOption(Analysis):
        penalty: float = 0

    assert len({replace(wald, analysis=WithNewOption("ml", penalty=k)).fit_key for k in (0, 1)}) == 2


def test_all_the_code_that_is_listed_exists():
    listed = " ".join([*identity._STAGES.values(), identity._INERT, identity._ALL_MODELS_AND_ESTIMATORS])
    assert [part for part in listed.split() if not (identity._PACKAGE / part).exists()] == []
