"""Allow one run at a time in a folder of results. The system frees the lock however its holder ends."""

import os
from functools import cache
from pathlib import Path

from countlab.errors import InputError


def hold_results(folder: Path) -> None:
    """Keep the lock until this process ends, however many modules of its workflow ask for it."""
    _lock_once(folder.resolve())


def lock_results(folder: Path) -> int:
    """Take the folder's lock, and return the file descriptor that holds it."""
    from filelock import lock_descriptor  # Every job on a cluster imports this module, and takes no lock.

    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
    try:
        is_ours = lock_descriptor(descriptor, blocking=False)
    except OSError:  # Some clusters' file systems have no locks, and a run must still work there.
        return descriptor
    if not is_ours:
        os.close(descriptor)
        raise InputError(f"{folder} is in use by another run. Wait for that run to end, or stop it.")
    return descriptor


_lock_once = cache(lock_results)
