"""Tell the Snakefile about its studies.

The rules only declare, and their logic is here. This module must import nothing heavy.
"""

import math
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from countlab.errors import InputError
from countlab.io.atomic import expand_home
from countlab.runner.cluster import protect_names
from countlab.runner.ledger import Job, pack, pending, renew, repair
from countlab.runner.lock import STATE_FOLDER, hold_directory
from countlab.runner.plans import mark_stages
from countlab.runner.rounds import may_grow, most_fits, read_round, round_path
from countlab.study.identity import digest
from countlab.study.manifest import OPTIONAL_TABLES, Manifest, read_plan

PREPARED_VARIABLE = "COUNTLAB_PREPARED"
"""`countlab run` sets this to say that it holds the lock and has written each study's plan."""
JOB_COMMAND = [sys.executable, "-P", "-m", "countlab.cli.jobs"]
FURTHER_TABLES = tuple(OPTIONAL_TABLES)

_BASE_MEMORY_MB = 1000
_TABLE_BYTES_PER_FIT = 40_000
_TABLE_SECONDS_PER_FIT = 5e-3
_TIME_MARGIN = 5


def snakefile() -> str:
    """Return the path of countlab's Snakefile, for the `module` directive of another workflow."""
    package = Path(__file__).parents[1]
    shipped = package / "workflow"  # A wheel has it here, and a checkout keeps it at its top.
    return str((shipped if shipped.is_dir() else package.parents[1] / "workflow") / "Snakefile")


class Workspace:
    """This is one use of the Snakefile. Its copies on a cluster's nodes change nothing."""

    _sharing: ClassVar[dict[Path, list["Workspace"]]] = {}
    """This lists the modules of one workflow, by their folder of reports."""

    def __init__(self, config: Mapping[str, Any], workflow: Any):
        self.results = expand_home(config["results"])
        self.reports = expand_home(config["reports"])
        self.cores = workflow.resource_settings.cores or 1
        self.is_main_process = workflow.is_main_process
        self.job_seconds = config.get("job_seconds")
        self._workflow = workflow
        files = [str(file) for file in config["studies"]]
        protect_names([Path(file).stem for file in files])
        if self.is_main_process and not os.environ.get(PREPARED_VARIABLE):
            self._prepare(files)
        self.studies = {Path(file).stem: read_plan(self.results / Path(file).stem) for file in files}
        self._modules = self._sharing.setdefault(self.reports.resolve(), [])
        self._modules.append(self)
        if self.is_main_process:
            mark_stages(self.studies.values(), self.results, self.reports)
            if sum(len(each.studies) for modules in self._sharing.values() for each in modules) > 1:
                # Otherwise each report's job would write matplotlib's cache of fonts.
                subprocess.run([*JOB_COMMAND, "fonts"], check=False)
        self._rounds: dict[tuple[str, int], list[str]] = {}

    @property
    def local(self) -> bool:
        """Say whether jobs run on this machine. Snakemake knows that only after reading the Snakefile."""
        return not self._workflow.non_local_exec

    def _prepare(self, files: list[str]) -> None:
        """Take the lock and write the studies' plans, as `countlab run` would have done."""
        try:
            hold_directory(Path.cwd())
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        # This gets a process of its own, since checking a study loads its models, and they load numba.
        command = [*JOB_COMMAND, "prepare", str(self.results), *files]
        if status := subprocess.run(command, check=False).returncode:
            sys.exit(status)

    @property
    def makes_index(self) -> bool:
        """Say whether this module writes the index. Of several that share their reports, the first does."""
        return self._modules[0].studies.keys() == self.studies.keys()

    @property
    def index_log(self) -> str:
        return str(STATE_FOLDER / f"index-{digest(self.reports)}.log")

    def pages(self, wildcards: Any = None) -> list[str]:
        """Return the report of each study in the modules that share this folder of reports."""
        return [f"{each.reports}/{name}/index.html" for each in self._modules for name in each.studies]

    def finished_rounds(self, name: str, sizing: Callable[..., Any], before: float = math.inf) -> list[str]:
        """Return the files that show a study's fits to be done, in the rounds before `before`.

        `sizing` gets Snakemake's checkpoint, which chooses the next round.
        """
        plan = self.studies[name]
        results = self.results / name
        rounds = [plan]
        files = list(self._receipts(plan, 0, {}))
        while len(rounds) < before and may_grow(rounds):
            sizing(study=name, key=digest(plan.to_json()), round=len(rounds))
            path = round_path(plan, results, len(rounds))
            rounds.append(read_round(path))
            files += [str(path), *self._receipts(rounds[-1], len(rounds) - 1, rounds[-2].replicates)]
        return files

    def _receipts(self, study: Manifest, round_: int, done: dict[str, int]) -> list[str]:
        """Plan a round's jobs, once, and return the files that they write when they are done."""
        results = self.results / study.name
        folder = results / "jobs" / str(round_)
        if (study.name, round_) not in self._rounds:
            if self.is_main_process:
                if not self._workflow.dryrun:
                    repair(study, results, done)
                batches = list(pending(study, results, done))
                jobs = pack(study, batches, self.cores, self.job_seconds, first=round_ == 0, local=self.local)
                renew(folder, jobs)
            self._rounds[study.name, round_] = sorted(
                str(p.with_suffix(".done")) for p in folder.glob("*.json")
            )
        return self._rounds[study.name, round_]

    def _round_folder(self, wildcards: Any) -> Path:
        return self.results / wildcards.study / "jobs" / wildcards.round

    def _job(self, wildcards: Any) -> Job:
        return Job.read(next(self._round_folder(wildcards).glob(f"*-{wildcards.job}.json")))

    def earlier_jobs(self, wildcards: Any) -> list[str]:
        """Return the receipts of the jobs that this one waits for."""
        folder = self._round_folder(wildcards)
        return [str(folder / f"{name}.done") for name in self._job(wildcards).after]

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        """Return the job's memory in megabytes. Like each limit below, it doubles with each retry."""
        return _megabytes(self._job(wildcards).memory, attempt)

    def job_minutes(self, wildcards: Any, attempt: int) -> int:
        return _minutes(self._job(wildcards).seconds, attempt)

    def table_memory(self, wildcards: Any, attempt: int) -> int:
        return _megabytes(most_fits(self.studies[wildcards.study]) * _TABLE_BYTES_PER_FIT, attempt)

    def table_minutes(self, wildcards: Any, attempt: int) -> int:
        return _minutes(most_fits(self.studies[wildcards.study]) * _TABLE_SECONDS_PER_FIT, attempt)


def _megabytes(needed: int, attempt: int) -> int:
    return (_BASE_MEMORY_MB + math.ceil(needed / 1e6)) * 2 ** (attempt - 1)


def _minutes(seconds: float, attempt: int) -> int:
    return (10 + math.ceil(_TIME_MARGIN * seconds / 60)) * 2 ** (attempt - 1)
