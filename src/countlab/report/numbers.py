"""These functions format numbers and lists for a reader."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from numbers import Real
from typing import Any

from countlab.measures.monte_carlo import share_interval

MISSING = "n/a"
LONGEST_REASON = 300  # A finding quotes this many characters of an error.


def significant(value: float, digits: int = 3) -> str:
    """Return a number with so many significant digits."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(value)
    if value == 0 or not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return _fixed(value, _decimals(value, digits))


def to_error(value: float, error: float, is_percent: bool = False) -> tuple[str, str]:
    """Return an estimate and its standard error, both rounded at the error's last useful digit.

    That is its first digit, or its second where the first is 1 and rounding would change it much. A
    percentage keeps its whole points, as it does in a finding.
    """
    if not (math.isfinite(value) and math.isfinite(error)):
        return significant(value), MISSING
    if error <= 1e-8 * abs(value):  # Such an error is only rounding.
        return significant(value), "0"
    decimals = _decimals(error, 2 if f"{error:.1e}".startswith("1") else 1)
    if is_percent:
        decimals = max(decimals, 0)
    if not -6 <= decimals <= 8:
        digits = 1 if value == 0 else max(1, decimals + 1 + math.floor(math.log10(abs(value))))
        return f"{value:.{digits - 1}e}", f"{error:.0e}"
    return _fixed(value, decimals), _fixed(error, decimals)


def with_error(value: float, error: float, is_percent: bool = False) -> str:
    """Return an estimate with its standard error in brackets, such as `0.017 (0.005)`."""
    estimate, spread = to_error(value, error, is_percent)
    return estimate if spread == MISSING else f"{estimate} ({spread})"


def percent(share: float) -> str:
    """Return a whole percentage, or a finer one if the share would then read as none or all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    decimals = 1 if 0 < share <= 0.005 or 0.995 <= share < 1 else 0
    return f"{share:.{decimals}%}"


def from_to(values: Iterable[Any], show: Callable[[float], str] = "{:,.0f}".format) -> str:
    """Return a range such as `20 to 1,400`, or one number if both ends read the same."""
    ordered = sorted(map(float, values))
    return " to ".join(dict.fromkeys(map(show, (ordered[0], ordered[-1]))))


def percent_range(shares: Iterable[Any]) -> str:
    return from_to(shares, percent)


def with_interval(share: float, mcse: float, count: float) -> str:
    """Return a share with its 95% Monte Carlo interval, such as `81% (77% to 85%)`."""
    return f"{percent(share)} ({percent_range(share_interval(share, mcse, count))})"


def stated(share: float) -> str:
    """Return a share that was chosen, such as an interval's, as a percentage that is never rounded."""
    return f"{100 * share:.6g}%"


def setting(value: Any) -> str:
    """Return a study file's value, much as it was typed."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {setting(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        shown = [setting(item) for item in value[:12]]
        return "[" + ", ".join(shown) + (f", … {len(value)} in all]" if len(value) > 12 else "]")
    return f"{value:.6g}" if isinstance(value, Real) and not isinstance(value, bool) else str(value)


def capitalised(text: str) -> str:
    """Return text with a capital first. A Greek letter stays, since its capital is another symbol."""
    return text if "\u0370" <= text[:1] <= "\u03ff" else text[:1].upper() + text[1:]


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with its noun, such as `1 fit` or `1,200 fits`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return a list such as `a, b and c`, cut short past `most` items."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def few(details: Iterable[str], most: int = 8) -> tuple[str, ...]:
    """Return a finding's details, cut short past `most` lines."""
    lines = list(details)
    return (
        (*lines[:most], f"The tables have {len(lines) - most} more.") if len(lines) > most else tuple(lines)
    )


def quoted(message: str) -> str:
    """Return a message for the terminal as a page shows it, with quotation marks in place of backticks."""
    # Backticks after a bracket or an operator are a formula's own, around a column's name.
    return re.sub(r"(?<!\S)(?<![~+*|] )`([^`]+)`", r"“\1”", message)


def _decimals(value: float, digits: int) -> int:
    """Return how many decimals give a value so many significant digits."""
    return digits - 1 - int(f"{value:.{digits - 1}e}".split("e")[1])


def _fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"  # Adding 0.0 turns -0.0 into 0.0.
