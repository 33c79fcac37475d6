"""A function's stored fits go stale when a file that it read has changed."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from countlab.study.manifest import Scenario
from countlab.study.plugins.watching import have_changed
from countlab.study.storage.batches import DamagedBatchError, batch_path, stored


def stale_batches(scenarios: Iterable[Scenario], results: Path, study_folder: Path) -> Iterator[Path]:
    """Yield the batches that functions made from files that have since changed, and their traces."""
    methods = [method for scenario in scenarios for method in scenario.methods.values()]
    for summaries in {results / method.summaries for method in methods if method.function}:
        for batch in stored(summaries):
            if have_changed(_files_read(batch_path(summaries, batch)), study_folder):
                traces = (results / "traces").glob(f"{summaries.name}-*")
                yield from (batch_path(folder, batch) for folder in (*traces, summaries))


def _files_read(path: Path) -> dict[str, str]:
    from countlab.study.storage.files import reading  # The Snakefile of other studies does without netCDF.

    try:
        with reading(path) as file:
            return dict(json.loads(file.__dict__.get("files_read", "{}")))
    except DamagedBatchError:
        return {}  # The rule that makes the tables reports the damage.
