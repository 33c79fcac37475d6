"""Carry out one job of the ledger."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path

from countlab.io.atomic import write_text
from countlab.runner.ledger import AFRESH, RECEIPT, Batch, Job
from countlab.runner.rounds import read_round
from countlab.study.manifest import Manifest, read_plan
from countlab.study.plugins.functions import Workers
from countlab.study.plugins.watching import have_changed
from countlab.study.replicates.batch_jobs import compile_samplers, fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from countlab.study.storage.batches import batch_path, missing
from countlab.study.storage.summaries import Record

_REPORT_SECONDS = 0.5


class _Tally:
    """This counts a job's fits and failures in a file that the progress display reads."""

    def __init__(self, path: Path):
        self.path = path
        self.done = 0
        self.failed = 0
        self.written_at = 0.0

    def count(self, record: Record) -> None:
        self.done += 1
        if record.status == "failed":
            self.failed += 1
        if time.monotonic() > self.written_at + _REPORT_SECONDS:
            self.write()

    def write(self) -> None:
        self.written_at = time.monotonic()
        with suppress(OSError):
            self.path.write_text(f"{self.done} {self.failed}\n")


def run_job(path: Path) -> None:
    """Make the job's batches, but for any that an earlier attempt finished, and write its receipt."""
    results = path.parents[2]
    job = Job.read(path)
    round_ = int(path.parent.name)
    plan = read_plan(results)
    tally = _Tally(path.with_suffix(".progress"))
    study = read_round(plan, results, round_)
    if afresh := path.with_suffix(AFRESH).exists():
        for batch in job.batches:
            batch.discard(study, results)
        path.with_suffix(AFRESH).unlink()
    if not job.batches:
        compile_samplers(study)
    batches = [b for b in job.batches if missing(b.folders(study, results), b.replicates, len(b.replicates))]
    tally.done = job.fits - Job(job.name, batches).fits
    for batch in (each for each in batches if each.method is None):
        with _unchanged_dependencies(study, results, [batch]):
            simulate_batch(study, results, study.scenarios[batch.scenario], batch.replicates)
    to_fit = [batch for batch in batches if batch.method]
    with Workers() as workers:
        for id_, of_scenario in groupby(to_fit, lambda each: each.scenario):
            scenario = study.scenarios[id_]
            fitters: dict[str, Fitter] = {}
            for replicates, same in groupby(of_scenario, lambda each: each.replicates):
                together = list(same)
                names = [str(each.method) for each in together]
                for name in names:
                    if name not in fitters:
                        fitters[name] = Fitter(scenario, scenario.methods[name], Path(study.folder), workers)
                with _unchanged_dependencies(study, results, together):
                    chosen = [fitters[name] for name in names]
                    fit_batch(study, results, chosen, replicates, tally.count, afresh)
    tally.write()
    write_text(path.with_suffix(RECEIPT), f"{time.process_time():.2f} CPU seconds\n")


@contextmanager
def _unchanged_dependencies(study: Manifest, results: Path, batches: list[Batch]) -> Iterator[None]:
    """Discard what the block made if a file under `depends_on` is no longer the one that it is keyed on."""
    try:
        yield
    finally:
        if have_changed(study.depends_on, Path(study.folder)):
            for batch in batches:
                for folder in batch.folders(study, results):
                    batch_path(folder, batch.replicates).unlink(missing_ok=True)
            raise OSError("A file under depends_on has changed since the run began.")
