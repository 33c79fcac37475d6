"""Add to Snakemake's Slurm plugin, so that names reach a node whole and jobs end with their run."""

import re
import shutil
import subprocess
from collections.abc import Collection
from contextlib import suppress
from importlib.util import find_spec
from typing import Any
from urllib.parse import quote

from countlab.errors import InputError

_RUN_NAME = re.compile(r"^SLURM run ID: (\S+)", re.MULTILINE)
_REFUSAL = re.compile(
    r"(?:SLURM sbatch failed\. The error message was '(?P<sbatch>.*?)'\.\n"
    r"|Job submission failed with exception: (?P<exception>.*?)(?:For further error details|\n *jobid: ))",
    re.DOTALL,
)
_TRANSIENT = re.compile(r"timed out|temporarily|try again|unable to contact", re.IGNORECASE)
_CANCEL_SECONDS = 60


def refusal(output: str, lasting: bool = False) -> str | None:
    """Return Slurm's last reason for refusing a job. With `lasting`, skip those that a retry could cure."""
    for found in reversed(list(_REFUSAL.finditer(output))):
        reason = " ".join((found["sbatch"] or found["exception"] or "").split())
        if not (lasting and _TRANSIENT.search(reason)):
            return reason
    return None


def cancel_jobs(output: str) -> bool:
    """Cancel the jobs of the run that printed this, if it was on Slurm, and say whether that was done.

    Snakemake overlooks those that it is submitting or asking after when it is stopped.
    """
    with suppress(OSError, subprocess.SubprocessError):
        if name := _RUN_NAME.search(output):
            command = ["scancel", f"--name={name[1]}"]
            subprocess.run(command, capture_output=True, check=True, timeout=_CANCEL_SECONDS)
            return True
    return False


def check_slurm(studies: Collection[str]) -> None:
    """Refuse to run on Slurm if it or its plugin is missing, or if a study's name is unsafe there."""
    if not shutil.which("sbatch"):
        raise InputError("--profile slurm needs Slurm, and there is no `sbatch` on this machine's PATH.")
    if not find_spec("snakemake_executor_plugin_slurm"):
        raise InputError("--profile slurm needs Snakemake's Slurm plugin: install countlab's extra `slurm`.")
    for name in studies:
        if re.search(r"[$`]", name):
            raise InputError(f"Rename the study '{name}': on Slurm, a shell would act on its $ or `.")


def protect_names(studies: Collection[str]) -> None:
    """Escape the studies' names that have a comma or a quote on their way to a node, and restore them there.

    Snakemake hands a node its job's wildcards as text, which it splits at commas and strips of quotes.
    It has no hook for this, so two of its methods are replaced, but only if some name needs it.
    """
    escaped = {name: quote(name) for name in studies if re.search("[,'\"]", name)}
    if not escaped:
        return
    from snakemake.dag import DAG
    from snakemake.jobs import Job

    restored = {quoted: name for name, quoted in escaped.items()}
    targets_of = Job.get_target_spec
    new_job = DAG.new_job

    def renamed(wildcards: Any, names: dict[str, str]) -> Any:
        return wildcards and {key: names.get(value, value) for key, value in wildcards.items()}

    def leaving(job: Any) -> list[Any]:
        return [
            spec._replace(wildcards_dict=renamed(spec.wildcards_dict, escaped)) for spec in targets_of(job)
        ]

    def arriving(*given: Any, wildcards_dict: Any = None, **named: Any) -> Any:
        return new_job(*given, wildcards_dict=renamed(wildcards_dict, restored), **named)

    Job.get_target_spec = leaving
    DAG.new_job = arriving
