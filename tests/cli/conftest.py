import pytest

from countlab.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `countlab` in an empty folder, and give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
