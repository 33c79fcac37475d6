"""Within a Python function's process, write the log of the files on which its results may depend."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

import pandas as pd

from countlab.study.plugins.watching import EXISTS, LISTING

_COMPILED_READERS = ("read_parquet", "read_hdf", "read_spss")
_GO_BETWEENS = {"os", "genericpath", "glob", "pathlib"}


def start_log(log: str) -> None:
    """From now on, add each path that is read, listed or looked for to the log of a `Watch`."""
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)

    def note(file: Any, question: str = "") -> None:
        if question and not _is_asked_by_user():
            return
        with suppress(OSError, TypeError, ValueError):  # A descriptor or a buffer has no path.
            path = os.fsdecode(Path(os.fsdecode(file)).absolute() / question)
            if path.endswith(".pyc"):  # An import that finds compiled code never opens its source.
                path = source_from_cache(path)
            os.write(descriptor, os.fsencode(path) + b"\0")

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if (event == "open" and not arguments[2] & os.O_WRONLY) or event == "sqlite3.connect":
            note(arguments[0])
        elif event in ("os.listdir", "os.scandir"):
            note(arguments[0], LISTING)

    def noting(function: Callable[..., Any], question: str = "") -> Callable[..., Any]:
        @functools.wraps(function)
        def noted(*arguments: Any, **options: Any) -> Any:
            note(arguments[0] if arguments else options.get("path"), question)
            return function(*arguments, **options)

        return noted

    sys.addaudithook(hook)
    # These raise no audit event.
    for name in _COMPILED_READERS:
        setattr(pd, name, noting(getattr(pd, name)))
    for owner, name in ((os.path, "exists"), (os.path, "isfile"), (Path, "exists"), (Path, "is_file")):
        setattr(owner, name, noting(getattr(owner, name), EXISTS))


def _is_asked_by_user() -> bool:
    """Say whether the caller is the user's own code. Libraries look all over a machine for their files."""
    frame = sys._getframe()
    while frame.f_back and (frame.f_globals is globals() or _package(frame.f_globals) in _GO_BETWEENS):
        frame = frame.f_back
    is_installed = "site-packages" in frame.f_code.co_filename
    return not (is_installed or _package(frame.f_globals) in {"countlab", *sys.stdlib_module_names})


def _package(names: dict[str, Any]) -> str:
    return str(names.get("__name__")).partition(".")[0]
