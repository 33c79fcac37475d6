"""Compute the chunked Gelman-Rubin statistic, and each chunk's spectral effective size as R's coda does."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from countlab.data import Floats
from countlab.diagnostics.chains import as_draws, blocks, cut, defined
from countlab.diagnostics.moments import centre, lagged_sum, scale_reduction
from countlab.errors import InputError
from countlab.kernels.jit import entry, kernel


@dataclass(frozen=True, eq=False)
class GelmanRubin:
    """`rhat` and `n_eff` have the shape of one draw, and `n_eff` is the sum of `n_eff_chunks`.

    The first axis of `n_eff_chunks` lists every chain's first chunk, then every second one, and so on.
    """

    rhat: Floats
    n_eff: Floats
    n_eff_chunks: Floats


def gelman_rubin(draws: ArrayLike, chunks: int = 2, as_printed: bool = False) -> GelmanRubin:
    """Cut each chain of `draws` (chain, draw, ...) into chunks, and compare the chunks.

    A labelled array may have `chain` and `draw` anywhere among its dimensions.
    `as_printed` repeats the error of Graham's `GRchunk`, which takes means and variances from the
    whole chains and so cannot see a drift. A constant or non-finite chain gives NaN.
    """
    if isinstance(chunks, bool) or not isinstance(chunks, Integral) or chunks < 1:
        raise InputError(f"chunks must be a whole number of at least 1, not {chunks!r}.")
    array = as_draws(draws)
    shape = array.shape[2:]
    pieces = chunks * len(array)
    rhat = np.full(array[0, 0].size, np.nan)
    sizes = np.full((len(rhat), pieces), np.nan)
    for where, block in blocks(array):
        usable = defined(block, chunks)
        if not usable.any():
            continue
        rhat[where][usable], sizes[where][usable] = chunk_statistics(cut(block[usable], chunks))
        if as_printed:
            rhat[where][usable], _ = chunk_statistics(block[usable], array.shape[1] // chunks)
    by_chunk = sizes.T.reshape(pieces, *shape)
    return GelmanRubin(rhat.reshape(shape)[()], by_chunk.sum(axis=0), by_chunk)


def chunk_statistics(chunked: Floats, length: int | None = None) -> tuple[Floats, Floats]:
    """Return each scalar's R-hat, and the effective sizes (scalar, chunk).

    `chunked` is (scalar, chunk, draw), and is overwritten. `length` replaces the chunks' length in R-hat.
    """
    draws = chunked.shape[2]
    rhat, sizes = np.empty(len(chunked)), np.empty(chunked.shape[:2])
    largest_order = min(draws - 1, int(10 * np.log10(draws)))
    _fill_statistics(chunked, int(length or draws), np.empty((3, largest_order + 1)), rhat, sizes)
    return rhat, sizes


@entry
def _fill_statistics(chunked: Floats, length: int, work: Floats, rhat: Floats, sizes: Floats) -> None:
    covariances, coefs, previous = work[0], work[1], work[2]
    for s in range(len(chunked)):
        chunks = chunked[s]
        rhat[s] = scale_reduction(chunks, centre(chunks), length)
        for c in range(len(chunks)):
            sizes[s, c] = _spectral_size(chunks[c], covariances, coefs, previous)


@kernel
def _spectral_size(series: Floats, covariances: Floats, coefs: Floats, previous: Floats) -> float:
    """Return a centred series' effective size, from its spectral density at zero.

    The density is that of the best autoregression by AIC. Levinson's recursion fits those of every order.
    """
    length = len(series)
    if _is_straight(series):
        return 0.0
    for lag in range(len(covariances)):
        covariances[lag] = lagged_sum(series, lag) / length
    innovation_variance = best_variance = best_score = covariances[0]
    at_one = best_at_one = penalty = 1.0  # The AR polynomial at 1 is one less the sum of the coefficients.
    best_order = 0
    penalty_growth = np.exp(2 / length)
    for order in range(1, len(covariances)):
        partial = covariances[order]
        for k in range(1, order):
            partial -= coefs[k] * covariances[order - k]
            previous[k] = coefs[k]
        partial /= innovation_variance
        for k in range(1, order):
            coefs[k] -= partial * previous[order - k]
        coefs[order] = partial
        innovation_variance *= 1 - partial * partial
        at_one *= 1 - partial
        penalty *= penalty_growth
        if innovation_variance * penalty < best_score:
            best_score = innovation_variance * penalty
            best_variance = innovation_variance
            best_at_one = at_one
            best_order = order
    spectrum = best_variance * length / (length - best_order - 1) / (best_at_one * best_at_one)
    return length * covariances[0] * length / (length - 1) / spectrum


@kernel
def _is_straight(series: Floats) -> bool:
    """Return whether a chunk lies on a line, in which case coda gives it an effective size of 0."""
    change = series[1] - series[0]
    for k in range(2, len(series)):  # noqa: SIM110 (numba cannot compile a generator here)
        if abs(series[k] - series[k - 1] - change) > 1e-10 * abs(change):
            return False
    return True
