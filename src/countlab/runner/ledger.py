"""Plan the jobs that a study still needs, by packing its missing batches so that start-up costs little.

A job is a small JSON file, and its output is a receipt beside it. Batch files are not Snakemake's outputs,
since it deletes those when a job fails, and a killed job must keep the batches that it has finished.
"""

import json
import math
import secrets
import shutil
import sys
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path

from countlab.io.atomic import write_text
from countlab.study.manifest import Cost, Manifest, Scenario
from countlab.study.storage.batches import clean, missing
from countlab.study.storage.stale import remove_stale

_SHORTEST_JOB_SECONDS = 1.5  # A job takes about this long to start.
_SHORT_JOB_SECONDS = 15
_LONGEST_JOB_SECONDS = 120
_JOBS_PER_CORE = 2
_MOST_JOBS_PER_CORE = 6


@dataclass(frozen=True)
class Batch:
    """A batch is replicates `start` to `stop` of a scenario's data or, given a `method`, of its fits."""

    scenario: str
    method: str | None
    start: int
    stop: int

    @property
    def replicates(self) -> range:
        return range(self.start, self.stop)

    def cost(self, study: Manifest) -> Cost:
        scenario = study.scenarios[self.scenario]
        return scenario.cost if self.method is None else scenario.methods[self.method].cost

    def seconds(self, study: Manifest) -> float:
        """Return a guess at the time that the whole batch takes."""
        return len(self.replicates) * self.cost(study).seconds

    def folders(self, study: Manifest, results: Path) -> list[Path]:
        return _folders(study.scenarios[self.scenario], self.method, results)


@dataclass
class Job:
    """A job makes batches after the jobs named in `after`. `seconds` and `memory` (bytes) are guesses."""

    name: str
    batches: list[Batch] = field(default_factory=list)
    after: list[str] = field(default_factory=list)
    seconds: float = 0.0
    memory: int = 0

    @property
    def fits(self) -> int:
        return sum(len(batch.replicates) for batch in self.batches if batch.method is not None)

    def add(self, batch: Batch, study: Manifest) -> None:
        self.batches.append(batch)
        self.seconds += batch.seconds(study)
        self.memory = max(self.memory, batch.cost(study).memory)

    @classmethod
    def read(cls, path: Path) -> "Job":
        fields = json.loads(path.read_text(encoding="utf-8"))
        return cls(**fields | {"batches": [Batch(**batch) for batch in fields["batches"]]})


def pending(study: Manifest, results: Path, done: dict[str, int]) -> Iterator[Batch]:
    """Yield the missing batches past the `done` replicates of earlier rounds.

    A batch that several scenarios share is yielded once.
    """
    reached: dict[Path, int] = {}
    for scenario in study.scenarios.values():
        for method in (None, *scenario.methods):
            folder = _folders(scenario, method, results)[-1]
            reached[folder] = max(reached.get(folder, 0), done.get(scenario.id, 0))
    for scenario in study.scenarios.values():
        for method in (None, *scenario.methods):
            folders = _folders(scenario, method, results)
            wanted = range(reached[folders[-1]], scenario.replicates)
            reached[folders[-1]] = max(wanted.start, wanted.stop)
            size = (scenario if method is None else scenario.methods[method]).cost.batch
            yield from (
                Batch(scenario.id, method, part.start, part.stop) for part in missing(folders, wanted, size)
            )


def pack(
    study: Manifest,
    batches: list[Batch],
    cores: int,
    job_seconds: float | None = None,
    first: bool = True,
    local: bool = True,
) -> list[Job]:
    """Pack the batches into jobs: some simulate, one may compile in the `first` round, and the rest fit."""
    data = [batch for batch in batches if batch.method is None]
    fits = [batch for batch in batches if batch.method is not None]
    length = job_seconds or _job_length(sum(batch.seconds(study) for batch in batches), cores, local)
    order = {id_: k for k, id_ in enumerate(study.scenarios)}
    fitting = _fill("fit", study, sorted(fits, key=lambda each: (order[each.scenario], each.start)), length)

    compiling = []
    # A lone job can compile for itself, where its time is not limited.
    compiles_for_itself = local and len(fitting) == 1
    if first and fitting and not compiles_for_itself:
        compiler = Job(_new_name("compile"), seconds=60, memory=10**9)
        compiling.append(compiler)
        for job in fitting:
            job.after.append(compiler.name)

    readers = _readers(study, data, fitting)
    shared = []
    for batch in data:
        if len(readers[batch]) == 1:  # A job draws the data that only it reads, which saves a launch.
            [reader] = readers[batch]
            reader.add(batch, study)
        else:
            shared.append(batch)
    simulating = _fill("simulate", study, shared, length)
    for job in simulating:
        for batch in job.batches:
            for reader in readers[batch]:
                if job.name not in reader.after:
                    reader.after.append(job.name)
    return [*simulating, *compiling, *fitting]


def _job_length(total: float, cores: int, local: bool) -> float:
    """Return the seconds that each job should take, given the `total` seconds of work."""
    # Short jobs only serve to even out the cores' work.
    jobs = cores * _JOBS_PER_CORE if cores > 1 else 1
    most_jobs = cores * _MOST_JOBS_PER_CORE if cores > 1 else 1
    shortest = min(_SHORT_JOB_SECONDS, max(total / cores, _SHORTEST_JOB_SECONDS))  # No core is left idle.
    # A cluster limits a job's time. Here a long job does no harm, and a function's cost is only a guess.
    longest = max(_LONGEST_JOB_SECONDS, total / most_jobs) if local else _LONGEST_JOB_SECONDS
    return min(max(total / jobs, shortest), longest)


def _readers(study: Manifest, data: list[Batch], fitting: list[Job]) -> dict[Batch, list[Job]]:
    """Return, for each batch of data, the jobs that fit some of its replicates."""
    fits_by_folder: dict[str, list[tuple[Batch, Job]]] = {}
    for job in fitting:
        for fit in job.batches:
            fits_by_folder.setdefault(study.scenarios[fit.scenario].data, []).append((fit, job))
    readers = {}
    for batch in data:
        fits = fits_by_folder.get(study.scenarios[batch.scenario].data, [])
        by_name = {job.name: job for fit, job in fits if batch.start < fit.stop and fit.start < batch.stop}
        readers[batch] = list(by_name.values())
    return readers


def repair(study: Manifest, results: Path, done: Collection[str] = ()) -> None:
    """Clear away stale files and those that a fault left behind, so that their batches count as missing.

    The scenarios in `done` are skipped, since an earlier round has checked them.
    """
    folders = set()
    for id_, scenario in study.scenarios.items():
        if id_ not in done:
            for method in (None, *scenario.methods):
                folders.update(_folders(scenario, method, results))
    for folder in folders:
        for path in clean(folder):
            print(f"Warning: {path} was cut short, and is made again.", file=sys.stderr)
    clean(results)
    if not done:
        remove_stale(study, results)


def renew(folder: Path, jobs: list[Job]) -> None:
    """Make these the jobs of a round. With none, finished jobs stay on record, so that nothing looks new."""
    unfinished = any(not path.with_suffix(".done").exists() for path in folder.glob("*.json"))
    if jobs or unfinished:
        shutil.rmtree(folder, ignore_errors=True)
    for job in jobs:
        write_text(folder / f"{job.name}.json", json.dumps(asdict(job)))


def _folders(scenario: Scenario, method: str | None, results: Path) -> list[Path]:
    """Return the folders of a scenario's data or, given a method, of that method's stored fits."""
    if method is None:
        return [results / scenario.data]
    fitted = scenario.methods[method]
    return [results / folder for folder in (fitted.summaries, fitted.traces) if folder]


def _fill(kind: str, study: Manifest, batches: list[Batch], length: float) -> list[Job]:
    """Split batches into jobs of like length, none much longer than `length` seconds.

    The fits of one batch of data stay in one job.
    """
    groups = [list(same) for _, same in groupby(batches, lambda each: (each.scenario, each.replicates))]
    seconds = [sum(each.seconds(study) for each in same) for same in groups]
    share = sum(seconds) / max(1, math.ceil(sum(seconds) / length))
    jobs: dict[int, Job] = {}
    elapsed = 0.0
    for same, cost in zip(groups, seconds, strict=True):
        job = jobs.setdefault(int((elapsed + cost / 2) / share), Job(_new_name(kind)))
        for batch in same:
            job.add(batch, study)
        elapsed += cost
    return list(jobs.values())


def _new_name(kind: str) -> str:
    # A name is never used twice, so that no receipt or mark from a killed run can be taken for this job's.
    return f"{kind}-{secrets.token_hex(6)}"
