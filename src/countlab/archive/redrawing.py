"""Draw a study's report from an archive's tables and fits."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl

from countlab.archive.contents import Contents, files_under
from countlab.io.atomic import write_text
from countlab.report.study import write_study_report
from countlab.study.manifest import PROVENANCE_FILE, SETTINGS_FILE, Manifest
from countlab.study.replicates.batch_jobs import fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from countlab.study.storage.batches import MissingBatchError, batch_path


def draw_again(contents: Contents, study: Manifest, again: Path, report: Path) -> None:
    """Write the report into a new folder. `again` links to the stored fits, and gets what else is needed."""
    for path in (*contents.results.glob("*.csv"), contents.results / PROVENANCE_FILE):
        shutil.copyfile(path, again / path.name)
    write_text(again / SETTINGS_FILE, replace(study, folder="").to_json())
    # A report shows the first data set of a scenario, and may show the chains of a few fits.
    for scenario in {each.data: each for each in study.scenarios.values()}.values():
        simulate_batch(study, again, scenario, range(1))
    with mpl.rc_context():
        mpl.rcdefaults()  # The figures must not depend on anyone's matplotlibrc.
        while True:
            try:
                write_study_report(again, report)
                break
            except MissingBatchError as error:
                if not _make_traces(study, again, error.path):
                    raise
    for path in report.glob(".*"):  # These are the workflow's own notes.
        path.unlink()


def _make_traces(study: Manifest, again: Path, missing: Path) -> bool:
    """Fit the replicates of a missing batch of traces again. Say whether it was such a batch."""
    first, last = map(int, missing.stem.split("-"))
    replicates, scratch = range(first, last + 1), again / "refitted"
    for scenario in study.scenarios.values():
        for method in scenario.methods.values():
            if method.traces and missing.parent == again / method.traces and not missing.exists():
                simulate_batch(study, scratch, scenario, replicates)
                with Fitter(scenario, method, Path(study.folder)) as fitter:
                    fit_batch(study, scratch, [fitter], replicates, lambda record: None)
                missing.parent.mkdir(parents=True, exist_ok=True)
                batch_path(scratch / method.traces, replicates).rename(missing)
                return True
    return False


def changed_files(stored: Path, made: Path) -> list[str]:
    """Name the files in which two reports are unlike."""
    theirs, ours = files_under(stored), files_under(made)
    same = {name for name in theirs.keys() & ours.keys() if _parts(theirs[name]) == _parts(ours[name])}
    return sorted((theirs.keys() | ours.keys()) - same)


def _parts(path: Path) -> list[bytes]:
    """Return a file's bytes, or a PDF's objects. matplotlib numbers its fonts in the order of their paths."""
    content = path.read_bytes()
    if path.suffix != ".pdf":
        return [content]
    parts = []
    for numbered in content.split(b"endobj\n")[:-1]:  # After the last comes only a table of their positions.
        part = re.sub(rb"^\d+ 0 obj", b"", numbered)
        if re.search(rb"/F(ont|\d)", part):
            part = b" ".join(sorted(re.sub(rb"\d+\s0\sR", b"", part).split()))
        parts.append(part)
    return sorted(parts)
