"""Run Snakemake on some studies."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from countlab.io.atomic import write_text
from countlab.runner.cluster import check_slurm
from countlab.runner.lock import STATE_FOLDER, lock_directory
from countlab.runner.plans import StudyFile, write_plan
from countlab.runner.progress import Progress
from countlab.runner.rounds import may_grow
from countlab.runner.supervision import SNAKEMAKE, supervise
from countlab.runner.workspace import PREPARED_VARIABLE, snakefile
from countlab.system import private_folder, user_folder

RESULTS, REPORTS = "results", "reports"
# With these, what Snakemake prints is what the user asked for.
_SHOWS_OUTPUT = re.compile(
    r"-[a-zA-Z]*[nphSDl][a-zA-Z]*|--(dry.?run|report|dag|d3dag|rulegraph|filegraph|summary|detailed-summary|lint|"
    r"list.*|help|verbose|printshellcmds|unlock|version|delete-.*|touch)(=.*)?"
)


def run_studies(
    files: Sequence[StudyFile], directory: Path, cores: int, profile: str | None, arguments: Sequence[str]
) -> bool:
    """Run Snakemake, and say whether it ran the studies rather than answered a question about them."""
    directory = directory.absolute()
    studies = [file.study for file in files]
    if profile == "slurm":
        check_slurm([study.name for study in studies])
    options = _profile_options(profile, arguments)
    lock = lock_directory(directory)
    try:
        for file in files:
            write_plan(file, directory / RESULTS)
        config = directory / STATE_FOLDER / "config.json"
        write_text(config, json.dumps({"studies": [f"{study.name}.yaml" for study in studies]}))
        command = [*SNAKEMAKE, "--snakefile", snakefile(), "--configfile", str(config), "--cores", str(cores)]
        command += ["--directory", str(directory), *options]
        asking = any(_SHOWS_OUTPUT.fullmatch(argument) for argument in arguments)
        in_rounds = any(may_grow([study]) for study in studies)
        progress = Progress([directory / RESULTS / study.name for study in studies], in_rounds)
        supervise(command, _environment(directory), directory, lock, None if asking else progress)
    finally:
        os.close(lock)
    return not asking


def _profile_options(profile: str | None, arguments: Sequence[str]) -> list[str]:
    """Return Snakemake's options for our default profile and a chosen one, and then the user's own."""
    profiles = Path(snakefile()).parent / "profiles"
    known = sorted(path.name for path in profiles.iterdir())
    options = ["--workflow-profile", str(profiles / "default")]
    if profile:
        options += ["--profile", str(profiles / profile) if profile in known else profile]
    return [*options, *arguments]


def _environment(directory: Path) -> dict[str, str]:
    """Return Snakemake's environment. With a read-only home, the caches go in the run's directory."""
    environment = os.environ | {PREPARED_VARIABLE: "1"}
    if user_folder("cache") is None:
        environment["XDG_CACHE_HOME"] = str(private_folder(directory / STATE_FOLDER))
    if user_folder("config") is None:
        environment.setdefault("MPLCONFIGDIR", str(directory / STATE_FOLDER / "matplotlib"))
    return environment
