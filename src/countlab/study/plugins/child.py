"""A user's Python function runs in this process, which `Worker` starts."""

import faulthandler
import os
import random
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from countlab.errors import InputError
from countlab.study.plugins.code import load
from countlab.study.plugins.file_log import start_log
from countlab.study.plugins.outcome import LOADING_SEED, Call, Outcome
from countlab.study.plugins.packages import imported_versions
from countlab.study.plugins.pinned import pinning
from countlab.study.plugins.returns import read_result


def serve(pipe: Connection) -> None:
    """Load the function that the first message names, then answer each data set with an `Outcome`."""
    spec, base, sources = pipe.recv()
    with pinning(sources):
        try:
            _seed_global_generators(np.random.SeedSequence(LOADING_SEED))
            function = load(spec, base)
        except BaseException as error:
            pipe.send(_failure(error))
            return
        pipe.send(Outcome())
        while True:
            pipe.send(_run(function, *pipe.recv()))


def _run(function: Callable[..., Any], call: Call, options: dict[str, Any]) -> Outcome:
    """Call the function on one data set, and return its result or failure with its warnings and time."""
    _seed_global_generators(call.seed)
    started = _cpu_seconds()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", append=True)
        try:
            outcome = _read(function(call.data.copy(), np.random.default_rng(call.seed), **options), call)
        except BaseException as error:
            outcome = _failure(error)
    sys.stdout.flush()
    messages = dict.fromkeys(_message(one.category, one.message) for one in caught)
    seconds = _cpu_seconds() - started
    return replace(outcome, warnings=tuple(messages), cpu_seconds=seconds, versions=imported_versions())


def _read(result: Any, call: Call) -> Outcome:
    if not hasattr(result, "_analysis"):
        return read_result(result, call.data)
    from countlab.study.plugins.our_fits import read_our_fit  # Other functions do without its imports.

    return read_our_fit(result, call.data, call.levels, call.terms)


def _seed_global_generators(seed: np.random.SeedSequence) -> None:
    """Make code that draws from the global generators reproducible too."""
    state = seed.generate_state(16)
    random.seed(state.tobytes())
    np.random.seed(state)  # noqa: NPY002


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _failure(error: BaseException) -> Outcome:
    """Return the outcome of an error, with countlab's own frames left out of its traceback."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [
        frame for frame in report.stack if Path(frame.filename).parent != Path(__file__).parent
    ]
    if isinstance(error, InputError) and not report.stack:
        return Outcome(error=str(error))
    return Outcome(error=_message(type(error), error), traceback="".join(report.format()))


def _message(kind: type, message: object) -> str:
    return f"{kind.__name__}: {message}".strip().removesuffix(":")


if __name__ == "__main__":
    faulthandler.enable()
    sys.dont_write_bytecode = True
    start_log(sys.argv[2])
    with suppress(EOFError, BrokenPipeError):
        serve(Connection(int(sys.argv[1])))
