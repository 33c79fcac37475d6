"""Names and random streams that come from values, never from positions or times."""

import ast
import hashlib
import json
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from countlab.io.atomic import write_text
from countlab.system import cache_root

_PACKAGE = Path(__file__).parent.parent
_STAGES = {
    "fits": "models study/plugins study/replicates/batch_jobs.py",
    "tables": "study/tables",
    "report": "report/study.py report/templates",
}
"""Where each stage's code starts. The rest is what that imports, less the code of earlier stages."""
# These compute nothing. A table's reader is among them, since a data set's key holds the values read.
_INERT = ("io", "errors.py", "system.py", "version.py")
_COMPUTING_LIBRARIES = ("numpy", "numba", "scipy")
_LONGEST_NAME = 40


def plain(value: Any) -> Any:
    """The value in JSON's types, with one spelling for equal numbers: 2.0 becomes 2."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def canonical(value: Any) -> str:
    return json.dumps(plain(value), sort_keys=True, ensure_ascii=False)


def digest(*values: Any) -> str:
    """A short hash that equal values share."""
    return hashlib.sha256(canonical(values).encode()).hexdigest()[:16]


def digest_arrays(*arrays: np.ndarray | None) -> str:
    return digest([None if a is None else hashlib.sha256(a.tobytes()).hexdigest() for a in arrays])


def safe_name(value: Any) -> str:
    """Text fit for a file name or a shell word. A hash stands in for whatever had to be left out."""
    text = value if isinstance(value, str) else canonical(value)
    if re.fullmatch(rf"[A-Za-z0-9_.+-]{{1,{_LONGEST_NAME}}}", text):
        return text
    readable = "_".join(re.findall(r"[A-Za-z0-9.-]+", text))[: _LONGEST_NAME // 2]
    return f"{readable}_{digest(value)[:6]}".lstrip("_")


def stream(key: str, replicate: int, *names: str) -> np.random.SeedSequence:
    """The seed of one replicate's data or, given a method's name, of that method's fit."""
    return np.random.SeedSequence(_entropy(key, *names), spawn_key=(replicate,))


@lru_cache(256)
def _entropy(*texts: str) -> int:
    return int(digest(*texts), 16)


@cache
def computing_fingerprint() -> str:
    """Changes with any upgrade that could change a data set or a fit."""
    return digest(_code_hashes()["fits"], [version(name) for name in _COMPUTING_LIBRARIES])


def later_fingerprints() -> dict[str, str]:
    """By stage, what changes with an upgrade that calls for new tables or pages, but for no new fit."""
    hashes = _code_hashes()
    return {"tables": hashes["tables"], "report": digest(hashes["report"], version("matplotlib"))}


def _code_hashes() -> dict[str, str]:
    """Parsing takes most of a second, so its result is kept under a hash of the package's bytes."""
    files = _files(_PACKAGE)
    name = digest([hashlib.sha256(file.read_bytes()).hexdigest() for file in files], sys.version_info[:2])
    kept = cache_root() / "fingerprints" / f"{name}.json"
    with suppress(OSError, ValueError):
        return json.loads(kept.read_bytes())
    hashes, seen = {}, {file for part in _INERT for file in _files(_PACKAGE / part)}
    for stage, starts in _STAGES.items():
        syntax, waiting = [], [file for part in starts.split() for file in _files(_PACKAGE / part)]
        for file in waiting:
            if file not in seen:
                seen.add(file)
                text, imported = _read_code(file)
                syntax.append(text)
                waiting += imported
        hashes[stage] = digest(sorted(syntax))
    with suppress(OSError):
        write_text(kept, json.dumps(hashes))
    return hashes


def _files(top: Path) -> list[Path]:
    return [
        path for path in (top, *sorted(top.rglob("*"))) if path.is_file() and "__pycache__" not in path.parts
    ]


def _read_code(file: Path) -> tuple[str, list[Path]]:
    """A file's text without comments, docstrings or layout if it is Python, and our files that it imports."""
    if file.suffix != ".py":
        return file.read_bytes().hex(), []
    tree, modules = ast.parse(file.read_bytes()), []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            modules += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(body := getattr(node, "body", None), list):
            body[:] = [s for s in body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
    stems = [_PACKAGE.joinpath(*name.split(".")[1:]) for name in modules if name.startswith("countlab.")]
    files = (path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py"))
    return ast.unparse(tree), [path for path in files if path.is_file()]
