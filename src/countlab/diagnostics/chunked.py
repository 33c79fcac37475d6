"""The chunked Gelman-Rubin statistic, and the spectral effective size of R's coda for each chunk."""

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

    `as_printed` repeats the error of Graham's `GRchunk`, which takes means and variances from the
    whole chains and so cannot see a drift. A constant or non-finite chain gives NaN.
    """
    if isinstance(chunks, bool) or not isinstance(chunks, Integral) or chunks < 1:
        raise InputError(f"chunks must be a whole number of at least 1, not {chunks!r}.")
    array = as_draws(draws)
    shape, pieces = array.shape[2:], chunks * len(array)
    rhat = np.full(array[0, 0].size, np.nan)
    sizes = np.full((len(rhat), pieces), np.nan)
    for where, block in blocks(array):
        usable = defined(block, chunks)
        if usable.any():
            rhat[where][usable], sizes[where][usable] = chunk_statistics(cut(block[usable], chunks))
        if usable.any() and as_printed:
            rhat[where][usable] = chunk_statistics(block[usable], array.shape[1] // chunks)[0]
    by_chunk = sizes.T.reshape(pieces, *shape)
    return GelmanRubin(rhat.reshape(shape)[()], by_chunk.sum(axis=0), by_chunk)


def chunk_statistics(chunked: Floats, length: int | None = None) -> tuple[Floats, Floats]:
    """R-hat (scalar) and effective sizes (scalar, chunk) of (scalar, chunk, draw), which is overwritten."""
    draws = chunked.shape[2]
    rhat, sizes = np.empty(len(chunked)), np.empty(chunked.shape[:2])
    largest_order = min(draws - 1, int(10 * np.log10(draws)))
    _fill(chunked, int(length or draws), np.empty((3, largest_order + 1)), rhat, sizes)
    return rhat, sizes


@entry
def _fill(chunked: Floats, length: int, work: Floats, rhat: Floats, sizes: Floats) -> None:
    for s in range(len(chunked)):
        chunks = chunked[s]
        rhat[s] = scale_reduction(chunks, centre(chunks), length)
        for c in range(len(chunks)):
            sizes[s, c] = _spectral_size(chunks[c], work[0], work[1], work[2])


@kernel
def _spectral_size(series: Floats, covariances: Floats, coefs: Floats, previous: Floats) -> float:
    """Fit autoregressions by Levinson's recursion, and take the spectrum at zero of the best by AIC."""
    length = len(series)
    if _is_straight(series):
        return 0.0
    for lag in range(len(covariances)):
        covariances[lag] = lagged_sum(series, lag) / length
    noise = best_noise = best_score = covariances[0]
    gain = best_gain = penalty = 1.0  # gain is one less the sum of the coefficients
    best_order = 0
    penalty_growth = np.exp(2 / length)
    for order in range(1, len(covariances)):
        partial = covariances[order]
        for k in range(1, order):
            partial -= coefs[k] * covariances[order - k]
            previous[k] = coefs[k]
        partial /= noise
        for k in range(1, order):
            coefs[k] -= partial * previous[order - k]
        coefs[order] = partial
        noise *= 1 - partial * partial
        gain *= 1 - partial
        penalty *= penalty_growth
        if noise * penalty < best_score:
            best_score, best_noise, best_gain, best_order = noise * penalty, noise, gain, order
    spectrum = best_noise * length / (length - best_order - 1) / (best_gain * best_gain)
    return length * covariances[0] * length / (length - 1) / spectrum


@kernel
def _is_straight(series: Floats) -> bool:
    """coda gives an effective size of 0 to a chunk that lies on a line."""
    change = series[1] - series[0]
    for k in range(2, len(series)):  # noqa: SIM110 (numba cannot compile a generator here)
        if abs(series[k] - series[k - 1] - change) > 1e-10 * abs(change):
            return False
    return True
