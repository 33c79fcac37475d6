"""Tiny studies, and two ways to run them: in this process, or as a user does."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import yaml

from countlab.runner.jobs import run_job
from countlab.runner.ledger import pack, pending, renew, repair
from countlab.runner.plans import write_plan
from countlab.runner.prepare import read_studies
from countlab.runner.rounds import grow, may_grow, round_path
from countlab.study.results import load_study
from countlab.study.tables import writing

TINY = {
    "model": "zip",
    "seed": 5,
    "replicates": 6,
    "design": {"observations": 40},
    "truth": {"theta": 3, "phi": 0.6},
    "mcmc": {"chains": 2, "draws": 200, "warmup": 20},
}
GROUPED = {
    "model": "ztp",
    "design": {"groups": 3, "observations": 8},
    "truth": {"mu_beta": [1, 0.5], "Sigma": 0.2},
}
TABLES = "results/study/settings.json"
"""As a target for Snakemake, this stops a run before its report."""


def write_study(folder, name="study", **changes):
    """The tiny study with some keys changed. None leaves a key out."""
    path = Path(folder) / f"{name}.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    keys = {key: value for key, value in (TINY | changes).items() if value is not None}
    path.write_text(yaml.safe_dump(keys, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def run_here(folder, **changes):
    """Do what the workflow does, less the report and Snakemake. Returns the results, and the new batches."""
    (file,) = read_studies([write_study(folder, **changes)])
    rounds, results = [file.study], Path(folder) / "results" / file.study.name
    write_plan(file, results.parent)
    made, done = [], {}
    while True:
        study, jobs_folder = rounds[-1], results / "jobs" / str(len(rounds) - 1)
        repair(study, results, done)
        batches = list(pending(study, results, done))
        jobs = pack(study, batches, cores=1, first=not done)
        renew(jobs_folder, jobs)
        for job in jobs:
            run_job(jobs_folder / f"{job.name}.json")
        made, done = made + batches, study.replicates
        if not may_grow(rounds):
            break
        rounds.append(grow(study, results))
        round_path(file.study, results, len(rounds) - 1).write_text(rounds[-1].to_json(), encoding="utf-8")
    writing.gather(study, results)
    writing.measure(study, results)
    return load_study(results), made


def command(study, directory, *arguments, cores=2):
    return [
        sys.executable,
        "-m",
        "countlab",
        "run",
        study,
        "--directory",
        directory,
        "--cores",
        str(cores),
        *arguments,
    ]


def run(*arguments, cores=2, **options):
    return subprocess.run(
        command(*arguments, cores=cores), capture_output=True, text=True, check=False, **options
    )


def start(*arguments, on_interrupt=signal.SIG_DFL, env=None):
    """A run in a process group of its own, as a shell would start it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": env}

    def set_signals():  # or it inherits those of the tests, which may be under nohup
        signal.signal(signal.SIGINT, on_interrupt)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    return subprocess.Popen(command(*arguments), start_new_session=True, preexec_fn=set_signals, **pipes)


def wait_for(condition, process, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            raise AssertionError(f"The run ended or stalled first: {process.communicate()}")
        time.sleep(0.02)
    return found


def batch_files(directory, kind="*"):
    """The stored batches, with the time at which each was written."""
    return {path: path.stat().st_mtime_ns for path in Path(directory).glob(f"results/*/{kind}/*/*.nc")}


def estimates(directory):
    return (Path(directory) / "results" / "study" / "estimates.csv").read_bytes()
