"""Read a text cell as a number, as a date in days since 1 January 1970, or as a time or duration in hours.

A cell that a file types as a date or a time arrives as its ISO text, so it never needs a guess.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

SPREADSHEET_ERRORS = frozenset(
    {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!", "#error!"}
)
MISSING = SPREADSHEET_ERRORS | {"", "na", "n/a", "<na>", "nan", "null", "none", *".-\u2013\u2014?"}

_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf} | dict.fromkeys(MISSING, math.nan)
_SPACES = " \xa0\u202f\u2009'\u2019"
_PATTERNS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:e[-+]?\d+)?"
    )
    for decimal, thousands in (".,", ",.")
}
_PLAIN = {decimal: str.maketrans(decimal, ".", thousands + _SPACES) for decimal, thousands in (".,", ",.")}
_ASCII = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in b"0123456789+-.,"}  # full-width forms
# Money, shares, bounds, dates and times: not numbers, but surely not meant as categories either.
_QUANTITY = re.compile(r"[-+(]?[$€£<>]?\s*[-+]?\d[\d.,\s]*[%$€£)]?|\d+[-/.]\d+[-/.]\d+([ T].*)?")

DAYS = "dates, counted in days since 1 January 1970"
HOURS = "times or durations, counted in hours"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?)?(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?:\s?([ap])\.?m\.?)?"
)
_THEN = r"(?:(?:,?\s+|t)(?P<clock>\d.*?)\s?(?P<zone>z|utc|[-+]\d\d:?\d\d)?)?"
_YEAR_LAST = re.compile(rf"(?P<day>\d\d?)([-/.]) ?(?P<month>\d\d?)\2 ?(?P<year>\d{{4}}){_THEN}")
_PLAIN_DATES = [
    re.compile(form + _THEN)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)[-/. ]*{_MONTH}[-/, ]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_SHORT_YEAR = re.compile(rf"\d\d?([-/.])\d\d?\1\d\d{_THEN}")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class NumberCell(str):
    """A cell that its file types as a number, as the label that it shows: `float` gives its value."""

    __slots__ = ()


def to_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for what is not a number."""
    cell = cell.strip().lower().translate(_ASCII)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return _WORDS.get(cell)


def looks_like_quantity(cell: str) -> bool:
    return to_number(cell, ".") is not None or _QUANTITY.fullmatch(cell.strip()) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with: 1,5 shows a comma, and 1,500 nothing."""
    marks = set()
    for cell in cells:
        readable = [mark for mark in ".," if to_number(cell, mark) is not None]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks


class DoubtfulDateError(ValueError):
    """Its arguments are a cell, and why its day and month cannot be told apart."""


def unit_of(cell: str) -> str | None:
    """`DAYS` or `HOURS`, for text in the shape of a date or a time."""
    cell = cell.strip().lower()
    if _CLOCK.fullmatch(cell):
        return HOURS
    return DAYS if any(form.fullmatch(cell) for form in (*_PLAIN_DATES, _YEAR_LAST, _SHORT_YEAR)) else None


def to_hours(cell: str) -> float | None:
    if not (found := _CLOCK.fullmatch(cell.strip().lower())):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[:4])
    if half := found[5]:
        hours = hours % 12 + 12 * (half == "p")
    return 24 * days + hours + minutes / 60 + seconds / 3600


def to_days(cells: Sequence[str]) -> list[float | None]:
    """One column's dates, with None for a cell that is not one. The whole column shows the order."""
    lowered = [cell.strip().lower() for cell in cells]
    plain = [next(filter(None, (form.fullmatch(cell) for form in _PLAIN_DATES)), None) for cell in lowered]
    year_last = [_YEAR_LAST.fullmatch(cell) for cell in lowered]
    for cell in filter(_SHORT_YEAR.fullmatch, lowered):
        raise DoubtfulDateError(cell, "could be day-first, month-first or year-first")
    if not any(year_last):
        return [_days(found) for found in plain]
    if any(plain):
        # A spreadsheet set to the other order turns some cells into wrong dates, and leaves the rest as text.
        first = next(filter(None, year_last)).string
        raise DoubtfulDateError(
            first, "is written unlike other dates there, whose day and month may be swapped"
        )
    day_first, month_first = ([_days(found, swap) for found in year_last] for swap in (False, True))
    if day_first.count(None) == month_first.count(None):
        for cell, one, other in zip(cells, day_first, month_first, strict=True):
            if one != other:
                raise DoubtfulDateError(cell, "could be day-first or month-first")
    return min(day_first, month_first, key=lambda days: days.count(None))


def _days(found: re.Match[str] | None, swap: bool = False) -> float | None:
    if found is None or (hours := to_hours(found["clock"] or "0:00")) is None:
        return None
    year, day = int(found["year"]), int(found["day"])
    month = int(found["month"]) if found["month"].isdecimal() else _MONTHS.index(found["month"]) + 1
    if len(found["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as in POSIX and R
    if (zone := found["zone"] or "z")[0] in "+-":
        hours -= int(zone[0] + "1") * (int(zone[1:3]) + int(zone[-2:]) / 60)
    with suppress(ValueError):
        date = datetime(year, day, month, tzinfo=UTC) if swap else datetime(year, month, day, tzinfo=UTC)
        return (date - _EPOCH).days + hours / 24
    return None
