"""countlab replaces only what it wrote, for the same study, and only once the new one is whole."""

import json
import os
import shutil
import time
from pathlib import Path

import pytest

from countlab import InputError, load_study
from countlab.runner.launch import prepare_run
from countlab.study.definition.resolve import read_study
from countlab.study.tables import writing
from tests.studies import contents, estimates, run_file, run_here, write_study

TWO_METHODS = {"methods": {"a": {}, "b": {"sampler": "textbook"}}}


def test_a_users_own_tables_are_neither_removed_nor_read(tmp_path):
    folder = run_here(tmp_path, **TWO_METHODS)[0].folder
    mine = [folder / f"{name}.csv" for name in ("published", "targets", "comparisons")]
    for path in mine:
        path.write_text("my,own\n1,2\n")
    results, _ = run_here(tmp_path)
    assert [path.read_text() for path in mine] == ["my,own\n1,2\n"] * 3
    assert results.published.empty and results.targets.empty and results.comparisons.empty

    before = estimates(tmp_path)
    with pytest.raises(InputError, match=r"did not write \S+comparisons.csv.*--force"):
        run_here(tmp_path, **TWO_METHODS)
    assert estimates(tmp_path) == before
    assert len(run_file(tmp_path / "study.yaml", tmp_path, force=True)[0].comparisons)
    run_here(tmp_path)
    assert [path.exists() for path in mine] == [True, True, False]


@pytest.mark.parametrize("name", ["results/study/estimates.csv", "reports/study/index.html"])
def test_a_file_in_the_way_is_refused_before_any_work(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run_here(tmp_path)
    assert list(contents(tmp_path)) == [Path(name)]


def test_another_study_of_one_name_is_refused_but_a_moved_or_equal_one_is_not(tmp_path):
    project = tmp_path / "project"
    run_file(write_study(project / "a"), project)
    with pytest.raises(InputError, match=r"a/study.yaml made, and \S+b/study.yaml would replace.*--force"):
        run_file(write_study(project / "b", seed=6), project)
    assert run_file(write_study(project / "b"), project)[1] == []
    moved = project.rename(tmp_path / "moved")
    assert run_file(write_study(moved / "a", title="Edited"), moved)[1] == []
    (moved / "a").rename(moved / "c")
    assert run_file(write_study(moved / "c"), moved)[1] == []


@pytest.mark.parametrize("force", [False, True])
def test_results_of_a_newer_format_are_refused(tmp_path, force):
    settings = run_here(tmp_path)[0].folder / "settings.json"
    settings.write_text(json.dumps(json.loads(settings.read_bytes()) | {"format_version": 99, "new": 1}))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="format 99"):
        run_file(tmp_path / "study.yaml", tmp_path, force)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("format_", [1, 2, 3])
def test_results_of_an_earlier_release_are_ours_to_replace(tmp_path, format_):
    shutil.copytree(Path(__file__).parents[1] / f"data/format{format_}/study", tmp_path / "results/study")
    results, _ = run_here(tmp_path)
    assert {path.stem for path in results.folder.glob("*.csv")} == set(results.provenance["tables"])


def test_an_interrupted_measure_leaves_the_earlier_tables(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    run_here(tmp_path)
    monkeypatch.setattr(writing, "measure_scenario", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_here(tmp_path, replicates=3)
    results = load_study(tmp_path / "results/study")
    assert len(results.fits) == 6 and not list(results.folder.glob(".*.partial"))


def test_results_that_are_dated_ahead_do_not_outlast_an_edit(tmp_path):
    for phi in (0.3, 0.9):
        run_here(tmp_path, truth={"theta": 3, "phi": phi})
    for path in contents(tmp_path):
        os.utime(tmp_path / path, (time.time() + 3600,) * 2)
    results, made = run_file(write_study(tmp_path, truth={"theta": 3, "phi": 0.3}), tmp_path)
    assert made == [] and set(results.estimates.query("parameter == 'phi'")["truth"]) == {0.3}


@pytest.mark.parametrize(
    "changes",
    [
        {"replicates": {"mcse": {"bias": 0.01}}},
        {"grid": {"replicates": [10, 20], "seed": [1, 2]}},
        {"scenarios": [{"replicates": 9, "seed": 1}, {"seed": 2}]},
    ],
)
def test_a_trial_has_that_many_replicates_in_every_scenario(tmp_path, changes):
    study = read_study(write_study(tmp_path, **changes), replicates=3)
    assert {(each.replicates, each.target) for each in study.scenarios.values()} == {(3, None)}


def test_a_missing_dependency_is_named(tmp_path):
    with pytest.raises(InputError, match=r"methods.a.depends_on: There is no file \S+model.stan"):
        read_study(write_study(tmp_path, methods={"a": {"depends_on": ["model.stan"]}}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "replicats=5"], "no key 'replicats'. Did you mean 'replicates'"),
        (["--config", "replicates=0"], "replicates: 0 is less than"),
        (["--config", "replicates"], "name=value"),
        (["--config", "studies=[a.yaml]"], "studies is given both"),
        (["--configfile", "absent.yaml"], "absent.yaml"),
        (["--no-such-option"], "Snakemake refused its arguments: unrecognized"),
    ],
)
def test_a_mistake_in_snakemakes_arguments_gets_one_message(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        prepare_run([write_study(tmp_path)], tmp_path, None, arguments, {})
