"""Batch files are created and opened without xarray, whose cost would rival that of the fits."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from netCDF4 import Dataset

from countlab.io.atomic import atomic_path
from countlab.io.netcdf import NETCDF_LOCK, check_format
from countlab.study.storage.batches import (
    DamagedBatchError,
    MissingBatchError,
    batch_path,
    is_whole,
    locate,
)


@contextmanager
def create(folder: Path, replicates: range, attrs: Mapping[str, Any]) -> Iterator[Dataset]:
    """Create a batch file, which gets its name only once it is whole."""
    path = batch_path(folder, replicates)
    with atomic_path(path) as temporary:
        file = None
        try:
            file = Dataset(temporary, "w")
            file.setncatts(attrs)
            add_coordinate(file, "replicate", replicates)
            yield file
            file.close()
        except (RuntimeError, PermissionError) as error:
            if file is not None and "NetCDF" not in str(error):
                raise
            raise OSError(errno.EIO, f"Could not write {path} ({error}). Is the disk full?") from None
        finally:
            with suppress(RuntimeError):
                if file is not None and file.isopen():
                    file.close()


@contextmanager
def reading(path: Path) -> Iterator[Dataset]:
    """Open a batch file, and raise an error that says so if it is missing or damaged."""
    try:
        with NETCDF_LOCK, _open(path) as file:
            file.set_auto_mask(False)
            check_format(file.__dict__, path)
            yield file
    except FileNotFoundError:
        raise MissingBatchError(path) from None
    except (OSError, RuntimeError, UnicodeError) as error:
        # netCDF's own codes are negative. A fault of the system says nothing against the file.
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise
        path.read_bytes()  # netCDF passes some such faults off as its own.
        raise DamagedBatchError(path) from None


def _open(path: Path) -> Dataset:
    try:
        return Dataset(path)
    except OSError:  # The cause may be a lock, which a copy in memory does not need.
        if not is_whole(path):
            raise
        return Dataset("in memory", memory=path.read_bytes())


def cpu_seconds(folder: Path, replicates: range) -> float:
    """Return the replicates' share of the time that their batches took to make."""
    total = 0.0
    for path, rows in locate(folder, replicates):
        with reading(path) as file:
            total += float(file.cpu_seconds) * (rows.stop - rows.start) / len(file.dimensions["replicate"])
    return total


def add_coordinate(group: Dataset, name: str, labels: Sequence[Any]) -> None:
    if name not in group.dimensions:
        group.createDimension(name, len(labels))
        add_variable(group, name, (name,), labels)


def add_variable(group: Dataset, name: str, dims: Sequence[str], values: Any) -> None:
    array = np.asarray(values)
    if array.dtype == bool:
        array = array.astype(np.int8)
    if array.dtype.kind in "UO":
        group.createVariable(name, str, dims)[:] = array.astype(object)
    else:
        # The checksum turns a damaged file into an error, where it would else give wrong numbers.
        group.createVariable(name, array.dtype, dims, fletcher32=array.size > 0, fill_value=False)[:] = array
