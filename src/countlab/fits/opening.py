"""A stored fit of any estimator, as draws."""

from typing import TYPE_CHECKING

from countlab.fits.fitted import Fitted
from countlab.models.interface import Model

if TYPE_CHECKING:
    import xarray as xr


def draws_of(tree: "xr.DataTree", model: Model | None = None) -> Fitted:
    """Raises KeyError for a tree that is not one fit's."""
    if "analysis" not in tree.attrs or "posterior" in tree:
        return Fitted.from_tree(tree, model)
    from countlab.fits.approximation import approximate  # these need SciPy, which is slow to import
    from countlab.fits.estimated import Estimated

    return approximate(Estimated.from_tree(tree, model))
