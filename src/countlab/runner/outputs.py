"""Keep a record of the files that a run wrote in a folder, and replace those files and no others.

A record is named after its own hash. So when one folder is copied into another, both records survive.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from countlab.errors import InputError
from countlab.io.atomic import SIZES_FILE, TEMPORARY_SUFFIX, recorded_sizes, write_text
from countlab.study.identity import digest
from countlab.study.plugins.watching import hash_of

_RECORDS = ".made-*.json"


class Owner(NamedTuple):
    """This is the study that files are written for: its file, and a hash of its resolved settings."""

    file: Path
    settings: str


@dataclass(frozen=True)
class _Record:
    basis: str
    """This is a hash of all that the files were made from."""
    hashes: dict[str, str]
    study: str = ""
    """This is the study file's path from the folder, so that a project can be moved."""
    settings: str = ""


@dataclass(frozen=True)
class Outputs:
    """These are countlab's files in a folder. `main` is there only while all the others agree with it.

    `known` names files that are countlab's even if no record lists them.
    """

    folder: Path
    main: str
    known: frozenset[str] = frozenset()

    def are_from(self, basis: str) -> bool:
        """Say whether the files were made from `basis`, and still hold what was written."""
        records = list(self._records().values())
        if len(records) != 1 or records[0].basis != basis:
            return False
        return all(hash_of(self.folder / name) == written for name, written in records[0].hashes.items())

    def check_owner(self, owner: Owner) -> None:
        """Refuse a folder that another study filled. One whose file is gone is taken to have moved."""
        for record in self._records().values():
            other = (self.folder.resolve() / record.study).resolve()
            if other.is_file() and not other.samefile(owner.file) and record.settings != owner.settings:
                raise InputError(
                    f"{self.folder} holds what {other} made, and {owner.file} would replace it. "
                    "Rename one of the files, or run in another directory, or replace it with --force."
                )

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse to write under these names if a file that countlab did not write has one."""
        for name in sorted(set(names) - self._written().keys()):
            if (path := self.folder / name).exists() and path.stat().st_size:
                raise InputError(f"countlab did not write {path}. Move it, or replace it with --force.")

    @contextmanager
    def replacing(self, basis: str, owner: Owner | None, force: bool) -> Iterator[Path]:
        """Yield an empty folder. If the block ends well, its files take the place of the earlier ones."""
        draft = self.folder / f".new{TEMPORARY_SUFFIX}"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        try:
            yield draft
            files = (path for path in sorted(draft.rglob("*")) if path.is_file())
            hashes = {path.relative_to(draft).as_posix(): hash_of(path) for path in files}
            if not force:
                self.check_names(hashes)
            study = os.path.relpath(owner.file.resolve(), self.folder.resolve()) if owner else ""
            self._move_in(draft, _Record(basis, hashes, study, owner.settings if owner else ""))
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def remove(self) -> None:
        """Remove countlab's files, and the records of them."""
        for path in [*self._unchanged(), *self._records()]:
            path.unlink(missing_ok=True)

    def _move_in(self, draft: Path, record: _Record) -> None:
        """Move a draft's files into place. Wherever a kill stops this, a record lists every file."""
        record_path = self.folder / _RECORDS.replace("*", digest(asdict(record)))
        earlier_records = self._records().keys() - {record_path}
        unwanted = set(self._unchanged()) - {self.folder / name for name in record.hashes}
        write_text(record_path, json.dumps(asdict(record), indent=1))
        for path in (self.folder / self.main, *unwanted):
            path.unlink(missing_ok=True)
        for name in sorted(record.hashes, key=lambda name: name == self.main):
            (self.folder / name).parent.mkdir(exist_ok=True)
            (draft / name).replace(self.folder / name)
        for path in earlier_records:
            path.unlink()

    def _records(self) -> dict[Path, _Record]:
        records = {}
        for path in self.folder.glob(_RECORDS):
            try:
                records[path] = _Record(**json.loads(path.read_bytes()))
            except (ValueError, TypeError):  # A damaged record vouches for nothing.
                records[path] = _Record("", {})
        return records

    def _written(self) -> dict[str, set[str]]:
        """Return the names of countlab's files, each with the hashes that it is known to have had."""
        names = (*self.known, *recorded_sizes(self.folder), SIZES_FILE)
        written: dict[str, set[str]] = {name: set() for name in names}
        for record in self._records().values():
            for name, content in record.hashes.items():
                written.setdefault(name, set()).add(content)
        return written

    def _unchanged(self) -> Iterator[Path]:
        """Yield countlab's files, but for any that someone has since filled with something else."""
        for name, hashes in self._written().items():
            is_inside = not Path(name).is_absolute() and ".." not in Path(name).parts
            if is_inside and (not hashes or hash_of(self.folder / name) in hashes):
                yield self.folder / name
