"""Let a job say what stopped it, and make one message of a failed run's output."""

import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from countlab.errors import InputError
from countlab.runner.cluster import refusal

CARRY_ON = "Finished batches are kept: the same command carries on from them."
_STATED = re.compile(
    r"^Error: (?P<message>.*?)\n\(countlab stopped this job with exit code (?P<code>\d+)\)",
    re.MULTILINE | re.DOTALL,
)
_FAILED_JOB = re.compile(
    r"^Error in rule (?P<rule>\S+):$(?P<details>.*?)^\s+log: (?P<logs>[^\n]+) \(check log",
    re.MULTILINE | re.DOTALL,
)
_SLURM_STATUS = re.compile(r"SLURM-job '(?P<id>\S+)' failed[^,]*, SLURM status is: '(?P<state>[^']+)'")
_FULL_DISK_BYTES = 2**20
_SHOWN_LINES = 25


def stop_job(message: str, code: int) -> NoReturn:
    """End this job, with its message in the form that `explain` looks for."""
    print(f"Error: {message}\n(countlab stopped this job with exit code {code})", file=sys.stderr)
    sys.exit(code)


def explain(output: str, status: int, directory: Path) -> Exception:
    """Return the error to raise for a Snakemake that printed `output` and exited with `status`."""
    if shutil.disk_usage(directory).free < _FULL_DISK_BYTES or "No space left on device" in output:
        return OSError(f"The disk that holds {directory} is full. Make room on it. {CARRY_ON}")
    failures = list(_FAILED_JOB.finditer(output))
    job = failures[-1] if failures else None  # An earlier one may have been retried with success.
    if reason := refusal(job.group() if job else output) or refusal(output, lasting=True):
        return OSError(f"Slurm refused a job: {reason.rstrip('.')}. {CARRY_ON}")
    log_names = re.split(r"(?<=\.log), ", job["logs"]) if job else []
    logs = [_read(directory / name) for name in log_names]
    if stated := _STATED.search(output + "".join(logs)):
        message = stated["message"]
        return InputError(message) if stated["code"] == "2" else OSError(f"{message} {CARRY_ON}")
    if status == 2 and not job and (refused := re.search(r"^Error: (.*)", output, re.MULTILINE)):
        return InputError(refused[1])  # The Snakefile would not begin.
    if job:
        return OSError(_describe_failure(job, logs, directory))
    if status < 0:
        return OSError(f"Snakemake was killed by signal {-status}. {CARRY_ON}")
    return OSError(f"Snakemake failed:\n{_tail(output)}")


def _describe_failure(job: re.Match[str], logs: list[str], directory: Path) -> str:
    """Say why a job failed that gave no reason of its own. Its own log comes first, and Slurm's last."""
    rule = job["rule"]
    if "Traceback" in logs[0]:
        return f"The job '{rule}' failed. {CARRY_ON} Its log says:\n{_tail(logs[0])}"
    if slurm := _SLURM_STATUS.search(job["details"]):
        said = f" Its log says:\n{_tail(logs[-1])}" if logs[-1].strip() else ""
        cause = ": its node failed, through no fault of the study" if slurm["state"] == "NODE_FAIL" else ""
        return f"Slurm ended the job '{rule}' ({slurm['id']}) as {slurm['state']}{cause}. {CARRY_ON}{said}"
    return (
        f"The job '{rule}' was killed, perhaps for want of memory or time. {CARRY_ON} "
        f"Snakemake's log is in {directory / '.snakemake' / 'log'}."
    )


def _read(log: Path) -> str:
    with suppress(OSError):
        return log.read_text(encoding="utf-8", errors="replace")
    return ""


def _tail(text: str) -> str:
    return "\n".join(text.splitlines()[-_SHOWN_LINES:])
