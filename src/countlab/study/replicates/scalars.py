"""The quantities that a study reports on, and the names of their scalars."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

from countlab.data import Design
from countlab.io.labels import scalar_names
from countlab.models.interface import Model, Parameter
from countlab.study.performance.measures import can_be_zero

_MOST_UNPOOLED = 100  # a function's array with more entries and no true counterpart stays out of the tables


class Scalar(NamedTuple):
    """`pool` is empty at the population level. Below it, it names the units measured together: `beta[x1]`."""

    label: str
    pool: str
    can_be_zero: bool


@dataclass(frozen=True, eq=False)
class Quantity:
    """A parameter or an estimand, with the labels along each of its dimensions."""

    parameter: Parameter
    coords: Mapping[str, tuple[str, ...] | range]

    @classmethod
    def of_shape(cls, name: str, shape: tuple[int, ...] = ()) -> "Quantity":
        """One that no model describes."""
        coords = {f"{name}_dim_{axis}_of_{size}": range(size) for axis, size in enumerate(shape)}
        large = prod(shape) > _MOST_UNPOOLED
        return cls(Parameter(name, tuple(coords), level="lower" if large else "population"), coords)

    def scalars(self, name: str) -> Iterator[Scalar]:
        """In the order of `ravel`."""
        dims = self.parameter.dims
        pools = [""] if self.parameter.level == "population" else scalar_names(name, dims[1:], self.coords)
        indices = product(*(range(len(self.coords[dim])) for dim in dims))
        for k, (label, index) in enumerate(zip(scalar_names(name, dims, self.coords), indices, strict=True)):
            yield Scalar(label, pools[k % len(pools)], can_be_zero(self.parameter, index))


def arviz_order(dims: Mapping[str, Sequence[Hashable]]) -> list[str]:
    """The order in which to store variables, given each one's own dimensions.

    ArviZ 1.3 labels a summary's rows by each variable's dimensions, but fills them in the order in which
    dimensions first appear in the data set. So `group` and `subgroup` must appear before `coef` does.
    """
    of_units = {name: len(own) > 0 and own[0] != "coef" for name, own in dims.items()}
    if not any(of_units[name] and len(own) > 1 for name, own in dims.items()):
        return list(dims)
    return sorted(dims, key=lambda name: (not of_units[name], len(dims[name]), "subgroup" in dims[name]))


def parameters_of(model: Model, design: Design) -> dict[str, Quantity]:
    return {p.name: Quantity(p, {dim: design.coords[dim] for dim in p.dims}) for p in model.parameters}
