"""How our processes start and end, and the cores that they may use."""

import atexit
import ctypes
import gc
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def collect_garbage_rarely() -> None:
    """Imports make many objects and no garbage. Searching them for it would take a quarter of a short job."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def die_with_parent() -> None:
    """Have the system kill this process when its parent ends. Only Linux can."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
