"""These functions find the replicates in a folder of batches. A file's name gives its first and last."""

import os
import re
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

from countlab.io.atomic import TEMPORARY_SUFFIX

_NAME = re.compile(r"(\d{6,})-(\d{6,})\.nc")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_END_ADDRESS_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # The offset depends on the version of the HDF5 superblock.


class DamagedBatchError(OSError):
    """A stored batch was opened, and cannot be read."""

    def __init__(self, path: Path):
        super().__init__(f"{path} is damaged. Remove it, and run the study again to make it afresh.")
        self.path = path


class MissingBatchError(OSError):
    """A batch is not to be seen. It may be there all the same: a node's view of a folder can be stale."""

    def __init__(self, path: Path):
        super().__init__(f"{path} is missing, or cannot yet be seen from this machine. Run the study again.")
        self.path = path


def batch_path(folder: Path, replicates: range) -> Path:
    return folder / f"{replicates.start:06d}-{replicates.stop - 1:06d}.nc"


def stored(folder: Path) -> list[range]:
    """Return the batches in a folder, in order."""
    names = (_NAME.fullmatch(path.name) for path in folder.glob("*.nc"))
    found = [range(int(name[1]), int(name[2]) + 1) for name in names if name]
    return sorted(found, key=lambda batch: (batch.start, -batch.stop))


def is_whole(path: Path) -> bool:
    """Say whether a netCDF file is as long as its header says. This costs far less than opening it."""
    with path.open("rb") as file:
        header = file.read(64)
        size = file.seek(0, os.SEEK_END)
    if len(header) < 64 or not header.startswith(_HDF5_SIGNATURE) or header[8] not in _END_ADDRESS_AT:
        return False
    at = _END_ADDRESS_AT[header[8]]
    return size >= int.from_bytes(header[at : at + 8], "little")


def overlapping(folder: Path, replicates: range) -> list[Path]:
    """Return the files that hold any of these replicates."""
    batches = (
        each for each in stored(folder) if each.start < replicates.stop and replicates.start < each.stop
    )
    return [batch_path(folder, batch) for batch in batches]


def cut_short(folder: Path) -> list[Path]:
    """Return the batch files that are shorter than they were written."""
    return [path for batch in stored(folder) if not is_whole(path := batch_path(folder, batch))]


def half_written(folder: Path) -> list[Path]:
    """Return the temporary files that a killed job has left."""
    return [path for path in folder.glob(f".*{TEMPORARY_SUFFIX}") if path.is_file()]


def missing(folders: Iterable[Path], wanted: range, size: int, unusable: Container[Path] = ()) -> list[range]:
    """Return the batches that make up what any folder lacks. Their edges lie at multiples of `size`.

    The files in `unusable` count as absent.
    """
    # Each lacking replicate is marked with an x, so that a regular expression finds the runs of them.
    lacking = bytearray(len(wanted))
    for folder in folders:
        usable = [batch for batch in stored(folder) if batch_path(folder, batch) not in unusable]
        for batch, part in _cover(usable, wanted):
            if batch is None:
                lacking[part.start - wanted.start : part.stop - wanted.start] = b"x" * len(part)
    batches = []
    for gap in re.finditer(b"x+", lacking):
        start, stop = wanted.start + gap.start(), wanted.start + gap.end()
        for edge in range(start - start % size, stop, size):
            batches.append(range(max(edge, start), min(edge + size, stop)))
    return batches


def locate(folder: Path, wanted: range) -> Iterator[tuple[Path, slice]]:
    """Yield the files that hold the wanted replicates, in order, and the rows to take from each."""
    for batch, part in _cover(stored(folder), wanted):
        # A shared file system may find a file by its name before it lists it.
        if batch is None and not batch_path(folder, part).exists():
            raise MissingBatchError(batch_path(folder, part))
        batch = batch or part
        yield batch_path(folder, batch), slice(part.start - batch.start, part.stop - batch.start)


def _cover(batches: list[range], wanted: range) -> Iterator[tuple[range | None, range]]:
    """Cut `wanted` into parts, each with a batch that holds it, or None."""
    position = wanted.start
    for batch in batches:
        if position < batch.start and position < wanted.stop:
            yield None, range(position, min(batch.start, wanted.stop))
            position = batch.start
        if position < min(batch.stop, wanted.stop):
            yield batch, range(position, min(batch.stop, wanted.stop))
            position = batch.stop
    if position < wanted.stop:
        yield None, range(position, wanted.stop)
