"""Run a page of the manual as a reader would: its blocks in order, in an empty folder.

`sh` and `python` blocks run, and a block whose first line is `# file: NAME` is saved as that file. An
`output` block shows what the block before it printed. A picture whose title is a path is a copy of that
file. What must not run is fenced as `console` or `text`. Run this file to rewrite the output and pictures.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r'!\[[^]]*\]\((\S+) "(\S+\.png)"\)')
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_NEXT, _OUTPUT, _WIDTH = "\x1e", "\x1f", 108


def script(page):
    """One Python program, so that the page's Python blocks share their variables."""
    steps = []
    for _, language, indented in BLOCK.findall(page):
        code = textwrap.dedent(indented)
        if named := re.match(r"# file: (.+)", code):
            steps.append(f"pathlib.Path({named[1].strip()!r}).write_text({code!r}, 'utf-8')")
        elif language == "sh":
            steps += [f"mark({_NEXT!r})", f"subprocess.run(['sh', '-ec', {code!r}], check=True)"]
        elif language == "python":
            steps += [f"mark({_NEXT!r})", f"exec({code!r}, variables)"]
        elif language == "output":
            steps.append(f"mark({_OUTPUT!r})")
    start = "import pathlib, subprocess", "mark = lambda text: print(text, end='', flush=True)"
    return steps and [*start, "variables = {'__name__': '__main__'}", *steps]


def follow(page, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, "-c", "\n".join(script(page))],
        cwd=folder,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg", "COLUMNS": str(_WIDTH)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def printed(done):
    """What belongs in each `output` block, with long sentences wrapped."""
    texts = [part.rpartition(_NEXT)[2] for part in done.stdout.split(_OUTPUT)[:-1]]
    return ["".join(f"{_wrapped(line.rstrip())}\n" for line in text.splitlines()) for text in texts]


def _wrapped(line):
    if len(line) <= _WIDTH or "  " in line.strip() or "{" in line:  # a table, or YAML
        return line
    indent = line[: len(line) - len(line.lstrip())]
    return textwrap.fill(line, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def shown(page):
    return [text for _, language, text in BLOCK.findall(page) if language == "output"]


def refresh(path):
    page = path.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        if (done := follow(page, folder)).returncode:
            sys.exit(f"{path} failed:\n{done.stdout[-1000:]}{done.stderr[-2000:]}")
        for target, source in PICTURE.findall(page):
            shutil.copy(Path(folder, source), path.parent / target)
    texts = iter(printed(done))
    page = BLOCK.sub(lambda m: f"```output\n{next(texts)}```" if m[2] == "output" else m[0], page)
    path.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or PAGES):
        if shown(each.read_text(encoding="utf-8")):
            refresh(each)
