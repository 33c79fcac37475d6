import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countlab.cli import jobs
from countlab.study.storage import batches
from countlab.study.storage.batches import DamagedBatchError, batch_path, is_whole, locate, missing
from countlab.study.storage.files import add_variable, create, reading
from tests.studies import batch_files, estimates, run_here

SPANS = st.builds(lambda start, length: range(start, start + length), st.integers(0, 40), st.integers(1, 25))


@given(st.lists(SPANS, max_size=4), SPANS, st.integers(1, 12))
def test_the_missing_batches_are_just_what_completes_a_folder(present, wanted, size):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for batch in present:
            batch_path(folder, batch).touch()
        new = missing([folder], wanted, size)
        assert [k for batch in new for k in batch] == [k for k in wanted if not any(k in b for b in present)]
        assert all(batch[0] // size == batch[-1] // size for batch in new)
        for batch in new:
            batch_path(folder, batch).touch()
        spans = {batch_path(folder, batch): batch for batch in (*present, *new)}
        assert [k for path, rows in locate(folder, wanted) for k in spans[path][rows]] == list(wanted)


def test_a_file_cut_short_or_altered_is_noticed(tmp_path):
    values = np.arange(1000.0) + 0.5
    with create(tmp_path, range(1000), {"format_version": 1}) as file:
        add_variable(file, "x", ("replicate",), values)
    path = batch_path(tmp_path, range(1000))
    whole = path.read_bytes()
    assert is_whole(path)
    for length in (0, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        assert not is_whole(path)
    path.write_bytes(whole.replace(values[500].tobytes(), bytes(8)))
    with pytest.raises(DamagedBatchError), reading(path) as file:
        file["x"][:]


def test_only_a_batch_that_was_opened_and_found_damaged_is_removed(tmp_path, monkeypatch, capsys):
    def measure():
        with pytest.raises(SystemExit):
            jobs.main("measure", str(tmp_path / "results/study/settings.json"))
        return capsys.readouterr().err

    monkeypatch.setattr(jobs.os, "environ", dict(jobs.os.environ))
    monkeypatch.setattr(jobs, "collect_garbage_rarely", lambda: None)
    run_here(tmp_path, batch_size=2)
    before, files = estimates(tmp_path), sorted(batch_files(tmp_path, "summaries"))
    with monkeypatch.context() as stale:
        stale.setattr(batches, "stored", lambda folder: [range(2), range(4, 6)])
        jobs.main("measure", str(tmp_path / "results/study/settings.json"))
        assert estimates(tmp_path) == before
        stale.setattr(batches, "stored", lambda folder: [range(2)])
        assert "cannot yet be seen" in measure()
    assert sorted(batch_files(tmp_path, "summaries")) == files

    files[1].write_bytes(files[1].read_bytes()[:60] + bytes(files[1].stat().st_size))
    assert "is damaged" in measure()
    assert sorted(batch_files(tmp_path, "summaries")) == files[::2]
