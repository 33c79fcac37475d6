"""The count distributions, one a file: NumPy functions, and a compiled `evaluate` for the fits.

`evaluate` fills each row's log f(0) and its scores. It sets `score` to that of log f(y) - log f(0), and
returns the sum of that over the rows, up to a constant, and the sum's score in the log dispersion. Its
`tally` holds the distinct counts above 1, and how often each occurs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from countlab.data import Floats, Ints
from countlab.models.mixed.rows import Rows, Terms


@dataclass(frozen=True)
class Dispersion:
    """It is a `power` of a scale whose prior is exponential, and which is 0 for a Poisson."""

    name: str
    power: int
    prior_mean: float
    scale: str
    """That scale, as the manual writes it."""
    description: str
    example: float
    limit: str = "Poisson"
    """The distribution at a scale of 0."""


@dataclass(frozen=True)
class Distribution:
    """Its NumPy functions take each row's log mean, and then the dispersion."""

    name: str
    title: str
    dispersion: Dispersion | None
    evaluate: Callable[[Rows, Terms, float, Floats], tuple[float, float]]
    log_pmf: Callable[[Ints, Floats, Any], Floats]
    log_zero: Callable[[Floats, Any], Floats]
    draw: Callable[[Floats, Any, Generator], Ints]
    draw_positive: Callable[[Floats, Any, Generator], Ints]
    pools_counts: bool = True
    """Whether rows with one mean bear on it only through their total."""
