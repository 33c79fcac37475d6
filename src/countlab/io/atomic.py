"""Write a file under a temporary name and rename it, so that no reader ever meets half of one."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from countlab.errors import InputError

TEMPORARY_SUFFIX = ".partial"
_SIZES = ".sizes"


def expand_home(path: str | Path) -> Path:
    """With a leading `~` as the home folder. A name such as `~draft.nc`, which is no user's, stays."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the block ends well. Makes missing folders."""
    target = expand_home(path).resolve()  # write through a link, and keep the link
    _refuse_special(target, path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}{TEMPORARY_SUFFIX}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def check_writable(path: str | Path) -> None:
    """Refuse an output path before the work that would fill it."""
    target = expand_home(path).resolve()
    _refuse_special(target, path)
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write to.")


def _refuse_special(target: Path, given: str | Path) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {given}: it is a folder or a device. Give a file's name.")


def record_sizes(folder: Path, names: Iterable[str]) -> None:
    """Note how long these files are, so that `damaged` can tell if one is later cut short or lost."""
    write_text(folder / _SIZES, json.dumps({name: (folder / name).stat().st_size for name in sorted(names)}))


def damaged(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of the files that are lost, empty, or shorter than on record."""
    sizes: dict[str, int] = {}
    with suppress(OSError, ValueError):
        sizes = json.loads((folder / _SIZES).read_bytes())
    return [
        name
        for name in names
        if not (folder / name).is_file() or (folder / name).stat().st_size < sizes.get(name, 1)
    ]
