import errno
import fcntl
import os
import subprocess
import sys

import pytest

from countlab import InputError
from countlab.runner.lock import lock_directory


def test_the_lock_lasts_until_the_child_that_inherits_it_is_killed(tmp_path):
    lock = lock_directory(tmp_path)
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, pass_fds=[lock]) as child:
        os.close(lock)
        with pytest.raises(InputError, match="is in use by another run"):
            lock_directory(tmp_path)
        child.kill()
    os.close(lock_directory(tmp_path))


def test_a_file_system_without_locks_refuses_no_run(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    first, second = lock_directory(tmp_path), lock_directory(tmp_path)
    assert os.path.sameopenfile(first, second)
    os.close(first)
    os.close(second)
