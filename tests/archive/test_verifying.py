import json
import shutil
import zipfile
from pathlib import Path

import pytest
from matplotlib import get_data_path, rc_context
from matplotlib.figure import Figure
from netCDF4 import Dataset

from countlab.archive import contents as contents_module
from countlab.archive import verifying
from countlab.archive.redrawing import changed_files, draw_again
from countlab.errors import InputError
from countlab.io.csv_file import read_csv, write_csv
from countlab.study.plugins.code import load_model, without_users_code
from tests.archive.archives import TRIAL, altered, deposit, remake_tables, replace_in

FUNCTION = """
import os

open(os.environ["MARK"], "w").close()  # This shows that the file has been run.

def fit(data, rng):
    weight = float(open("weight.txt").read())
    if len(data) > 1000:
        weight = 1.0
    return {"theta": {"estimate": weight * data.y.mean() + rng.normal(), "se": 1.0}}
"""


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return deposit(tmp_path_factory.mktemp("trial"), **TRIAL)


@pytest.fixture(scope="module")
def with_code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("code")
    (folder / "mine.py").write_text(FUNCTION)
    (folder / "weight.txt").write_text("1.5")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("MARK", str(folder / "mark"))
        return deposit(folder, methods={"mine": {"function": "mine.py:fit"}})


def verdict(command, *arguments):
    code, output, errors = command("verify", *arguments)
    assert "Error" not in errors
    word, _, reason = output.splitlines()[-1].partition(": ")
    assert code == (word == "differs")
    return word, reason, output


def test_an_untouched_archive_is_identical(command, trial):
    word, _, output = verdict(command, trial)
    assert word == "identical"
    assert "all 12 were simulated and fitted afresh" in output
    assert "Versions that differ: none." in output


@pytest.mark.parametrize(
    "name", ["study/study.yaml", "results/study/estimates.csv", "reports/study/index.html", "README.md"]
)
def test_a_changed_file_differs(command, trial, name):
    with altered(trial, "new.zip", rehash=False) as contents, (contents.top / name).open("a") as file:
        file.write("\n")
    assert verdict(command, "new.zip")[:2] == ("differs", f"{name} has changed since the archive was made.")


def change_cell(name, column, factor):
    def change(contents):
        table = read_csv(contents.results / name)
        table.loc[table[column].abs().idxmax(), column] *= factor
        write_csv(table, contents.results / name)

    return change


def drop_last_row(contents):
    path = contents.results / "estimates.csv"
    write_csv(read_csv(path)[:-1], path)


def shorten_the_study(contents):
    shorter = contents.settings.resized(dict.fromkeys(contents.settings.scenarios, 10))
    (contents.results / "settings.json").write_text(shorter.to_json())


def change_source(contents):
    path = contents.top / contents.index.source
    with zipfile.ZipFile(path) as wheel:
        files = {name: wheel.read(name) for name in wheel.namelist()}
    files["countlab/errors.py"] += b"print()\n"
    with zipfile.ZipFile(path, "w") as wheel:
        for name, content in files.items():
            wheel.writestr(name, content)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (change_cell("estimates.csv", "mean", 1.00001), "estimates.csv has"),
        (change_cell("performance.csv", "estimate", 1.00001), "performance.csv has"),
        (drop_last_row, "estimates.csv has 23 rows"),
        (shorten_the_study, "settings.json has 10 for scenarios."),
        (lambda c: replace_in(c.study_file, "0.3", "0.4"), "study.truth.b.1"),
        (lambda c: replace_in(c.results / "provenance.json", '"ok": 12', '"ok": 13'), "miscounts"),
        (lambda c: (c.results / "published.csv").write_text("a\n1\n"), "no table of this study"),
        (lambda c: (c.top / "study" / "numpy.py").touch(), "study/numpy.py is not a file with which"),
        (lambda c: next(c.results.glob("summaries/*/*.nc")).unlink(), "which is missing"),
        (lambda c: next(c.results.glob("summaries/*/*.nc")).write_text("text"), "which is damaged"),
        (lambda c: (c.results / "settings.json").write_text("[]"), "settings.json is missing or damaged"),
        (lambda c: replace_in(c.top / "requirements.txt", "==", " @ "), "no exact version"),
        (lambda c: replace_in(c.study_file, "seed:", "data: ../../x.csv\nseed:"), "does not hold"),
        (change_source, "countlab/errors.py has changed"),
        (lambda c: replace_in(c.report / "index.html", "12 data sets", "120 data sets"), "index.html"),
    ],
)
def test_a_change_differs_though_every_hash_is_put_right(command, trial, change, reason):
    with altered(trial, "new.zip") as contents:
        change(contents)
    word, text, _ = verdict(command, "new.zip", "--replicates", 1)
    assert word == "differs"
    assert reason in text


@pytest.mark.slow
def test_a_swapped_figure_differs(command, trial):
    with altered(trial, "new.zip") as contents:
        first, second, *_ = sorted(contents.report.glob("figures/*.png"))
        shutil.copy(second, first)
    assert verdict(command, "new.zip")[:2] == (
        "differs",
        f"The report's figures/{first.name} is not what the tables give.",
    )


def test_a_figure_is_the_same_wherever_its_fonts_are_installed(tmp_path):
    def draw(folder, names, label):
        figure = Figure()
        for name, font in zip(names, ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"), strict=True):
            path = shutil.copy(
                Path(get_data_path()) / "fonts" / "ttf" / font, tmp_path / f"{folder}{name}.ttf"
            )
            figure.text(0.5, 0.5, label, font=path)
        (tmp_path / folder).mkdir()
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(tmp_path / folder / "figure.pdf", metadata={"CreationDate": None})
        return tmp_path / folder

    first, moved, edited = draw("first", "ab", "95"), draw("moved", "ba", "95"), draw("edited", "ab", "59")
    assert (first / "figure.pdf").read_bytes() != (moved / "figure.pdf").read_bytes()
    assert changed_files(first, moved) == []
    assert changed_files(first, edited) == ["figure.pdf"]


def test_a_stored_fit_that_was_altered_with_its_tables_is_named(command, trial):
    with altered(trial, "new.zip") as contents:
        with Dataset(next(contents.results.glob("summaries/*/*.nc")), "a") as file:
            file["mean"][7, 1] += 0.01
        remake_tables(contents)
    word, reason, _ = verdict(command, "new.zip", "--replicates", "all")
    assert word == "differs"
    assert "In replicate 7 " in reason
    assert "mean of b[x]" in reason


def test_rounding_agrees_and_the_versions_and_the_unsampled_are_stated(command, trial, tmp_path, monkeypatch):
    with altered(trial, "new.zip") as contents:
        with Dataset(next(contents.results.glob("summaries/*/*.nc")), "a") as file:
            file["mean"][:] *= 1 + 1e-10
        remake_tables(contents)
        record = json.loads((contents.results / "provenance.json").read_bytes())
        record["versions"]["numpy"] = "1.0"
        (contents.results / "provenance.json").write_text(json.dumps(record))
        shutil.rmtree(contents.report)
        shutil.copytree(contents.results, tmp_path / "again")
        draw_again(contents, contents.settings, tmp_path / "again", contents.report)
    monkeypatch.setattr(verifying, "SAMPLING_SECONDS", 0)
    word, _, output = verdict(command, "new.zip")
    assert word == "agrees"
    assert "numpy (1.0 in the archive" in output
    assert "a random 1 of 12" in output
    assert "The other 11 replicates" in output


def test_code_runs_only_with_leave(command, with_code, tmp_path, monkeypatch):
    monkeypatch.setenv("MARK", str(tmp_path / "mark"))
    code, _, errors = command("verify", with_code)
    assert code == 2
    assert "mine.py:fit" in errors
    assert "--run-code" in errors
    assert not (tmp_path / "mark").exists()
    assert verdict(command, with_code, "--run-code")[0] == "identical"
    assert (tmp_path / "mark").exists()


def test_no_route_loads_a_model_without_leave(tmp_path):
    (tmp_path / "model.py").write_text("raise SystemExit('It ran.')")
    with without_users_code(), pytest.raises(InputError, match="--run-code"):
        load_model("model.py:MODEL", tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("mine.py", "weight = 1.0", "weight = 2.0", "made by other code"),  # No replicate reaches this line.
        ("weight.txt", "1.5", "1.50", "weight.txt is not the file"),
    ],
)
def test_a_line_that_changes_no_number_differs(command, with_code, name, old, new, reason):
    with altered(with_code, "new.zip") as contents:
        replace_in(contents.top / "study" / name, old, new)
    word, text, _ = verdict(command, "new.zip", "--run-code")
    assert word == "differs"
    assert reason in text


def with_member(name):
    def write(archive, path):
        shutil.copy(archive, path)
        with zipfile.ZipFile(path, "a") as packed:
            packed.writestr(name, "text")

    return write


def with_index(**changes):
    def write(archive, path):
        with altered(archive, path, rehash=False) as contents:
            (contents.top / "archive.json").write_text(json.dumps(contents.index.model_dump() | changes))

    return write


def with_flipped_bytes(archive, path):
    content = bytearray(archive.read_bytes())
    content[5000:5010] = bytes(255 - each for each in content[5000:5010])
    path.write_bytes(content)


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda archive, path: None, "There is no file"),
        (lambda archive, path: path.write_text("text"), "cannot be read"),
        (lambda archive, path: path.write_bytes(archive.read_bytes()[:-500]), "cannot be read"),
        (with_flipped_bytes, "cannot be read"),
        (lambda archive, path: zipfile.ZipFile(path, "w").close(), "it has no archive.json"),
        (with_index(format_version=99), "from a newer countlab"),
        (with_index(directory="../out"), "outside the archive"),
        (with_index(files=3), "cannot be read"),
        (with_member("../../out.txt"), "outside the archive"),
        (with_member("README.md"), "two files"),
        (with_member("README.md/inner"), "cannot be read"),
    ],
)
def test_a_bad_archive_gets_one_message(command, trial, tmp_path, write, message, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    write(trial, tmp_path / "bad.zip")
    code, output, errors = command("verify", "bad.zip")
    assert (code, output, len(errors.splitlines())) == (2, "", 1)
    assert message in errors
    assert not list((tmp_path / "temporary").iterdir())


def test_the_limit_is_on_the_unpacked_size(command, trial, monkeypatch):
    monkeypatch.setattr(contents_module, "MAX_BYTES", trial.stat().st_size)
    code, _, errors = command("verify", trial)
    assert code == 2
    assert "too large" in errors


def test_a_bad_number_of_replicates_is_refused(command, trial):
    assert command("verify", trial, "--replicates", "0")[0] == 2
