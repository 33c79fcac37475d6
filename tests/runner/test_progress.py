import sys

import pytest

from countlab.runner.ledger import Batch, Job, write_jobs
from countlab.runner.progress import Progress


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_log_gets_a_line(terminal, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    progress = Progress([tmp_path])
    write_jobs(tmp_path / "jobs" / "0", [Job("fit-a", [Batch("base", "ml", 0, 40)], seconds=1)])
    (tmp_path / "jobs" / "0" / "fit-a.progress").write_text("20 3\n")
    progress.update()
    progress.close()
    shown, line = capsys.readouterr().err, "20 of 40 fits, 3 failed; time left not yet known"
    if terminal:
        assert f"{' ' * 10}] {line}" in shown and f"{' ' * 11}] {line}" not in shown
        assert shown.endswith(" \r")
    else:
        assert shown == line + "\n"
