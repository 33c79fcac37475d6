"""A user's function in Python or R is checked before a run, and then runs in a worker."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from countlab.study.plugins.code import check_python_function, fingerprint, is_r
from countlab.study.plugins.worker import Worker

_MOST_RUNNING = 8


def check_function(spec: str, base: Path) -> None:
    if not is_r(spec):
        return check_python_function(spec, base)
    from countlab.study.plugins.r_worker import check_r_function  # needs pandas

    return check_r_function(spec, base, fingerprint(spec, base))


class Workers(ExitStack):
    """This keeps one process for each function, for every scenario. Leaving the context ends them."""

    def __init__(self) -> None:
        super().__init__()
        self._running: dict[str, Worker] = {}

    def of(self, spec: str, base: Path, options: Mapping[str, Any], time_limit: float | None) -> Worker:
        """Return the worker for a function and its options, which is made if there is none yet."""
        key = repr((spec, base, options, time_limit))
        if key not in self._running:
            if len(self._running) >= _MOST_RUNNING:  # A grid over options would leave one for each value.
                oldest = next(iter(self._running))
                self._running.pop(oldest).__exit__()
            self._running[key] = self.enter_context(_worker_class(spec)(spec, base, options, time_limit))
        return self._running[key]


def _worker_class(spec: str) -> type[Worker]:
    if not is_r(spec):
        return Worker
    from countlab.study.plugins.r_worker import RWorker  # needs pandas

    return RWorker
