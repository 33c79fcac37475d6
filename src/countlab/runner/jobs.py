"""Carry out one job of the ledger."""

import time
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from countlab.io.atomic import write_text
from countlab.runner.ledger import Job
from countlab.runner.rounds import read_round, round_path
from countlab.study.manifest import read_plan
from countlab.study.plugins.functions import Workers
from countlab.study.replicates.batch_jobs import compile_samplers, fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from countlab.study.storage.batches import missing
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
    study = read_round(round_path(plan, results, round_)) if round_ else plan
    if not job.batches:
        compile_samplers(study)
    batches = [b for b in job.batches if missing(b.folders(study, results), b.replicates, len(b.replicates))]
    tally.done = job.fits - Job(job.name, batches).fits
    for batch in (each for each in batches if each.method is None):
        simulate_batch(study, results, study.scenarios[batch.scenario], batch.replicates)
    to_fit = [batch for batch in batches if batch.method]
    with Workers() as workers:
        for id_, of_scenario in groupby(to_fit, lambda each: each.scenario):
            scenario = study.scenarios[id_]
            fitters: dict[str, Fitter] = {}
            for replicates, same in groupby(of_scenario, lambda each: each.replicates):
                names = [str(each.method) for each in same]
                for name in names:
                    if name not in fitters:
                        fitters[name] = Fitter(scenario, scenario.methods[name], Path(study.folder), workers)
                fit_batch(study, results, [fitters[name] for name in names], replicates, tally.count)
    tally.write()
    write_text(path.with_suffix(".done"), f"{time.process_time():.2f} CPU seconds\n")
