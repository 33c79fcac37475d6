"""A user's function in either language: the check before a run, and the process that runs it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from countlab.study.plugins.code import check_python_function, fingerprint, is_r
from countlab.study.plugins.worker import Worker


def check_function(spec: str, base: Path) -> None:
    if not is_r(spec):
        return check_python_function(spec, base)
    from countlab.study.plugins.r_worker import check_r_function  # needs pandas

    return check_r_function(spec, base, fingerprint(spec, base))


def worker_for(spec: str, base: Path, options: Mapping[str, Any], time_limit: float | None) -> Worker:
    if not is_r(spec):
        return Worker(spec, base, options, time_limit)
    from countlab.study.plugins.r_worker import RWorker

    return RWorker(spec, base, options, time_limit)
