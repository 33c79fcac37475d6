"""Progress on standard error, for fits that turn out to be long."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 1.5
_LOG_SECONDS = 5
_BAR_WIDTH = 30


class ProgressBar:
    """A bar that redraws itself on a terminal or in a notebook. In a log it takes a line now and then."""

    def __init__(self) -> None:
        self.live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.first: tuple[float, int] | None = None
        self.next_time = 0.0
        self.shown = False

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self.first is None:  # the first block may have waited for the compiler
            self.first, self.next_time = (now, done), now + _QUIET_SECONDS
        elif now >= self.next_time or (self.shown and done == total):
            elapsed = now - self.first[0]
            left = round(elapsed * (total - done) / (done - self.first[1]))
            bar = "#" * (_BAR_WIDTH * done // total)
            line = f"Sampling [{bar:-<{_BAR_WIDTH}}] {done / total:4.0%}, {left // 60}:{left % 60:02d} left"
            print(
                f"\r{line}  " if self.live else line,
                end="" if self.live else "\n",
                file=sys.stderr,
                flush=True,
            )
            self.shown = True
            self.next_time = now + (0.2 if self.live else max(_LOG_SECONDS, (elapsed + left) / 20))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self.shown and self.live:
            print(file=sys.stderr)
