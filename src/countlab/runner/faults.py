"""How a job says what stopped it, and how one message is made of a failed run's output."""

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
    r"^Error: (.*?)\n\(countlab stopped this job with exit code (\d+)\)", re.MULTILINE | re.DOTALL
)
_FAILED_JOB = re.compile(
    r"^Error in rule (\S+):$(.*?)^\s+log: ([^\n]+) \(check log", re.MULTILINE | re.DOTALL
)
_SLURM_STATUS = re.compile(r"SLURM-job '(\S+)' failed[^,]*, SLURM status is: '([^']+)'")
_FULL_DISK_BYTES = 2**20
_SHOWN_LINES = 25


def stop_job(message: str, code: int) -> NoReturn:
    print(f"Error: {message}\n(countlab stopped this job with exit code {code})", file=sys.stderr)
    sys.exit(code)


def explain(output: str, status: int, directory: Path) -> Exception:
    """The error for a Snakemake that printed this and exited so."""
    if shutil.disk_usage(directory).free < _FULL_DISK_BYTES or "No space left on device" in output:
        return OSError(f"The disk that holds {directory} is full. Make room on it. {CARRY_ON}")
    failed = list(_FAILED_JOB.finditer(output))[-1:]  # an earlier one may have been retried with success
    if reason := refusal(failed[0][0] if failed else output) or refusal(output, lasting=True):
        return OSError(f"Slurm refused a job: {reason.rstrip('.')}. {CARRY_ON}")
    # The job's own log is followed by Slurm's.
    logs = [_read(directory / name) for job in failed for name in re.split(r"(?<=\.log), ", job[3])]
    if stated := _STATED.search(output + "".join(logs)):
        return InputError(stated[1]) if stated[2] == "2" else OSError(f"{stated[1]} {CARRY_ON}")
    for job in failed:
        if "Traceback" in logs[0]:
            return OSError(f"The job '{job[1]}' failed. {CARRY_ON} Its log says:\n{_tail(logs[0])}")
        if slurm := _SLURM_STATUS.search(job[2]):
            said = f" Its log says:\n{_tail(logs[-1])}" if logs[-1].strip() else ""
            whose = ": its node failed, through no fault of the study" * (slurm[2] == "NODE_FAIL")
            return OSError(
                f"Slurm ended the job '{job[1]}' ({slurm[1]}) as {slurm[2]}{whose}. {CARRY_ON}{said}"
            )
        return OSError(
            f"The job '{job[1]}' was killed, perhaps for want of memory or time. {CARRY_ON} "
            f"Snakemake's log is in {directory / '.snakemake' / 'log'}."
        )
    if status < 0:
        return OSError(f"Snakemake was killed by signal {-status}. {CARRY_ON}")
    if misuse := re.search(r"^\S+: error: (.*)", output, re.MULTILINE):
        return InputError(f"Snakemake refused its arguments: {misuse[1]}")
    return OSError(f"Snakemake failed:\n{_tail(output)}")


def _read(log: Path) -> str:
    with suppress(OSError):
        return log.read_text(encoding="utf-8", errors="replace")
    return ""


def _tail(text: str) -> str:
    return "\n".join(text.splitlines()[-_SHOWN_LINES:])
