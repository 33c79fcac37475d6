import pytest

from countlab import InputError
from countlab.io.atomic import atomic_path, check_writable, write_text


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    write_text(path := tmp_path / "new folder" / "page.html", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in path.parent.iterdir()] == [(path, "old")]


def test_a_path_that_cannot_be_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "trace.nc"):
        with pytest.raises(InputError, match="Cannot write"):
            check_writable(path)
