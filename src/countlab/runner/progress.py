"""Show the fits done, the failures and the time left, as read from the files that the jobs keep."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from countlab.runner.ledger import RECEIPT, Job

_LOG_SECONDS = 10  # This is the time between lines, where standard error is not a terminal.
_SETTLING_FITS = 8


def duration(seconds: float) -> str:
    """Write a length of time in the unit that suits it, such as `3.5 min`."""
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            decimals = 1 if seconds < 10 * length else 0
            return f"{seconds / length:.{decimals}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class _Counts(NamedTuple):
    done: int
    failed: int


class _Baseline(NamedTuple):
    """The pace is measured from this moment. `work` is the guessed seconds of the fits done by then."""

    time: float
    done: int
    work: float


class Progress:
    """This follows the jobs that are planned after it is made, in the given studies' folders of results.

    A terminal gets a bar, and a log gets a line now and then.
    """

    def __init__(self, folders: list[Path], in_rounds: bool = False):
        self.folders = folders
        self.in_rounds = in_rounds
        self.earlier = set(self._job_files())
        self.jobs: dict[Path, Job] = {}
        self.counts: dict[Path, _Counts] = {}
        self.finished: set[Path] = set()
        self.baseline: _Baseline | None = None
        self.bar: Any = None
        self.logged = ""
        self.logged_at = 0.0

    def update(self) -> None:
        """Read the jobs' files again, and show what they say."""
        self._read()
        total = sum(job.fits for job in self.jobs.values())
        if not total:
            return
        done = sum(counts.done for counts in self.counts.values())
        line = self._describe(done, total)
        if sys.stderr.isatty():
            self._draw(line, done, total)
        elif line != self.logged and time.monotonic() > self.logged_at + _LOG_SECONDS:
            print(line, file=sys.stderr, flush=True)
            self.logged = line
            self.logged_at = time.monotonic()

    def clear(self) -> None:
        """Take the bar off the screen until the next update."""
        if self.bar is not None:
            self.bar.clear()

    def close(self) -> None:
        """Take the bar off the screen for good."""
        if self.bar is not None:
            self.bar.close()

    def _draw(self, line: str, done: int, total: int) -> None:
        if self.bar is None:
            from tqdm import tqdm  # Only a run at a terminal needs this import.

            self.bar = tqdm(total=total, bar_format="[{bar:20}] {desc}", leave=False, dynamic_ncols=True)
        self.bar.total = total
        self.bar.n = done
        self.bar.set_description_str(line)

    def _job_files(self) -> list[Path]:
        return [path for folder in self.folders for path in folder.glob("jobs/*/fit-*.json")]

    def _read(self) -> None:
        for path in set(self._job_files()) - self.earlier - self.finished:
            with suppress(OSError, ValueError):  # The job has not begun, or is in the middle of a write.
                if path not in self.jobs:
                    self.jobs[path] = Job.read(path)
                has_receipt = path.with_suffix(RECEIPT).exists()
                done, failed = map(int, path.with_suffix(".progress").read_text().split())
                self.counts[path] = _Counts(done, failed)
                if has_receipt:
                    self.finished.add(path)

    def _describe(self, done: int, total: int) -> str:
        if not done:
            return f"0 of {total:,} fits; simulating, and compiling any sampler that is new to this machine"
        failed = sum(counts.failed for counts in self.counts.values())
        return f"{done:,} of {total:,} fits, {failed:,} failed; {self._time_left(done, total)}"

    def _time_left(self, done: int, total: int) -> str:
        if done == total:
            return "measuring, and planning any further round" if self.in_rounds else "measuring and drawing"
        work = sum(
            self.jobs[path].seconds * counts.done / self.jobs[path].fits
            for path, counts in self.counts.items()
        )
        # The first fits wait on compiling, and would mislead.
        if self.baseline is None or done <= _SETTLING_FITS:
            self.baseline = _Baseline(time.monotonic(), done, work)
        baseline = self.baseline
        if work <= baseline.work or done <= baseline.done:
            return "time left not yet known"
        # Fits differ in cost, and the costs are only guesses: so extrapolate by both, and take the mean.
        by_count = (total - done) / (done - baseline.done)
        by_work = (sum(job.seconds for job in self.jobs.values()) - work) / (work - baseline.work)
        left = duration((time.monotonic() - baseline.time) * (by_count + by_work) / 2)
        return f"about {left} left in this round" if self.in_rounds else f"about {left} left"
