"""A stored fit of any estimator, as draws."""

from typing import TYPE_CHECKING

from countlab.fits.fitted import Fitted
from countlab.fits.posterior import Posterior
from countlab.fits.trees import in_fitted_order
from countlab.models.interface import Model

if TYPE_CHECKING:
    import xarray as xr


def draws_of(tree: "xr.DataTree", model: Model | None = None) -> Fitted:
    """Read a saved fit as draws. A tree that is not one fit's raises KeyError."""
    tree = in_fitted_order(tree)
    if "estimator" not in tree.attrs:
        return Posterior.from_tree(tree, model)
    from countlab.fits.approximation import approximate  # these need SciPy, which is slow to import
    from countlab.fits.estimated import Estimated

    return approximate(Estimated.from_tree(tree, model))
