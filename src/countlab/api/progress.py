"""Show progress on standard error, for fits that turn out to be long."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 1.5
_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 10


class ProgressBar:
    """A sampler calls this with its steps done and their total. A quick fit shows nothing."""

    def __init__(self) -> None:
        self._started: float | None = None
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.total = total  # Chains that mix poorly are given more steps.
            self._bar.update(done - self._bar.n)
        elif self._started is None:  # The clock starts here, as the first steps may wait for the compiler.
            self._started = time.monotonic()
        elif time.monotonic() >= self._started + _QUIET_SECONDS and sys.stderr is not None:
            self._bar = _open_bar(done, total)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def _open_bar(done: int, total: int) -> Any:
    from tqdm import tqdm  # A quick fit does without this import.

    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        initial=done,
        total=total,
        bar_format="Sampling [{bar:30}] {percentage:3.0f}%, {remaining} left",
        mininterval=_REDRAW_SECONDS if is_watched else _LOG_SECONDS,
        miniters=1,
        smoothing=0,
    )
