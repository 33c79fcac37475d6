"""What has no true value is described by its mean, its sd and its median."""

import numpy as np

from countlab.data import Floats
from countlab.measures.monte_carlo import Measure, jackknife_error, mean_of, moments, variance
from countlab.measures.performance import median_of


def describe(values: Floats) -> list[Measure]:
    """Return the measures of a statistic, over the fits in which it is finite."""
    values = values[np.isfinite(values), None]
    count = len(values)
    if not count:
        return []
    is_share = np.isin(values, (0, 1)).all()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        bessel, (first, second) = np.divide(count, count - 1), moments(values)
        error = jackknife_error(lambda *means: np.sqrt(bessel * variance(*means)), first, second)
        return [
            mean_of("mean", values, ddof=0 if is_share else 1),
            Measure("sd", float(np.sqrt(bessel * second.mean())), error, count),
            median_of(values)._replace(measure="median", estimate=float(np.median(values))),
        ]
