"""What we ask of the operating system: cores, writable folders, and how processes start and end."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import tempfile
from functools import cache
from pathlib import Path

CACHE_VARIABLE = "COUNTLAB_CACHE"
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


def repeat_interrupts() -> None:
    """After Ctrl-C, raise it again each second: a bare `except` or a finaliser can swallow one."""

    def interrupt(*_: object) -> None:
        signal.alarm(1)
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGALRM, interrupt)
        atexit.register(signal.alarm, 0)


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and try it: permissions say nothing of a read-only mount."""
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder.expanduser()).close()
    except (OSError, RuntimeError):  # the second where there is no home folder
        return False
    return True


@cache
def cache_root() -> Path:
    """`COUNTLAB_CACHE`, or else the user's cache folder, or else one among the temporary files."""
    if os.environ.get(CACHE_VARIABLE):
        return Path(os.environ[CACHE_VARIABLE])
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "countlab"
    return home.expanduser() if is_writable(home) else _private_temporary_folder()


def _private_temporary_folder() -> Path:
    # Cached code gets run, so a folder that another user prepared will not do.
    folder = Path(tempfile.gettempdir()) / f"countlab-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    private = status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if private else Path(tempfile.mkdtemp(prefix="countlab-"))
