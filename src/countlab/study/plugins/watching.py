"""Watch the files that a user's function reads, so that an edit to one redoes its fits."""

import hashlib
import os
import site
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from countlab.system import cache_root

_SYSTEM_FOLDERS = (
    "/dev",
    "/etc",
    "/lib",
    "/proc",
    "/run",
    "/sys",
    "/usr",
    "/var/cache",
    "/System",
    "/Library",
)
EXISTS, LISTING = "?", "*"
"""A path that ends in one of these stands for a question: whether its parent exists, or what that holds."""
_CLOCK_TICK = 0.02  # A file's time can lag the clock by this many seconds.


class Watch:
    """A function's process adds each path that it opens to a `log`, and this turns those into `hashes`."""

    def __init__(self, folder: Path, scratch: Path):
        self.folder = folder.resolve()
        self.log = scratch / "opened"
        self.log.touch()
        self.hashes: dict[str, str] = {}
        """These are the files as they were when first read, by their paths from the study's folder."""
        self._position = 0
        self._seen: set[Path] = set()
        others = map(Path, (*_SYSTEM_FOLDERS, sys.prefix, sys.base_prefix, site.getusersitepackages()))
        unwatched = [each.resolve() for each in (*others, Path(__file__).parents[2], cache_root(), scratch)]
        self._unwatched = [each for each in unwatched if not self.folder.is_relative_to(each)]

    def update(self, started: float) -> None:
        """Take in the files that were opened during a call, which began at the time `started`."""
        for path in self._newly_opened():
            if path not in self._seen and self._is_users(path) and not _is_output(path, started):
                self.hashes = self.hashes | {os.path.relpath(path, self.folder): _state_of(path)}
            self._seen.add(path)

    def _newly_opened(self) -> Iterable[Path]:
        with self.log.open("rb") as log:
            log.seek(self._position)
            names = log.read().split(b"\0")[:-1]
        self._position += sum(len(name) + 1 for name in names)
        # A file's own link is not followed, since pointing it elsewhere is an edit too.
        return [Path(os.path.normpath(os.fsdecode(name))) for name in names]

    def _is_users(self, path: Path) -> bool:
        """Say whether a file is neither the system's, nor a library's, nor in a hidden folder."""
        real = Path(os.path.realpath(path.parent))
        if path.name == LISTING and any(each.is_relative_to(real) for each in (self.folder, Path.cwd())):
            return False  # Results, reports and archives come and go there.
        folders = Path(os.path.relpath(real, self.folder)).parts
        is_hidden = any(name.startswith(".") and name != ".." for name in folders)
        is_installed = "site-packages" in folders or any(map(real.is_relative_to, self._unwatched))
        return not (is_hidden or is_installed)


def _is_output(path: Path, started: float) -> bool:
    """Say whether a file was written during the call that opened it."""
    with suppress(OSError):
        changed = (path.parent if is_question(path) else path).stat().st_ctime
        return started - _CLOCK_TICK <= changed <= time.time()
    return False


def have_changed(hashes: Mapping[str, str], folder: Path) -> bool:
    """Say whether any of the files that a function read now has other contents."""
    study = folder.resolve()
    return any(_state_of(Path(os.path.normpath(study / name))) != old for name, old in hashes.items())


def is_question(path: Path) -> bool:
    return path.name in (EXISTS, LISTING)


def _state_of(path: Path) -> str:
    """Return a file's hash, or the answer to a question. Either is "" if there is nothing there."""
    with suppress(OSError):
        if path.name == EXISTS and path.parent.exists():
            return "exists"
        if path.name == LISTING:
            names = (each.name for each in path.parent.iterdir())
            shown = sorted(name for name in names if not name.startswith((".", "__pycache__")))
            return hashlib.sha256(os.fsencode("/".join(shown))).hexdigest()
    return hash_of(path)


def hash_of(path: Path) -> str:
    """Return a hash of a file's contents, or "" if there is no such file to read."""
    with suppress(OSError):
        if path.is_file():
            status = path.stat()
            return _hash_of_version(path, status.st_ino, status.st_size, status.st_ctime_ns)
    return ""


@lru_cache(1024)
def _hash_of_version(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
