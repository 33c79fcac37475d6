import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

from countlab.cli import main
from countlab.system import collect_garbage_rarely

settings.register_profile("countlab", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("countlab")

collect_garbage_rarely()

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared():
    """The folder of data that may not be copied into the project."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("needs the outside data in ../shared")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `countlab` in an empty folder, and give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


def pytest_runtest_setup(item):
    """`make test-r` must not pass for want of R. A test may name least versions, as in `r(lme4="2.0")`."""
    marker = item.get_closest_marker("r")
    if marker and not shutil.which("Rscript"):
        (pytest.fail if item.config.option.markexpr == "r" else pytest.skip)("needs Rscript on the PATH")
    for package, least in marker.kwargs.items() if marker else ():
        check = f"stopifnot(packageVersion('{package}') >= '{least}')"
        if subprocess.run(["Rscript", "-e", check], capture_output=True).returncode:
            pytest.skip(f"needs R's {package} {least} or later")
