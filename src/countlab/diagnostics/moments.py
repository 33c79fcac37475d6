"""These kernels compute the moments of one scalar's chunks, which are an array of (chunk, draw)."""

import numpy as np

from countlab.data import Floats
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import add_in_any_order


@inlined
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in range(len(left)):
        total = add_in_any_order(total, left[k] * right[k])
    return total


@kernel
def lagged_sum(series: Floats, lag: int) -> float:
    """Return the sum of the products of draws that lie `lag` apart."""
    return _dot(series[lag:], series)


@kernel
def centre(chunks: Floats) -> float:
    """Subtract each chunk's mean in place, and return the variance of the means."""
    count, length = chunks.shape
    grand_mean, squares = 0.0, 0.0
    for c in range(count):
        series = chunks[c]
        total = 0.0
        for k in range(length):
            total = add_in_any_order(total, series[k])
        mean = total / length
        for k in range(length):
            series[k] -= mean
        change = mean - grand_mean
        grand_mean += change / (c + 1)
        squares += change * (mean - grand_mean)
    return squares / (count - 1) if count > 1 else np.nan


@kernel
def autocovariance(centred: Floats, lag: int) -> float:
    """Return the autocovariance at this lag, averaged over the chunks."""
    total = 0.0
    for c in range(len(centred)):
        total += lagged_sum(centred[c], lag)
    return total / centred.size


@kernel
def scale_reduction(centred: Floats, between: float, length: int) -> float:
    """Return Gelman and Rubin's R-hat, given the centred chunks and the variance of their means."""
    within = autocovariance(centred, 0) * centred.shape[1] / (centred.shape[1] - 1)
    return np.sqrt((length - 1) / length + between / within)
