"""Allow one run at a time in a directory. The system frees the lock however its holder ends."""

import os
from functools import cache
from pathlib import Path

from countlab.errors import InputError

STATE_FOLDER = Path(".snakemake") / "countlab"


@cache
def hold_directory(directory: Path) -> None:
    """Keep the lock until this process ends, however many modules of its workflow ask for it."""
    lock_directory(directory)


def lock_directory(directory: Path) -> int:
    """Take the directory's lock, and return the file descriptor that holds it.

    Snakemake inherits the descriptor, so the lock lasts until both processes have ended.
    """
    from filelock import lock_descriptor  # The Snakefile imports this module, and seldom takes the lock.

    folder = directory / STATE_FOLDER
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write in {directory.resolve()}: {error.strerror}.") from None
    try:
        is_ours = lock_descriptor(descriptor, blocking=False)
    except OSError:  # Some clusters' file systems have no locks, and a run must still work there.
        return descriptor
    if not is_ours:
        os.close(descriptor)
        raise InputError(
            f"{directory.resolve()} is in use by another run. Wait for that run to end, or stop it."
        )
    return descriptor
