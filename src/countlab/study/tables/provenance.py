"""Say when, where and from what a study's results were made."""

import json
import platform
import re
import subprocess
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from countlab.study.manifest import Manifest
from countlab.study.plugins.watching import is_question
from countlab.study.storage.batches import locate
from countlab.study.storage.files import reading

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "xarray", "netCDF4", "snakemake")
_GIT_SECONDS = 60


class BatchNotes(NamedTuple):
    """This is what stored batches recorded of their own making."""

    cpu_seconds: float
    versions: dict[str, str]
    """These are the packages that a user's code imported."""
    files_read: dict[str, str]


def provenance(study: Manifest, results: Path, statuses: Counter[str]) -> dict[str, Any]:
    """Return the contents of provenance.json, given the number of fits of each status."""
    simulating = read_notes(results, study.data_folders)
    fitting = read_notes(results, study.summary_folders)
    files = dict(sorted((fitting.files_read | study.files).items()))
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"countlab": study.countlab_version, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES}
        | dict(sorted((simulating.versions | fitting.versions).items())),
        "platform": f"{platform.system()} {platform.machine()}",
        "processor": processor(),
        "git": _git_state(Path(study.folder), files),
        "files": files,
        "cpu_seconds": simulating.cpu_seconds + fitting.cpu_seconds,
        "cpu_seconds_by_stage": {"simulating": simulating.cpu_seconds, "fitting": fitting.cpu_seconds},
        "fits": {status: statuses[status] for status in ("ok", "unconverged", "failed")},
    }


def read_notes(results: Path, folders: dict[str, int]) -> BatchNotes:
    """Gather the notes of the batches that hold each folder's first so many replicates."""
    seconds = 0.0
    versions: dict[str, str] = {}
    files: dict[str, str] = {}
    for folder, count in folders.items():
        for path, rows in locate(results / folder, range(count)):
            with reading(path) as file:
                seconds += float(file.cpu_seconds) * (rows.stop - rows.start) / len(file["replicate"])
                versions |= json.loads(file.__dict__.get("versions", "{}"))
                files |= json.loads(file.__dict__.get("files_read", "{}"))
    # A file that a function looked for and did not find has no hash.
    read = {name: each for name, each in files.items() if each and not is_question(Path(name))}
    return BatchNotes(seconds, versions, read)


def processor() -> str:
    """Name this machine's processor. Its vector instructions decide how sums are rounded."""
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8")):
            return found[1].strip()
    return platform.processor() or platform.machine()


def _git_state(folder: Path, files: Iterable[str]) -> dict[str, Any] | None:
    """Return the commit of the study's folder and whether it has changes, or None outside a repository.

    A file that git does not track is a change only if the study reads it, since results are such files too.
    """

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "--literal-pathspecs", "-C", str(folder), *arguments]
        done = subprocess.run(command, capture_output=True, check=True, timeout=_GIT_SECONDS)
        return done.stdout.decode(errors="surrogateescape").strip()

    try:
        commit, top = git("rev-parse", "HEAD"), git("rev-parse", "--show-toplevel")
        inside = [name for name in files if (folder / name).resolve().is_relative_to(top)]
        changes = git("status", "--porcelain", "--untracked-files=no", "--", ".")
        if inside:
            changes += git("status", "--porcelain", "--untracked-files=all", "--", *inside)
    except (OSError, subprocess.SubprocessError):
        return None
    return {"commit": commit, "dirty": bool(changes)}
