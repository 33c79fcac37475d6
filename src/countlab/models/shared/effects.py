"""Simulate normal effects."""

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Values


def covariance_factor(covariance: Floats) -> Floats:
    """Return a matrix whose product with its transpose is the covariance, or one for each of several."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:  # A vague prior's draw can be singular to working precision.
        variances, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def draw_coefs(mean: Floats, covariance: Floats, units: int, rng: Generator) -> Floats:
    """Draw one normal vector a unit. The mean and covariance are either common or one a unit."""
    return (
        mean + (covariance_factor(covariance) @ rng.standard_normal((units, covariance.shape[-1], 1)))[..., 0]
    )


def keep_known(values: Values, name: str, drawn: Floats) -> Values:
    """Return the values with `name` set to `drawn` wherever it was absent or NaN."""
    known = values.get(name)
    return {**values, name: drawn if known is None else np.where(np.isnan(known), drawn, known)}
