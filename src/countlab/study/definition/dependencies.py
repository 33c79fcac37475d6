"""The files under `depends_on` count by their contents, as a method's code does."""

from collections.abc import Iterable
from pathlib import Path

from countlab.errors import InputError
from countlab.io.atomic import expand_home
from countlab.io.text import check_file
from countlab.study.identity import digest
from countlab.study.plugins.watching import hash_of


def hashes_of(names: Iterable[str], folder: Path, where: str = "depends_on") -> dict[str, str]:
    """Return the SHA-256 of each file, by its path as written. A folder stands for the files in it."""
    hashes: dict[str, str] = {}
    for path in map(expand_home, set(names)):
        if (named := folder / path).is_dir():
            files = (file for file in named.rglob("*") if file.is_file())
            hashes |= {(path / file.relative_to(named)).as_posix(): hash_of(file) for file in files}
            continue
        try:
            check_file(named, limit=None)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        hashes[path.as_posix()] = hash_of(named)
    return dict(sorted(hashes.items()))


def with_dependencies(fingerprint: str, names: list[str], folder: Path, where: str = "depends_on") -> str:
    """Return a fingerprint of code that also changes with these files."""
    return digest(fingerprint, hashes_of(names, folder, where)) if names else fingerprint
