"""The Fisher information of the precision sets the scale of the collapsed move's trajectories."""

import numpy as np

from countlab.data import Floats
from countlab.models.varying.gaussian import Gaussian

# Past these mean squared shares, Gibbs steps alone give more effective draws a second.
# The keys count the nestings. Under a second nesting, the lower one sets the pace.
_GIBBS_IS_ENOUGH = {1: 0.5, 2: 0.05}
_BREAK_EVEN = 3.0  # This is divided by the squared number of coefficients, since the move's cost grows.
_MOST_COEFFICIENTS = 30  # The information has the fourth power of this many entries.
_LEAST_EIGENVALUE = 1e-14  # In a correlation matrix, anything less is rounding error.


def data_shares(gaussian: Gaussian, cholesky: Floats) -> Floats:
    """Return each group's matrix of how far its own data, and not the population, fix its coefficients."""
    return np.eye(len(cholesky)) - cholesky.T @ gaussian.conditionals[-1].covariance @ cholesky


def worth_collapsing(shares: Floats, nestings: int) -> bool:
    """Return whether the collapsed move would gain more than it costs."""
    size = shares.shape[-1]
    weakest = np.linalg.eigvalsh((shares @ shares).mean(axis=0))[0]
    return weakest <= min(_GIBBS_IS_ENOUGH[nestings], _BREAK_EVEN / size**2) and size <= _MOST_COEFFICIENTS


def momentum_shape(shares: Floats, cholesky: Floats, prior_dof: float) -> Floats:
    """Return a factor of the inverse information, in the coordinates of `Collapsed.position`."""
    size = len(cholesky)
    rows, columns = np.tril_indices(size)
    changes = np.zeros((len(rows), size, size))
    changes[range(len(rows)), rows, columns] = np.where(rows == columns, cholesky[rows, columns], 1)
    relative = np.linalg.inv(cholesky) @ changes
    relative = (relative + relative.mT).reshape(len(rows), -1)

    flat = shares.reshape(len(shares), -1)
    pairs = (flat.T @ flat).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
    information = relative @ (pairs + prior_dof * np.eye(size**2)) @ relative.T / 2
    scale = np.diag(information) ** -0.5
    values, axes = np.linalg.eigh(scale[:, None] * information * scale)
    return scale[:, None] * axes / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
