"""Run a user's R function in one `Rscript` process, which `child.R` is."""

import os
import shutil
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from countlab.errors import InputError, suggest
from countlab.study.plugins.code import r_sources, r_text
from countlab.study.plugins.outcome import LOADING_SEED, Call, Outcome
from countlab.study.plugins.r_fits import read_r_fit
from countlab.study.plugins.r_messages import Channel
from countlab.study.plugins.r_returns import from_r
from countlab.study.plugins.returns import read_result
from countlab.study.plugins.worker import Worker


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
        folder = Path(__file__).parent
        command = [program, "--no-save", "--no-restore", str(folder / "child.R")]
        arguments = [f"/dev/fd/{from_us}", f"/dev/fd/{to_us}", str(folder)]
        self._launch([*command, *arguments], [from_us, to_us], Channel(from_r, to_r))

    def _load_request(self, inspect: bool = False) -> Any:
        # A doubtful encoding is reported once, by the check before the run.
        with warnings.catch_warnings(action=None if inspect else "ignore"):
            sources = {str(path): r_text(path) for path in r_sources(self.spec, self.base)}
        name = self.spec.rpartition(":")[2].strip()
        return {"sources": sources, "name": name, "inspect": inspect, "seed": LOADING_SEED}

    def _request(self, call: Call) -> Any:
        return {"data": call.data, "seed": int(call.seed.generate_state(1)[0] >> 1), "options": self.options}

    def _outcome(self, answer: Any, call: Call | None) -> Outcome:
        if "versions" in answer:
            self.versions = {
                name if name == "R" else f"R {name}": each[0] for name, each in answer["versions"].items()
            }
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                outcome = self._read(answer, call)
            except InputError as error:
                outcome = Outcome(error=str(error))
            except (TypeError, ValueError) as error:
                outcome = Outcome(error=f"What the function returned cannot be read: {error}")
        messages = [f"Warning in R: {text}" for text in answer["warnings"]]
        messages += [f"{each.category.__name__}: {each.message}" for each in caught]
        return replace(
            outcome, warnings=tuple(messages), cpu_seconds=answer["seconds"][0], versions=self.versions
        )

    def _read(self, answer: Any, call: Call | None) -> Outcome:
        if "error" in answer:
            return Outcome(error=f"Error in R: {answer['error'][0]}")
        if "refusal" in answer:
            return Outcome(error=answer["refusal"][0])
        if "absent" in answer:
            return Outcome(error=_needs_package(self.spec, answer["absent"][0]))
        if call is None:
            return Outcome()
        if "fit" in answer:
            return read_r_fit(answer["fit"], call.data)
        return read_result(from_r(answer["value"]), call.data)


def _needs_package(spec: str, package: str) -> str:
    return (
        f"{spec.rpartition(':')[0].strip()} needs the R package '{package}', which is not installed. In R, "
        f"run install.packages('{package}')."
    )


@cache
def check_r_function(spec: str, base: Path, version: str) -> None:
    """Refuse a missing R, a syntax error, and a package or a name that is certain to be missing."""
    with RWorker(spec, base) as worker:
        worker._start()
        found = worker._ask(worker._load_request(inspect=True), None)
    file, _, name = (part.strip() for part in spec.rpartition(":"))
    if isinstance(found, Outcome):
        raise InputError(f"Rscript could not be started. {found.error}")
    if "error" in found:
        raise InputError(f"{file} is not valid R: {found['error'][0].splitlines()[0]}.")
    if found["absent"]:
        raise InputError(_needs_package(spec, found["absent"][0]))
    if name not in found["bound"] and not found["may_define_more"][0]:
        raise InputError(f"{file} does not define '{name}'. {suggest(name, found['bound'])}")
