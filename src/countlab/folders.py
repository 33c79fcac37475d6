"""Whether a folder can take our files."""

import tempfile
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and try it: permissions say nothing of a read-only mount."""
    try:
        folder.expanduser().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder.expanduser()).close()
    except (OSError, RuntimeError):  # the second where there is no home folder
        return False
    return True
