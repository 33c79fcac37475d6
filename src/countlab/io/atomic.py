"""Write a file under a temporary name and rename it, so that no reader ever meets half of one."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from countlab.errors import InputError

TEMPORARY_SUFFIX = ".partial"
SIZES_FILE = ".sizes"


def expand_home(path: str | Path) -> Path:
    """Replace a leading `~` with the home folder. A name such as `~draft.nc`, which is no user's, stays."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends well. Missing folders are made."""
    target = expand_home(path).resolve()  # Write through a link, and keep the link.
    _refuse_folder_or_device(target, path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}{TEMPORARY_SUFFIX}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    """Write a UTF-8 file whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def check_writable(path: str | Path) -> None:
    """Refuse an output path before the work that would fill it."""
    target = expand_home(path).resolve()
    _refuse_folder_or_device(target, path)
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write to.")


def _refuse_folder_or_device(target: Path, given: str | Path) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {given}: it is a folder or a device. Give a file's name.")


def record_sizes(folder: Path, names: Iterable[str]) -> None:
    """Note how long these files are, so that `damaged` can tell if one is later cut short or lost."""
    write_text(
        folder / SIZES_FILE, json.dumps({name: (folder / name).stat().st_size for name in sorted(names)})
    )


def recorded_sizes(folder: Path) -> dict[str, int]:
    """Return what `record_sizes` last noted in a folder."""
    with suppress(OSError, ValueError):
        return dict(json.loads((folder / SIZES_FILE).read_bytes()))
    return {}


def damaged(folder: Path, names: Iterable[str]) -> list[str]:
    """Return the names of the files that are lost, empty, or shorter than `record_sizes` found them."""
    sizes = recorded_sizes(folder)
    return [
        name
        for name in names
        if not (folder / name).is_file() or (folder / name).stat().st_size < sizes.get(name, 1)
    ]
