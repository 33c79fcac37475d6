"""A model describes one data set to the shared samplers with these types."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints, Values
from countlab.models.varying.rows import UnitRows


class Nesting(NamedTuple):
    """A nesting is a tier of the hierarchy, with the names of its parameters and each unit's parent."""

    coefs: str
    covariance: str
    parent: Ints

    @property
    def parents(self) -> int:
        return int(self.parent.max()) + 1


@dataclass(frozen=True)
class Nuisance:
    """A nuisance is a scalar in the likelihood beside the coefficients: one for all units, or one each.

    It is sampled on an unconstrained scale t. The data tie the intercept to it along a ridge that is close
    to straight in `shift(t)`, so approximations are linear in that.
    """

    name: str
    shared: bool
    natural: Callable[[Floats], Floats]
    unconstrained: Callable[[Floats], Floats]
    log_density: Callable[[Floats], Floats]
    """This returns the terms of the log posterior of t that hold no coefficient."""
    guess: Floats
    crossover: float = 1.0

    def shift(self, unconstrained: Floats) -> Floats:
        return -np.log1p(self.crossover * np.exp(-unconstrained))


@dataclass(frozen=True)
class UnitProblem:
    """This holds a data set's rows, its likelihood, its hierarchy and its priors."""

    rows: UnitRows
    fill_terms: Callable[[UnitRows, Floats, Floats], None]
    nestings: tuple[Nesting, ...]
    """They run from the lowest, whose units own the rows, to the groups."""
    priors: Values
    nuisance: Nuisance | None = None

    @property
    def size(self) -> int:
        return len(self.rows.X)

    @property
    def units(self) -> int:
        return len(self.nestings[0].parent)

    def row_terms(self, log_rates: Floats, unconstrained: Floats) -> Floats:
        """Overwrite sets of log rates, (set, row), with the rows' log likelihoods."""
        natural = np.zeros(self.units) + (self.nuisance.natural(unconstrained) if self.nuisance else 0)
        self.fill_terms(self.rows, log_rates, natural)
        return log_rates


def group_nesting(data: CountData, covariance: str = "Sigma") -> Nesting:
    return Nesting("beta", covariance, np.zeros(len(data.design.groups), dtype=np.int64))
