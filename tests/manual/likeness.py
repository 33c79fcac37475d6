"""Decide whether an `output` block of the manual still shows what its commands print.

Every word and every number must agree. Only MCMC draws differ between processors, since rounding sends
a chain along another path, much as another seed would. So a page that seeds a sampler may be run with other
seeds, which measures each number's Monte Carlo error. A number that rests on no draws has none.
"""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy import stats

SEEDS = range(2, 9)
"""The seeds to try besides the pages' own, which is 1."""
FALSE_ALARM = 2e-4
"""The chance that one right number is refused. A page has up to 100 that rest on draws."""

# Digits within a name or a version, as in V4 or 0.2.0, are part of a word.
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w|\.\d)")
_FIRST_SEED = re.compile(r"(--seed |\bseed=)1\b")


class Number(NamedTuple):
    value: Decimal
    last_digit: Decimal
    """One unit in the last printed place, or 0 for a whole number."""
    line: int


def with_seed(page, seed):
    """Return the page with another seed for its fits. Those of study files draw data sets, and stay."""
    return _FIRST_SEED.sub(rf"\g<1>{seed}", page)


def words(text):
    """Return the words and signs of a text, with a mark for each number. Layout does not count."""
    return _NUMBER.sub("\0", text).split()


def numbers(text):
    found = []
    for line, characters in enumerate(text.splitlines()):
        for written in _NUMBER.findall(characters):
            value = Decimal(written.replace(",", ""))
            is_whole = "." not in written and "e" not in written
            last_digit = Decimal(0) if is_whole else Decimal(1).scaleb(value.as_tuple().exponent)
            found.append(Number(value, last_digit, line))
    return found


def is_alike(printed, shown):
    """Return whether two texts say the same, but for the rounding of a last decimal place."""
    return words(printed) == words(shown) and all(
        abs(now.value - then.value) <= min(now.last_digit, then.last_digit)
        for now, then in zip(numbers(printed), numbers(shown), strict=True)
    )


def is_within_monte_carlo_error(runs, shown):
    """Return whether `shown` could be one more of the `runs`, which differ only in their seeds.

    Most runs must have its words, and each of its numbers must lie in their prediction interval. That is
    made on the scale of asinh, which leaves small numbers alone and tames the long tails of large ones.
    """
    matching = [numbers(run) for run in runs if words(run) == words(shown)]
    if len(matching) <= max(1, len(runs) / 2):
        return False
    values = np.array([[float(number.value) for number in run] for run in matching])
    centre, sd = np.arcsinh(values).mean(axis=0), np.arcsinh(values).std(axis=0, ddof=1)
    margin = stats.t.isf(FALSE_ALARM / 2, len(values) - 1) * np.sqrt(1 + 1 / len(values)) * sd
    lower, upper = np.sinh(centre - margin), np.sinh(centre + margin)

    claimed = numbers(shown)
    varies = np.ptp(values, axis=0) > 0
    random_lines = {number.line for number, is_random in zip(claimed, varies, strict=True) if is_random}
    for number, low, high in zip(claimed, lower, upper, strict=True):
        rounding = float(number.last_digit)
        if number.line in random_lines:
            # A whole number, such as a median count, may be the same in a few runs and yet be random.
            rounding = rounding or 1
        slack = rounding + 1e-9 * abs(float(number.value))
        if not low - slack <= float(number.value) <= high + slack:
            return False
    return True
