import errno
import fcntl
import os
import subprocess
import sys

import pytest

from countlab import InputError
from countlab.runner.lock import lock_results


def test_the_lock_lasts_until_the_child_that_inherits_it_is_killed(tmp_path):
    lock = lock_results(tmp_path)
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, pass_fds=[lock]) as child:
        os.close(lock)
        with pytest.raises(InputError, match="is in use by another run"):
            lock_results(tmp_path)
        child.kill()
    os.close(lock_results(tmp_path))


def test_two_links_to_one_folder_share_its_lock(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "results")
    lock = lock_results(tmp_path / "results")
    with pytest.raises(InputError, match="is in use by another run"):
        lock_results(tmp_path / "link")
    os.close(lock)


def test_a_file_system_without_locks_refuses_no_run(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    first, second = lock_results(tmp_path), lock_results(tmp_path)
    assert os.path.sameopenfile(first, second)
    os.close(first)
    os.close(second)
