"""A user's function in either language: the check before a run, and the process that runs it."""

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
    """One process for each function, which serves every scenario. Leaving the context ends them."""

    def __init__(self) -> None:
        super().__init__()
        self._running: dict[str, Worker] = {}

    def of(self, spec: str, base: Path, options: Mapping[str, Any], time_limit: float | None) -> Worker:
        if (key := repr((spec, base, options, time_limit))) not in self._running:
            if len(self._running) >= _MOST_RUNNING:  # a grid over options would leave one for each value
                self._running.pop(next(iter(self._running))).__exit__()
            self._running[key] = self.enter_context(_kind(spec)(spec, base, options, time_limit))
        return self._running[key]


def _kind(spec: str) -> type[Worker]:
    if not is_r(spec):
        return Worker
    from countlab.study.plugins.r_worker import RWorker  # needs pandas

    return RWorker
