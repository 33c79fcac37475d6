"""What a model tells the shared machinery about one data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints, Values
from countlab.models.varying.rows import Rows


class Layer(NamedTuple):
    """A level of the hierarchy: the names of its parameters, and each unit's parent."""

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
    knee: float = 1.0

    def shift(self, free: Floats) -> Floats:
        return -np.log1p(self.knee * np.exp(-free))


@dataclass(frozen=True)
class Problem:
    rows: Rows
    fill_terms: Callable[[Rows, Floats, Floats], None]
    layers: tuple[Layer, ...]
    """From the lowest, whose units own the rows, to the groups."""
    priors: Values
    nuisance: Nuisance | None = None

    @property
    def size(self) -> int:
        return len(self.rows.X)

    @property
    def units(self) -> int:
        return len(self.layers[0].parent)

    def row_terms(self, log_rates: Floats, free: Floats) -> Floats:
        """Overwrite sets of log rates, (set, row), with the rows' log likelihoods."""
        natural = np.zeros(self.units) + (self.nuisance.natural(free) if self.nuisance else 0)
        self.fill_terms(self.rows, log_rates, natural)
        return log_rates


def group_layer(data: CountData, covariance: str = "Sigma") -> Layer:
    return Layer("beta", covariance, np.zeros(len(data.design.groups), dtype=np.int64))
