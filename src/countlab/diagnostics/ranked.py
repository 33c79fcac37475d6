"""Compute the rank-normalised R-hat and the bulk and tail ESS.

They follow Vehtari, Gelman, Simpson, Carpenter and Burkner (2021).
"""

from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from countlab.data import Floats, Ints
from countlab.diagnostics.moments import autocovariance, centre, scale_reduction
from countlab.kernels.jit import entry, kernel

TAILS = (0.05, 0.95)


class RankStatistics(NamedTuple):
    """Each field has one value a scalar."""

    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats


class _Work(NamedTuple):
    """This is the workspace for one scalar. Positions are unsigned, which spares a test for negative ones."""

    chunks: Floats
    flat: Floats  # This is a view of `chunks`.
    ordered: Floats
    distances: Floats  # These are the sorted distances from the median.
    by_distance: Ints


def rank_statistics(halves: Floats, order: Ints, median: Floats, tails: Floats) -> RankStatistics:
    """Return the R-hat, bulk ESS and tail ESS of split chains (scalar, chunk, draw).

    `order` sorts each scalar's flattened draws, and `tails` (scalar, 2) holds its quantiles at `TAILS`.
    """
    size = order.shape[1]
    found = RankStatistics(*np.empty((3, len(halves))))
    chunks = np.empty(halves.shape[1:])
    work = _Work(chunks, chunks.ravel(), np.empty(size), np.empty(size), np.empty(size, np.uint64))
    _fill_statistics(
        halves.reshape(-1, size), order.view(np.uint64), median, tails, _normal_scores(size), work, found
    )
    return found


@lru_cache(maxsize=4)
def _normal_scores(size: int) -> Floats:
    """Return the normal scores of the ranks 1, 1.5, 2 and so on. Tied draws share their mean rank."""
    shares = (np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)
    return np.fromiter(map(NormalDist().inv_cdf, shares.tolist()), float)


@entry
def _fill_statistics(
    draws: Floats,
    order: Ints,
    median: Floats,
    tails: Floats,
    scores: Floats,
    work: _Work,
    found: RankStatistics,
) -> None:
    chunks, flat, length = work.chunks, work.flat, work.chunks.shape[1]
    for s in range(len(draws)):
        values = draws[s]
        for k in range(len(values)):
            work.ordered[k] = values[order[s, k]]
        _rank_normalise(work.ordered, order[s], scores, flat)
        between = centre(chunks)
        bulk_rhat = scale_reduction(chunks, between, length)
        found.ess_bulk[s] = _effective_size(chunks, between)

        _fold(work.ordered, order[s], median[s], work.distances, work.by_distance)
        _rank_normalise(work.distances, work.by_distance, scores, flat)
        folded_rhat = scale_reduction(chunks, centre(chunks), length)
        found.rhat[s] = folded_rhat if folded_rhat > bulk_rhat else bulk_rhat

        found.ess_tail[s] = np.inf
        for side in range(tails.shape[1]):
            quantile = tails[s, side]
            for k in range(len(values)):
                flat[k] = 1.0 if values[k] <= quantile else 0.0
            size = _effective_size(chunks, centre(chunks))
            if size < found.ess_tail[s]:
                found.ess_tail[s] = size


@kernel
def _rank_normalise(ordered: Floats, order: Ints, scores: Floats, scored: Floats) -> None:
    """Fill `scored` with each draw's normal score, given the sorted draws and their positions."""
    first = 0
    for last in range(len(order)):
        if last + 1 == len(order) or ordered[last + 1] != ordered[last]:
            score = scores[np.uint64(first + last)]
            scored[order[last]] = score
            while first < last:
                scored[order[first]] = score
                first += 1
            first = last + 1


@kernel
def _fold(ordered: Floats, order: Ints, median: float, distances: Floats, by_distance: Ints) -> None:
    """Fill the sorted distances from the median and their order. Merging from both ends spares a sort."""
    low = 0
    for k in range(len(order) - 1, -1, -1):
        below, above = abs(ordered[np.uint64(low)] - median), abs(ordered[np.uint64(low + k)] - median)
        from_low = int(below > above)
        distances[k] = max(below, above)
        by_distance[k] = order[np.uint64(low + k - k * from_low)]
        low += from_low


@kernel
def _effective_size(centred: Floats, between: float) -> float:
    """Return the ESS by Geyer's initial monotone sequence, computing only the lags that it needs."""
    length = centred.shape[1]
    variance = autocovariance(centred, 0)
    pooled = variance + between
    if pooled == 0:  # The extreme value of a discrete scalar can fill a tail.
        return float(centred.size)
    floor = 1 - variance * length / (length - 1) / pooled
    even = 1.0
    pair = even + floor + autocovariance(centred, 1) / pooled
    total, smallest, lag = 0.0, np.inf, 0
    while lag < length - 4 and pair > 0:
        if pair < smallest:
            smallest = pair
        total += smallest
        lag += 2
        even = floor + autocovariance(centred, lag) / pooled
        pair = even + floor + autocovariance(centred, lag + 1) / pooled
    autocorrelation_time = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
    shortest = np.log(10.0) / np.log(centred.size)
    return centred.size / (autocorrelation_time if autocorrelation_time > shortest else shortest)
