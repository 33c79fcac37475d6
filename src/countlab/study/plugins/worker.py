"""Run a user's function in a process of its own, so that a hang or a crash costs one replicate."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Pipe
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from countlab.study.plugins.code import check_may_run
from countlab.study.plugins.messages import one_line
from countlab.study.plugins.outcome import Call, Outcome
from countlab.study.plugins.pinned import pinned
from countlab.study.plugins.watching import Watch
from countlab.system import CACHE_VARIABLE, cache_root

if TYPE_CHECKING:
    import pandas as pd

_LOADING_SECONDS = 600.0  # Imports are not charged to the time limit, but may not hang either.
_POLL_SECONDS = 0.2
_MAX_WARNINGS = 10
# This waits for its input to close, as it does however the job ends, and then kills its own process group.
_GUARD = ["/bin/sh", "-c", "read line; kill -s KILL 0"]


class Child(NamedTuple):
    """This is a running process, and the connection to it. Its `guard` leads their process group."""

    process: subprocess.Popen[bytes]
    pipe: Any
    guard: subprocess.Popen[bytes]


class Worker:
    """One process serves replicate after replicate, so that imports and compiled code are reused."""

    def __init__(
        self, spec: str, base: Path, options: Mapping[str, Any] | None = None, time_limit: float | None = None
    ):
        check_may_run(spec)
        self.spec, self.base, self.options, self.time_limit = spec, base, dict(options or {}), time_limit
        self._child: Child | None = None
        self._scratch = tempfile.TemporaryDirectory(prefix="countlab-", ignore_cleanup_errors=True)
        self._watch = Watch(base, Path(self._scratch.name))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._scratch.cleanup()

    def run(
        self,
        data: "pd.DataFrame",
        seed: np.random.SeedSequence,
        levels: Sequence[float] = (0.95,),
        terms: Sequence[str] = (),
    ) -> Outcome:
        """Run the function on one data set. A fault of the user's code gives a failed outcome."""
        if self._child is not None and self._child.process.poll() is not None:
            self._stop()
        if self._child is None:
            self._start()
            loaded = self._answer(self._load_request(), max(_LOADING_SECONDS, self.time_limit or 0), None)
            if loaded.error:
                self._stop()
                return loaded
        call = Call(data, seed, levels, terms)
        return self._answer(self._request(call), self.time_limit, call)

    def _load_request(self) -> Any:
        """Return the first message to the child, which says what function to load."""
        return self.spec, self.base, pinned()

    def _request(self, call: Call) -> Any:
        return call, self.options

    def _answer(self, request: Any, limit: float | None, call: Call | None) -> Outcome:
        started = time.time()
        answer = self._ask(request, limit)
        self._watch.update(started)
        outcome = answer if isinstance(answer, Outcome) else self._outcome(answer, call)
        return replace(
            outcome,
            error=outcome.error and one_line(outcome.error, self.base),
            warnings=tuple(one_line(each, self.base) for each in outcome.warnings[:_MAX_WARNINGS]),
            files_read=self._watch.hashes,
        )

    def _outcome(self, answer: Any, call: Call | None) -> Outcome:
        """Turn the answer of a child that cannot send an `Outcome` into one."""
        raise NotImplementedError

    def _start(self) -> None:
        ours, theirs = Pipe()
        with theirs:
            descriptor = os.dup(theirs.fileno())
        command = [sys.executable, "-P", "-m", "countlab.study.plugins.child", str(descriptor)]
        self._launch(command, [descriptor], ours)

    def _launch(self, command: list[str], descriptors: list[int], pipe: Any) -> None:
        """Start the child, which takes over the `descriptors` and gets the watch's log as a last argument."""
        guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0)
        # Its temporary files are then known not to be the user's, and are removed even after a crash.
        folders = {"TMPDIR": self._scratch.name, CACHE_VARIABLE: str(cache_root())}
        process = subprocess.Popen(
            [*command, str(self._watch.log)],
            stdin=subprocess.DEVNULL,
            stdout=2,  # Standard output is for results.
            pass_fds=descriptors,
            process_group=guard.pid,  # Whatever it starts can then be stopped with it.
            env=os.environ | folders,
        )
        for descriptor in descriptors:
            os.close(descriptor)
        self._child = Child(process, pipe, guard)

    def _ask(self, request: Any, limit: float | None) -> Any:
        """Send a request and return the answer, or a failed `Outcome` if the child overruns or crashes."""
        assert self._child is not None
        process, pipe, _ = self._child
        started = time.monotonic()
        with suppress(EOFError, OSError):
            pipe.send(request)
            while process.poll() is None:  # A process that it forked could hold the pipe open.
                left = np.inf if limit is None else started + limit - time.monotonic()
                if pipe.poll(min(max(left, 0), _POLL_SECONDS)):
                    return pipe.recv()
                if left <= 0:
                    self._stop()
                    return Outcome(error=f"It overran the time limit of {limit:g} s.", cpu_seconds=limit or 0)
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=5)
        self._stop()
        return Outcome(error=_describe_exit(process.returncode), cpu_seconds=time.monotonic() - started)

    def _stop(self) -> None:
        if self._child is None:
            return
        process, pipe, guard = self._child
        self._child = None
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(guard.pid, signal.SIGKILL)
        process.wait()
        guard.communicate()
        pipe.close()


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"Its process crashed, with exit code {code}."
    return f"Its process crashed, killed by signal {-code} ({signal.strsignal(-code)})."
