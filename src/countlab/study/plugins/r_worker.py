"""Run a user's R function in one `Rscript` process, which `child.R` is.

A message is a tag and a length, and then doubles, texts, logicals, a list with its names, or integers.
"""

import io
import os
import shutil
import struct
import subprocess
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countlab.errors import InputError, suggest
from countlab.study.plugins.code import r_sources
from countlab.study.plugins.outcome import Outcome
from countlab.study.plugins.returns import read_result
from countlab.study.plugins.worker import Child, Worker
from countlab.system import die_with_parent

_NULL, _DOUBLES, _TEXTS, _LOGICALS, _LIST, _INTEGERS = range(6)


def encode(value: Any) -> bytes:
    """Return a value as a message for R."""
    if isinstance(value, pd.DataFrame):
        return encode({name: _column(each) for name, each in value.items()})
    if isinstance(value, Mapping):
        items = b"".join(map(encode, value.values()))
        return struct.pack(">ii", _LIST, len(value)) + encode(np.array(list(map(str, value)), str)) + items
    if value is None:
        return struct.pack(">ii", _NULL, 0)
    if isinstance(value, list) and not _is_vector(value):
        no_names = encode(np.array([], str))
        return struct.pack(">ii", _LIST, len(value)) + no_names + b"".join(map(encode, value))
    array = np.atleast_1d(value)
    if array.dtype.kind in "UO":
        return struct.pack(">ii", _TEXTS, len(array)) + b"".join(
            str(each).replace("\0", "").encode() + b"\0" for each in array
        )
    if array.dtype.kind == "b":
        tag = _LOGICALS
    elif array.dtype.kind == "i" and np.abs(array).max(initial=0) < 2**31:
        tag = _INTEGERS
    else:
        tag = _DOUBLES
    return struct.pack(">ii", tag, len(array)) + array.astype(">f8" if tag == _DOUBLES else ">i4").tobytes()


def _is_vector(values: list[Any]) -> bool:
    """Say whether a list holds scalars of one type, so that R can take it as a vector."""
    kinds = {float if type(each) is int else type(each) for each in values}
    return len(kinds) <= 1 and not kinds & {list, dict, type(None)}


def _column(column: pd.Series) -> Any:
    """Return a column as numbers, or as the codes and levels of a factor."""
    if column.dtype.kind in "if":
        return column.to_numpy()
    codes, levels = (
        (column.cat.codes, column.cat.categories) if column.dtype == "category" else column.factorize()
    )
    return {"codes": np.asarray(codes, dtype=np.int64), "levels": np.array(levels, dtype=object)}


def decode(stream: io.BytesIO) -> Any:
    """Read one value from a message that R sent."""
    tag, length = struct.unpack(">ii", stream.read(8))
    if tag == _LIST:
        names = decode(stream)
        items = [decode(stream) for _ in range(length)]
        return dict(zip(names, items, strict=True)) if names or not items else items
    if tag == _TEXTS:
        return [b"".join(iter(lambda: stream.read(1), b"\0")).decode(errors="replace") for _ in range(length)]
    return None if tag == _NULL else np.frombuffer(stream.read(8 * length), ">f8").astype(float)


class _Channel:
    """This joins two one-way pipes, and has the methods of a `Connection` that `Worker` uses."""

    def __init__(self, incoming: int, outgoing: int):
        self.incoming = Connection(incoming, writable=False)
        self.outgoing = Connection(outgoing, readable=False)
        self.poll = self.incoming.poll

    def send(self, request: Any) -> None:
        self.outgoing.send_bytes(encode(request))

    def recv(self) -> Any:
        return decode(io.BytesIO(self.incoming.recv_bytes()))

    def close(self) -> None:
        self.incoming.close()
        self.outgoing.close()


class RWorker(Worker):
    """This worker runs a function in R."""

    versions: dict[str, str] = {}  # noqa: RUF012  (replaced, and never changed)

    def _start(self) -> None:
        if not (program := shutil.which("Rscript")):
            raise InputError(
                f"'{self.spec}' is in R, and there is no Rscript on the PATH. Install R, or add its folder."
            )
        from_us, to_r = os.pipe()
        from_r, to_us = os.pipe()
        command = [program, "--no-save", "--no-restore", str(Path(__file__).with_name("child.R"))]
        process = subprocess.Popen(
            [*command, f"/dev/fd/{from_us}", f"/dev/fd/{to_us}"],
            stdin=subprocess.DEVNULL,
            stdout=2,
            pass_fds=[from_us, to_us],
            process_group=0,
            preexec_fn=die_with_parent,
        )
        os.close(from_us)
        os.close(to_us)
        self._child = Child(process, _Channel(from_r, to_r))

    def _load_request(self, inspect: bool = False) -> Any:
        sources = {
            str(path): text.decode("utf-8-sig", "replace").replace("\r\n", "\n")
            for path, text in r_sources(self.spec, self.base).items()
        }
        return {"sources": sources, "name": self.spec.rpartition(":")[2].strip(), "inspect": inspect}

    def _request(self, data: pd.DataFrame, seed: np.random.SeedSequence) -> Any:
        return {"data": data, "seed": int(seed.generate_state(1)[0] >> 1), "options": self.options}

    def _outcome(self, answer: Any, data: pd.DataFrame | None) -> Outcome:
        if "versions" in answer:
            self.versions = {
                name if name == "R" else f"R {name}": each[0] for name, each in answer["versions"].items()
            }
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                outcome = (
                    Outcome(error=f"Error in R: {answer['error'][0]}")
                    if "error" in answer
                    else _read(answer, data)
                )
            except InputError as error:
                outcome = Outcome(error=str(error))
        messages = [f"Warning in R: {text}" for text in answer["warnings"]]
        messages += [f"{each.category.__name__}: {each.message}" for each in caught]
        return replace(
            outcome,
            warnings=tuple(messages),
            cpu_seconds=answer["seconds"][0],
            versions=self.versions,
        )


def _read(answer: Mapping[str, Any], data: Any) -> Outcome:
    """Return the outcome of what the function returned: a data frame, a named list or a fitted model."""
    if "frame" in answer:
        return read_result(pd.DataFrame(answer["frame"]), data)
    if "named" in answer:
        return read_result(_plain(answer["named"]), data)
    return _from_fit(answer["fit"], data) if "fit" in answer else Outcome()


def _plain(value: Any) -> Any:
    """Turn R's vectors of length 1 into scalars."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return value[0] if isinstance(value, np.ndarray) and len(value) == 1 else value


def _from_fit(fit: Mapping[str, Any], data: Any) -> Outcome:
    """Return the outcome of a model fitted in R, with Wald tests from its coefficients and covariance."""
    from countlab.estimators.significance import p_value_of  # SciPy is slow to import

    given = {name: _plain(each) for name, each in fit.items() if each is not None}
    coefs, df = given["coefs"], given.get("df", np.inf)
    covariance = np.resize(fit["covariance"], (len(coefs), len(coefs)))
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        p_values = p_value_of((np.array([*coefs.values()]) / errors) ** 2, 1, df)
    result = {
        name: {"estimate": coefs[name], "se": se, "p_value": p}
        for name, se, p in zip(coefs, errors, p_values, strict=True)
    }
    outcome = read_result(
        result | given["others"] | {"covariance": pd.DataFrame(covariance, columns=list(coefs))}, data
    )
    facts = {
        "loglik": given["loglik"],
        "aic": 2 * (given["free"] - given["loglik"]),
        "singular": given.get("singular", np.nan),
    }
    return replace(
        outcome,
        df={name: np.array([df]) for name in coefs},
        facts=facts,
        problem="".join(given.get("problem", "")),
    )


@cache
def check_r_function(spec: str, base: Path, version: str) -> None:
    """Refuse a missing R, a syntax error, a missing package or a name that the code never binds."""
    with RWorker(spec, base) as worker:
        worker._start()
        found = worker._ask(worker._load_request(inspect=True), None)
    file, _, name = (part.strip() for part in spec.rpartition(":"))
    if isinstance(found, Outcome):
        raise InputError(f"Rscript could not be started. {found.error}")
    if "error" in found:
        raise InputError(f"{file} is not valid R: {found['error'][0].splitlines()[0]}.")
    for package in found["absent"] or ():
        raise InputError(
            f"{file} needs the R package '{package}', which is not installed. In R, run "
            f"install.packages('{package}')."
        )
    if name not in found["bound"]:
        raise InputError(f"{file} does not define '{name}'. {suggest(name, found['bound'])}")
