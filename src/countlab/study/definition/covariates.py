"""The distributions that a simulated design draws its covariates and its offset from."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from countlab.data import Floats, Ints
from countlab.errors import InputError
from countlab.study.definition.keys import Keys, Number, Positive, Share

_OWN_KEYS = {
    "normal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "bernoulli": ("p",),
    "categorical": ("levels", "shares"),
}
_MAX_LEVELS = 1000


class Covariate(Keys):
    """One covariate. A bare name, such as `uniform`, takes that distribution's defaults."""

    distribution: Literal["normal", "uniform", "bernoulli", "categorical"] = "normal"
    mean: Number = 0.0
    sd: Positive = 1.0
    low: Number = 0.0
    high: Number = 1.0
    p: Share = 0.5
    """The chance of a 1."""
    levels: Annotated[int, Field(ge=2, le=_MAX_LEVELS)] | Annotated[list[str], Field(min_length=2)] = 3
    """How many categories, or their names. The first is the baseline."""
    shares: list[Positive] | None = None
    """How common each category is. Default: all alike."""
    per: Literal["observation", "subgroup", "group"] = "observation"
    """Draw one value for each of these: `group` makes it constant within a group."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"distribution": given} if isinstance(given, str) else given or {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for owner, keys in _OWN_KEYS.items():
            for key in keys:
                if owner != self.distribution and getattr(self, key) != Covariate.model_fields[key].default:
                    raise ValueError(f"'{key}' goes with `distribution: {owner}`, not {self.distribution}")
        if self.low >= self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g})")
        if len(set(self.categories)) < len(self.categories):
            raise ValueError("levels names a category twice")
        if self.shares is not None and len(self.shares) != len(self.categories):
            raise ValueError(f"shares must be a list of {len(self.categories)} numbers, one for each level")
        return self

    @property
    def categories(self) -> list[str]:
        return [str(k + 1) for k in range(self.levels)] if isinstance(self.levels, int) else self.levels

    def labels(self, name: str) -> list[str]:
        """The labels of its coefficients, as a formula would give them."""
        if self.distribution == "categorical":
            return [f"{name}[T.{level}]" for level in self.categories[1:]]
        return [name]

    def columns(self, normal: Floats) -> Floats:
        """Its columns of the design matrix, from one standard normal draw a row."""
        if self.distribution == "normal":
            return (self.mean + self.sd * normal)[:, None]
        from scipy.special import ndtr  # slow to import, and most designs do without

        uniform = ndtr(normal)[:, None]
        if self.distribution == "uniform":
            return self.low + (self.high - self.low) * uniform
        if self.distribution == "bernoulli":
            return (uniform > 1 - self.p).astype(float)
        edges = np.cumsum(self.shares or [1.0] * len(self.categories))
        edges /= edges[-1]
        return ((uniform > edges[:-1]) & (uniform <= edges[1:])).astype(float)


def correlation_root(covariates: Mapping[str, Covariate], correlation: Any) -> Floats:
    """The Cholesky factor of the covariates' correlation matrix. One number stands for every pair."""
    size = len(covariates)
    same_level = np.array([[a.per == b.per for a in covariates.values()] for b in covariates.values()])
    if not isinstance(correlation, list):
        matrix = np.where(np.eye(size), 1, correlation * same_level.reshape(size, size))
    elif [len(row) for row in correlation] != [size] * size:
        raise InputError(f"design.correlation must be one number or a {size} x {size} matrix.")
    else:
        matrix = np.array(correlation, dtype=float).reshape(size, size)
    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any():
        raise InputError("design.correlation must be symmetric, with ones on its diagonal.")
    if size and matrix[~same_level].any():
        raise InputError("design.correlation can link only covariates that have the same `per`.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("design.correlation must be positive definite.") from None


def draw_columns(
    covariates: Mapping[str, Covariate], root: Floats, units: Mapping[str, Ints], rng: Generator
) -> list[Floats]:
    """Each covariate's columns, linked by a Gaussian copula. `units` gives each row's unit at each level."""
    normals = np.empty((len(units["observation"]), len(covariates)))
    for k, covariate in enumerate(covariates.values()):
        unit = units[covariate.per]
        normals[:, k] = rng.standard_normal(unit[-1] + 1)[unit]
    if np.tril(root, -1).any():
        normals = normals @ root.T
    return [covariate.columns(normals[:, k]) for k, covariate in enumerate(covariates.values())]
