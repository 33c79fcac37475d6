"""What a model tells the shared machinery about one data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints, Values
from countlab.models.varying.rows import UnitRows


class Nesting(NamedTuple):
    """A tier of the hierarchy: the names of its parameters, and each unit's parent."""

    coefs: str
    covariance: str
    parent: Ints

    @property
    def parents(self) -> int:
        return int(self.parent.max()) + 1


@dataclass(frozen=True)
class Nuisance:
    """A scalar in the likelihood beside the coefficients: one for all units, or one each.

    It is sampled on a free scale t. The data tie the intercept to it along a ridge that is close to
    straight in `shift(t)`, so approximations are linear in that.
    """

    name: str
    shared: bool
    natural: Callable[[Floats], Floats]
    free: Callable[[Floats], Floats]
    log_density: Callable[[Floats], Floats]
    """The terms of the log posterior, on the free scale, that hold no coefficient."""
    guess: Floats
    crossover: float = 1.0

    def shift(self, free: Floats) -> Floats:
        return -np.log1p(self.crossover * np.exp(-free))


@dataclass(frozen=True)
class UnitProblem:
    rows: UnitRows
    fill_terms: Callable[[UnitRows, Floats, Floats], None]
    nestings: tuple[Nesting, ...]
    """From the lowest, whose units own the rows, to the groups."""
    priors: Values
    nuisance: Nuisance | None = None

    @property
    def size(self) -> int:
        return len(self.rows.X)

    @property
    def units(self) -> int:
        return len(self.nestings[0].parent)

    def row_terms(self, log_rates: Floats, free: Floats) -> Floats:
        """Overwrite sets of log rates, (set, row), with the rows' log likelihoods."""
        natural = np.zeros(self.units) + (self.nuisance.natural(free) if self.nuisance else 0)
        self.fill_terms(self.rows, log_rates, natural)
        return log_rates


def group_nesting(data: CountData, covariance: str = "Sigma") -> Nesting:
    return Nesting("beta", covariance, np.zeros(len(data.design.groups), dtype=np.int64))
