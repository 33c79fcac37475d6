import sys

import pytest

from countlab.errors import InputError
from countlab.study.plugins.code import fingerprint, load_model
from countlab.study.plugins.functions import check_function

MODEL = "import countlab\nMODEL = countlab.Model({!r}, (), draw_counts=None)\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())

    return write


@pytest.mark.parametrize("spec", ["lab/fit.py:fit", "lab.fit:fit"])
def test_the_fingerprint_follows_the_code_and_its_own_imports(tmp_path, write, spec):
    write("lab/__init__.py", "")
    write("lab/fit.py", "raise SystemExit\nimport numpy\nfrom . import helper\ndef fit(): ...\n")
    write("lab/helper.py", "from . import fit\n")
    check_function(spec, tmp_path)
    first = fingerprint(spec, tmp_path)
    write("lab/other.py", "x = 1")
    write("lab/helper.py", "from . import fit\r\n")
    assert fingerprint(spec, tmp_path) == first
    write("lab/helper.py", "x = 2")
    assert fingerprint(spec, tmp_path) != first


def test_a_model_loads_from_a_file_and_again_after_an_edit(tmp_path, write):
    for name in ("one", "two"):
        write("model.py", b"\xef\xbb\xbf" + MODEL.format(name).encode())
        assert load_model("model.py:MODEL", tmp_path).name == name
    assert load_model("model.py:MODEL", tmp_path) is load_model("model.py:MODEL", tmp_path)
    assert load_model("zip", tmp_path).name == "zip"


def test_a_model_loads_from_an_entry_point(tmp_path, write):
    write("site/lab_models.py", MODEL.format("offered"))
    write("site/lab-1.0.dist-info/METADATA", "Name: lab\nVersion: 1.0\n")
    write("site/lab-1.0.dist-info/entry_points.txt", "[countlab.models]\noffered = lab_models:MODEL\n")
    sys.path.insert(0, str(tmp_path / "site"))
    first = fingerprint("offered", tmp_path)
    assert load_model("offered", tmp_path).name == "offered"
    write("site/lab_models.py", MODEL.format("changed"))
    assert fingerprint("offered", tmp_path) != first


@pytest.mark.parametrize(
    ("spec", "source", "message"),
    [
        ("mine.py", "", "must have the form"),
        ("mien.py:fit", "", "Did you mean 'mine.py'"),
        ("not_a_package.mod:fit", "", "no Python module"),
        ("mine.py:fitt", "def fit(): ...", "Did you mean 'fit'"),
        ("mine.py:fit", "\ndef fit(:", "line 2, is not valid Python"),
        ("mine.py:fit", "fit = 1".encode("utf-16"), "UTF-8"),
    ],
)
@pytest.mark.parametrize("check", [check_function, load_model])
def test_mistakes_are_named(tmp_path, write, check, spec, source, message):
    write("mine.py", source)
    with pytest.raises(InputError, match=message):
        check(spec, tmp_path)


@pytest.mark.parametrize(
    ("source", "message"),
    [("MODEL = 1", "must be a countlab.Model"), ("\n1 / 0", "mine.py, line 2: ZeroDivisionError")],
)
def test_a_faulty_model_file_gets_one_message(tmp_path, write, source, message):
    write("mine.py", source)
    with pytest.raises(InputError, match=message):
        load_model("mine.py:MODEL", tmp_path)
