"""Find the files that a study reads, without running any of its code."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from countlab.models.registry import is_ours
from countlab.study.keys import grid
from countlab.study.keys.checking import check_keys
from countlab.study.keys.settings import Study
from countlab.study.plugins.code import local_sources
from countlab.study.plugins.watching import hash_of

_DATA_KEYS = ("data", "design.data", "truth.draws", "truth.posterior")


class Input(NamedTuple):
    """This is a file or a piece of code as the study file names it. Only `data` may hold people's rows."""

    kind: Literal["data", "code", "other"]
    text: str

    @property
    def path(self) -> str | None:
        """This is the file as it is written, or None for code that is named by its module."""
        if self.kind != "code":
            return self.text
        where = self.text.rpartition(":")[0].strip()
        return where if where.endswith((".py", ".R", ".r")) else None


def named_inputs(document: Any) -> list[Input]:
    """List what a study file names in any of its scenarios."""
    base = check_keys(Study, {"model": "", **document} if isinstance(document, dict) else document)
    found = [Input("other", each.table) for each in base.published if each.table]
    found += [Input("other", name) for name in _listed(document.get("depends_on"))]
    for values in grid.expand(base).values():
        found += _of_scenario(grid.apply(document, values))
    return [each for each in dict.fromkeys(found) if not (each.kind == "code" and is_ours(each.text))]


def _of_scenario(document: Mapping[str, Any]) -> Iterator[Input]:
    for key in _DATA_KEYS:
        name = grid.look_up(document, key)
        if isinstance(name, str):
            from countlab.io.tables import is_rdataset  # It needs pandas, which other studies do without.

            if not (key.endswith("data") and is_rdataset(name)):
                yield Input("data", name)
    methods = document.get("methods")
    for block in (document, *(methods.values() if isinstance(methods, dict) else ())):
        if isinstance(block, dict):
            yield from (Input("other", name) for name in _listed(block.get("depends_on")))
            yield from (Input("code", spec) for spec in _listed([block.get("model"), block.get("function")]))


def _listed(value: Any) -> list[str]:
    """Return the texts of a key that holds one, several or none."""
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, str)]


def hash_inputs(document: Any, folder: Path) -> dict[str, str]:
    """Return the SHA-256 of each file that a study names or its code imports, by its path from the study."""
    hashes = {}
    for each in named_inputs(document):
        if each.kind == "code":
            for path, source in local_sources(each.text, folder).items():
                hashes[name_of(path, folder)] = hashlib.sha256(source).hexdigest()
        else:
            named = folder / Path(each.text).expanduser()
            files = sorted(named.rglob("*")) if named.is_dir() else [named]
            hashes |= {name_of(path, folder): hash_of(path) for path in files if path.is_file()}
    return hashes


def name_of(path: Path, folder: Path) -> str:
    """Return a file's path from the study's folder. Links are not followed."""
    return Path(os.path.relpath(path, folder)).as_posix()
