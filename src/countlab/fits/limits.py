"""These limits bound the memory and the time that one fit takes."""

from countlab.data import MAX_ROWS
from countlab.errors import InputError

MAX_STORED_VALUES = 500 * 10**6
"""A fit's draws, its predictions or its log likelihood may hold this many numbers, which take 4 GB."""
CHECKED_ROWS = 20_000
"""The checks of a weighted table sample this many rows, or twice its own rows if that is more."""


def check_stored(values: int, what: str, remedy: str) -> None:
    """Refuse to store more numbers than the limit."""
    if values > MAX_STORED_VALUES:
        raise InputError(
            f"{what} would be {values:,} numbers, and the limit is {MAX_STORED_VALUES:,}. {remedy}"
        )


def check_rows(count: int, key: str = "design") -> None:
    """Refuse a data set with more rows than the limit."""
    if count > MAX_ROWS:
        raise InputError(f"{key} gives at least {count:,} rows a data set, and the limit is {MAX_ROWS:,}.")


def affordable_draws(rows: int) -> int:
    """Return how many draws a check takes, if each costs a pass over so many rows."""
    return min(1000, max(200, 20 * 10**6 // rows))
