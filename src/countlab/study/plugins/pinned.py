"""Users' source files are pinned as a run first read them, since fits are stored under their hash."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from countlab.io.text import read_bytes

Sources = dict[Path, bytes]


class _PinnedLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return compile(read_source(Path(self.path)), self.path, "exec", dont_inherit=True)


class _Finder:
    """This makes `import` take a pinned file's code from its pinned bytes, whenever the import happens."""

    def __init__(self, sources: Sources):
        self.sources = sources

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        last = name.rpartition(".")[2]
        if not any(last in (file.stem, file.parent.name) for file in self.sources):
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec and spec.origin and _key(Path(spec.origin)) in self.sources:
            spec.loader = _PinnedLoader(name, spec.origin)
        return spec


@contextmanager
def pinning(sources: Mapping[Path, bytes]) -> Iterator[Sources]:
    """Within this context, these files are not read again, and any other is read once and added to them."""
    finder = _Finder(dict(sources))
    sys.meta_path.insert(0, finder)
    try:
        yield finder.sources
    finally:
        sys.meta_path.remove(finder)


def pinned() -> Sources:
    """Return the files that are pinned now, with their bytes."""
    return next((finder.sources for finder in sys.meta_path if isinstance(finder, _Finder)), {})


def read_source(path: Path) -> bytes:
    sources = pinned()
    if _key(path) not in sources:
        sources[_key(path)] = read_bytes(path)
    return sources[_key(path)]


def _key(path: Path) -> Path:
    """Return the path with its folder's links followed, but not the file's own, which names the module."""
    return Path(os.path.realpath(path.parent), path.name)
