"""Write and read netCDF files that say which format they are in and what made them."""

from __future__ import annotations

import errno
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.errors import InputError
from countlab.io.atomic import atomic_path, expand_home
from countlab.io.text import check_file
from countlab.version import VERSION

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 4
NETCDF_LOCK = threading.RLock()
"""Hold this while a file is open, since netCDF4 is not thread-safe, and crashes."""

# Some file systems have no locks, and files that are renamed into place need none. HDF5 reads this on import.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def standard_attrs(*, model: str, priors: Mapping[str, Any], sampler: str, seed: int) -> dict[str, Any]:
    """Return the attributes that every file carries. `priors` is stored as JSON."""
    return {
        "format_version": FORMAT_VERSION,
        "countlab_version": VERSION,
        "model": model,
        "priors": to_json(priors),
        "sampler": sampler,
        "seed": int(seed) if seed < 2**63 else str(seed),
    }


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: np.asarray(array).tolist(), ensure_ascii=False)


def write_netcdf(content: xr.Dataset | xr.DataTree, path: str | Path) -> None:
    with atomic_path(path) as temporary, NETCDF_LOCK:
        try:
            _write(content, temporary)
        except RuntimeError as error:  # All that the library says of a full disk is "HDF error".
            raise OSError(errno.EIO, f"Writing failed ({error}). Is the disk full?", str(path)) from None


def _write(content: xr.Dataset | xr.DataTree, path: Path) -> None:
    try:
        content.to_netcdf(path, engine="netcdf4")
    except PermissionError:  # A failed lock raises this too, if the user imported netCDF4 before countlab.
        with tempfile.TemporaryDirectory() as local:
            content.to_netcdf(Path(local, "file.nc"), engine="netcdf4")
            shutil.copyfile(Path(local, "file.nc"), path)


def read_netcdf(path: str | Path) -> xr.DataTree:
    """Read the whole file into memory, and close it."""
    import netCDF4
    import xarray as xr  # Batch jobs use this module, and do without xarray.

    check_file(expand_home(path), limit=None)
    try:
        # Opened by its path, a file that ArviZ still holds open would be read as it was before a new save.
        with NETCDF_LOCK, netCDF4.Dataset("in memory", memory=expand_home(path).read_bytes()) as root:
            check_format(root.__dict__, path)
            groups = {}
            waiting = [root]
            while waiting:
                group = waiting.pop(0)
                store = xr.backends.NetCDF4DataStore(root, group=group.path)
                groups[group.path] = xr.open_dataset(store).load()
                groups[group.path].set_close(None)
                waiting += group.groups.values()
        return xr.DataTree.from_dict(groups)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError):
        raise InputError(f"{path} is not a netCDF file, or is damaged or cut short.") from None


def check_format(attrs: Mapping[Any, Any], path: str | Path) -> None:
    """Refuse a file that countlab did not write, or that is in a newer format."""
    version = attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} was not written by countlab: it has no format version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, from a newer countlab ({attrs.get('countlab_version', '?')}). "
            f"This countlab ({VERSION}) reads formats up to {FORMAT_VERSION}: upgrade it."
        )
