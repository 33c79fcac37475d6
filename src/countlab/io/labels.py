"""Names of scalars as ArviZ writes them: `alpha`, `mu_beta[Intercept]`, `Sigma[Intercept, x1]`."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product


def scalar_names(name: str, dims: Sequence[str], coords: Mapping[str, Iterable[object]]) -> list[str]:
    """One name for each entry of a parameter, in the order of `ravel`."""
    if not dims:
        return [name]
    return [f"{name}[{', '.join(map(str, labels))}]" for labels in product(*(coords[dim] for dim in dims))]
