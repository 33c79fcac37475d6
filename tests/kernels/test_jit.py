import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from countlab.kernels import jit

COMPILE = """
import errno, fcntl
def no_locks(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = fcntl.lockf = no_locks

import numpy as np
from countlab.models.ztnb.likelihood import Size, log_alpha_terms
print(log_alpha_terms(Size(np.ones(8), np.zeros(8), 0.0, 1.0, 2.0, np.ones(1), np.zeros(8)), 0.0))
"""


def test_a_kernel_cannot_allocate():
    allocating = jit.kernel(lambda: np.zeros(3)[0])
    with pytest.raises(numba.core.errors.NumbaError, match="NRT"):
        numba.njit(lambda: allocating())()


def test_the_cache_needs_no_locks_is_rebuilt_if_damaged_and_serves_each_kind_of_processor(tmp_path):
    def compiles(**processor):
        environment = {**os.environ, "COUNTLAB_CACHE": str(tmp_path), **processor}
        done = subprocess.run(
            [sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True
        )
        assert done.stdout == "-2.0\n", done.stderr
        return "compiling" in done.stderr

    assert compiles()
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert compiles()
    other = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert compiles(**other)
    assert not compiles(**other)
    assert not compiles()
