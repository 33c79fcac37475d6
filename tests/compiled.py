import numba

from countlab.kernels.pipeline import EntryCompiler


def from_python(kernel):
    """A kernel that tests can call, compiled as the product compiles it, but not cached."""
    return numba.njit(
        kernel.py_func, pipeline_class=EntryCompiler, error_model="numpy", fastmath={"contract"}
    )
