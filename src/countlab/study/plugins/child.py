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
import pandas as pd

from countlab.errors import InputError
from countlab.study.plugins.code import load
from countlab.study.plugins.outcome import Outcome
from countlab.study.plugins.pinned import pinning
from countlab.study.plugins.returns import read_result
from countlab.system import die_with_parent


def serve(pipe: Connection) -> None:
    """Load the function that the first message names, then answer each data set with an `Outcome`."""
    spec, base, sources = pipe.recv()
    with pinning(sources):
        try:
            function = load(spec, base)
        except BaseException as error:
            pipe.send(_failure(error))
            return
        pipe.send(Outcome())
        while True:
            pipe.send(_run(function, *pipe.recv()))


def _run(
    function: Callable[..., Any], data: pd.DataFrame, seed: np.random.SeedSequence, options: dict[str, Any]
) -> Outcome:
    """Call the function on one data set, and return its result or failure with its warnings and time."""
    # Code that draws from the global generators is reproducible too.
    state = seed.generate_state(16)
    random.seed(state.tobytes())
    np.random.seed(state)  # noqa: NPY002
    started = _cpu_seconds()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", append=True)
        try:
            outcome = read_result(function(data.copy(), np.random.default_rng(seed), **options), data)
        except BaseException as error:
            outcome = _failure(error)
    sys.stdout.flush()
    messages = dict.fromkeys(_message(one.category, one.message) for one in caught)
    return replace(outcome, warnings=tuple(messages), cpu_seconds=_cpu_seconds() - started)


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
    die_with_parent()  # A function that hangs must not outlive a job that was killed.
    with suppress(EOFError, BrokenPipeError):
        serve(Connection(int(sys.argv[1])))
