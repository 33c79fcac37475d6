"""Measure what convergence.csv and identification.csv add to a study's CPU time, and the memory they take.

Run it as `python -m benchmarks.diagnosis`. Studies run in this process, so Snakemake and the report, which
would make the share smaller, are left out.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from countlab.study.replicates.recording import Recorder
from countlab.study.storage.correlations import Correlations
from countlab.study.tables.diagnosis import Diagnosis
from countlab.study.tables.writing import measured_tables
from tests.studies import GROUPED, run_here

REGRESSION = {
    "model": "poisson",
    "formula": "y ~ x",
    "design": {"observations": 50, "covariates": {"x": "normal"}},
    "truth": {"b": [1, 0.3]},
}
HIERARCHY = GROUPED | {"design": {"groups": 10, "observations": 10}}
STUDIES: dict[str, dict[str, Any]] = {
    "zip, 500 replicates": {"replicates": 500},
    "ztp with 10 groups, 100 replicates": HIERARCHY | {"replicates": 100},
    "zip, 20 scenarios of 20": {"replicates": 20, "grid": {"truth.theta": list(range(1, 21))}},
    "Poisson regression by ml, 2,000 replicates": REGRESSION
    | {"replicates": 2000, "methods": {"ml": {"estimator": "ml"}}},
}
PARTS = ((Diagnosis, "tables"), (Recorder, "_correlations"), (Correlations, "write"))


def share_of_time(keys: dict[str, Any]) -> tuple[float, float]:
    """Return a study's CPU seconds, and the share that the two tables add to the rest."""
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            result = function(*arguments)
            spent.append(time.process_time() - started)
            return result

        return call

    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        run_here(folder, name="warm", **keys | {"replicates": 2, "grid": None})
        for owner, name in PARTS:
            patches.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        started = time.process_time()
        run_here(folder, **keys, mcmc=None)
        total = time.process_time() - started
    return total, sum(spent) / (total - sum(spent))


def peak_megabytes(replicates: int) -> list[float]:
    """Return the peak memory of making all the measured tables, with these two and then without them."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        short = {"chains": 2, "draws": 20, "warmup": 10}
        results, _ = run_here(folder, **HIERARCHY, replicates=replicates, mcmc=short, batch_size=100)
        for tables in (Diagnosis.tables, lambda *_: {}):
            with patch.object(Diagnosis, "tables", tables):
                tracemalloc.start()
                measured_tables(results._manifest, results.folder)
                peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.stop()
    return peaks


if __name__ == "__main__":
    for title, study in STUDIES.items():
        print("{}: {:.1f} s, to which the tables add {:.1%}".format(title, *share_of_time(study)))
    for count in (200, 2000):
        print(
            "{:,} replicates: {:.1f} MB with the tables, {:.1f} without".format(count, *peak_megabytes(count))
        )
