"""A function's errors and warnings go into tables and reports, which are shared with other people."""

import os
import re
from pathlib import Path

_MAX_MESSAGE = 300
_MAX_EXAMINED = 5000
_PATH_START = re.compile(r"(?:file://|(?<![\w./~*)\]]))(?=/[^\s/])")
_NAME_END = re.compile(r"(?<!/)(?![\w-]|\.\w)")


def one_line(message: str, folder: Path) -> str:
    """Return a message as one short line, in which paths are relative to the study's `folder`."""
    return " ".join(relative_paths(message[:_MAX_EXAMINED], folder).split())[:_MAX_MESSAGE]


def relative_paths(text: str, folder: Path) -> str:
    """Rewrite each absolute path of this machine in a text, so that it starts from the study's `folder`."""
    rewritten, position = "", 0
    while start := _PATH_START.search(text, position):
        found = _leading_folder(text[start.end() :])
        if not found:
            rewritten += text[position : start.end() + 1]
            position = start.end() + 1
            continue
        rewritten += text[position : start.start()]
        position = start.end() + len(found)
        relative = _from_study(found, folder)
        if relative == "." and text.startswith("/", position):
            position += 1
        else:
            rewritten += relative
    return rewritten + text[position:]


def _leading_folder(text: str) -> str:
    """Return the longest start of a text that is a folder. Names may hold spaces, so it asks the disk."""
    found = ""
    for end in _NAME_END.finditer(text, 1, len(text.partition("\n")[0])):
        if os.path.isdir(text[: end.start()]):  # noqa: PTH112  (Path.is_dir can raise)
            found = text[: end.start()]
        elif text.startswith("/", end.start()):
            break
    return found


def _from_study(path: str, folder: Path) -> str:
    """Return the way from the study to a folder, or "..." where that would spell out an absolute path."""
    target, study = Path(path).resolve(), folder.resolve()
    shared = Path(os.path.commonpath([target, study]))
    # The top two levels of folders, such as / and /home, are shared by everyone's files.
    if shared == study or len(shared.parts) > 2:
        return os.path.relpath(target, study)
    return "..."
