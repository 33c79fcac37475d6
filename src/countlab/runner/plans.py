"""Before a run's jobs start, record each study's settings and the code that its fits are keyed on."""

import json
import os
import secrets
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from countlab.errors import CountlabWarning
from countlab.io.atomic import damaged, write_text
from countlab.study.identity import computing_fingerprint, later_fingerprints
from countlab.study.manifest import PROVENANCE_FILE, SETTINGS_FILE, Manifest, due_tables, plan_path
from countlab.study.plugins.pinned import Sources, pinning

_ORIGIN = Path("jobs") / "origin.json"
_REPORT_LEDGER = ".files"


@dataclass(frozen=True)
class StudyFile:
    """This is a checked study file. `sources` holds the user's code as it was when the file was read."""

    path: Path
    study: Manifest
    sources: Sources


def write_plan(file: StudyFile, root: Path) -> None:
    """Give the rules a study's settings, in files that change only when the settings do."""
    results = root / file.study.name
    name = os.path.relpath(file.path.resolve(), results.resolve())  # A project can then be moved.
    _warn_of_another_file(file.path, results)
    # Latin-1 takes any bytes to text and back.
    sources = {str(path): source.decode("latin-1") for path, source in file.sources.items()}
    origin = {"file": name, "countlab": computing_fingerprint(), "sources": sources}
    texts = {plan_path(results): file.study.to_json(), results / _ORIGIN: json.dumps(origin)}
    for path, text in texts.items():
        if not path.exists() or path.read_bytes() != text.encode():
            write_text(path, text)


def _warn_of_another_file(path: Path, results: Path) -> None:
    """Warn if another study file of the same name made these results."""
    if (results / _ORIGIN).exists():
        earlier = (results / json.loads((results / _ORIGIN).read_bytes())["file"]).resolve()
        if earlier.exists() and not earlier.samefile(path):
            warnings.warn(
                f"{path} replaces the tables and the report that {earlier} made in {results}. The fits "
                "are kept. To have both, rename one file or give --directory.",
                CountlabWarning,
                stacklevel=1,
            )


def planned_code(results: Path) -> AbstractContextManager[Sources]:
    """Return a context in which the user's code is as it was when the run began.

    Raise an error if countlab or its numerical libraries have changed since then.
    """
    origin = json.loads((results / _ORIGIN).read_bytes())
    if origin["countlab"] != computing_fingerprint():
        raise OSError("This job's countlab, NumPy, SciPy or numba is not the one that the run began with.")
    return pinning({Path(path): text.encode("latin-1") for path, text in origin["sources"].items()})


def mark_stages(studies: Iterable[Manifest], root: Path, reports: Path) -> None:
    """Change the input of the rule for the tables or the report, if its code is new or a file is damaged.

    Which files they write depends on the results, and Snakemake does not miss a file that no rule reads.
    """
    fingerprints = later_fingerprints()
    for name in damaged(reports, ["index.html"]):
        (reports / name).unlink(missing_ok=True)
    for study in studies:
        results = root / study.name
        report = reports / study.name
        tables = [SETTINGS_FILE, PROVENANCE_FILE, *(f"{name}.csv" for name in due_tables(study, results))]
        ledger = report / _REPORT_LEDGER
        # A report that has lost its list of files counts as damaged.
        listed = ledger.read_text("utf-8").split() if ledger.exists() else [_REPORT_LEDGER]
        pages = ["index.html", *listed]
        for stage, folder, names in (("tables", results, tables), ("report", report, pages)):
            mark = results / "jobs" / f"{stage}.txt"
            is_current = mark.exists() and mark.read_text(encoding="utf-8").startswith(fingerprints[stage])
            if not is_current or damaged(folder, names):
                write_text(mark, f"{fingerprints[stage]} {secrets.token_hex(4)}\n")
