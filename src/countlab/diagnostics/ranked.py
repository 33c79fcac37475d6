"""Rank-normalised R-hat and bulk and tail ESS (Vehtari, Gelman, Simpson, Carpenter and Burkner 2021)."""

from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from countlab.data import Floats, Ints
from countlab.diagnostics.moments import autocovariance, centre, scale_reduction
from countlab.kernels.jit import entry, kernel

TAILS = (0.05, 0.95)


class _Work(NamedTuple):
    """Scratch space for one scalar. Positions are unsigned, which spares a test for negative ones."""

    chunks: Floats
    flat: Floats  # a view of `chunks`
    ordered: Floats
    distances: Floats  # from the median, in order
    by_distance: Ints


def rank_statistics(halves: Floats, order: Ints, median: Floats, tails: Floats) -> Floats:
    """R-hat, bulk ESS and tail ESS (3, scalar) of split chains (scalar, chunk, draw).

    `order` sorts each scalar's flattened draws, and `tails` (scalar, 2) holds its quantiles at `TAILS`.
    """
    size, found, chunks = order.shape[1], np.empty((3, len(halves))), np.empty(halves.shape[1:])
    work = _Work(chunks, chunks.ravel(), np.empty(size), np.empty(size), np.empty(size, np.uint64))
    _fill(halves.reshape(-1, size), order.view(np.uint64), median, tails, _normal_scores(size), work, found)
    return found


@lru_cache(maxsize=4)
def _normal_scores(size: int) -> Floats:
    """The score of each rank 1, 1.5, 2...: tied draws share their mean rank."""
    shares = (np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)
    return np.fromiter(map(NormalDist().inv_cdf, shares.tolist()), float)


@entry
def _fill(
    draws: Floats, order: Ints, median: Floats, tails: Floats, scores: Floats, work: _Work, found: Floats
) -> None:
    chunks, flat, length = work.chunks, work.flat, work.chunks.shape[1]
    for s in range(len(draws)):
        values = draws[s]
        for k in range(len(values)):
            work.ordered[k] = values[order[s, k]]
        _score(work.ordered, order[s], scores, flat)
        between = centre(chunks)
        bulk_rhat = scale_reduction(chunks, between, length)
        found[1, s] = _effective_size(chunks, between)

        _fold(work.ordered, order[s], median[s], work.distances, work.by_distance)
        _score(work.distances, work.by_distance, scores, flat)
        folded_rhat = scale_reduction(chunks, centre(chunks), length)
        found[0, s] = folded_rhat if folded_rhat > bulk_rhat else bulk_rhat

        found[2, s] = np.inf
        for side in range(tails.shape[1]):
            quantile = tails[s, side]
            for k in range(len(values)):
                flat[k] = 1.0 if values[k] <= quantile else 0.0
            size = _effective_size(chunks, centre(chunks))
            if size < found[2, s]:
                found[2, s] = size


@kernel
def _score(ordered: Floats, order: Ints, scores: Floats, scored: Floats) -> None:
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
    """Distances from the median and their order, merged from both ends to spare a second sort."""
    low = 0
    for k in range(len(order) - 1, -1, -1):
        below, above = abs(ordered[np.uint64(low)] - median), abs(ordered[np.uint64(low + k)] - median)
        from_low = int(below > above)
        distances[k] = max(below, above)
        by_distance[k] = order[np.uint64(low + k - k * from_low)]
        low += from_low


@kernel
def _effective_size(centred: Floats, between: float) -> float:
    """Geyer's initial monotone sequence. Lags are computed as needed, which for most chains is a few."""
    length = centred.shape[1]
    variance = autocovariance(centred, 0)
    pooled = variance + between
    if pooled == 0:  # a discrete scalar whose extreme value fills a tail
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
    time = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0.0)
    shortest = np.log(10.0) / np.log(centred.size)
    return centred.size / (time if time > shortest else shortest)
