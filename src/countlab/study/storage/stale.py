"""A function's stored fits go stale when a file that it read has changed."""

import json
from pathlib import Path

from countlab.study.manifest import Method
from countlab.study.plugins.watching import have_changed
from countlab.study.storage.batches import DamagedBatchError, batch_path, stored
from countlab.study.storage.files import reading


def remove_stale(results: Path, method: Method, study_folder: Path) -> None:
    """Remove the batches that a function made from files that have since changed, with their traces."""
    summaries = results / method.summaries
    for batch in stored(summaries):
        try:
            with reading(batch_path(summaries, batch)) as file:
                hashes = json.loads(file.__dict__.get("files_read", "{}"))
        except DamagedBatchError:
            continue  # Reading it for the tables reports that.
        if have_changed(hashes, study_folder):
            for traces in (results / "traces").glob(f"{summaries.name}-*"):
                batch_path(traces, batch).unlink(missing_ok=True)
            batch_path(summaries, batch).unlink()
