import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countlab.study.storage.batches import DamagedBatchError, batch_path, is_whole, locate, missing
from countlab.study.storage.files import add_variable, create, reading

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
