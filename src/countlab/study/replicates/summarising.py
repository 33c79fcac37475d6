"""These functions summarise one fit's estimates or draws, and decide whether it has converged."""

from collections.abc import Mapping

import numpy as np

from countlab.data import Floats
from countlab.diagnostics import gelman_rubin, summarise, unconverged
from countlab.diagnostics.convergence import mix_poorly
from countlab.estimators.points import Points
from countlab.fits.labels import parameter_of
from countlab.models.interface import Parameter
from countlab.models.structure import DeclaredParameter, may_be_constant
from countlab.study.manifest import HALVES
from countlab.study.storage.summaries import Record


def summarise_points(record: Record) -> None:
    """Fill in the status and statistics of a fit that gave point estimates."""
    record.reason = record.outcome.problem
    record.status = "unconverged" if record.reason else "ok"
    if record.estimates:
        stacks = [stack.reshape(len(stack), -1) for stack in record.estimates.values()]
        points = Points.of_stack(np.concatenate(stacks, axis=1))
        record.statistics = {
            "mean": points.estimate,
            "sd": points.se,
            "lower": points.lower,
            "upper": points.upper,
            "p_value": points.p_value,
        }


def summarise_in_chunks(draws: Floats, intervals: list[float], chunks: int) -> dict[str, Floats]:
    """Summarise (chain, draw, scalar) draws, with each chain cut into so many chunks for Gelman and Rubin."""
    statistics = summarise(draws, intervals)
    if chunks != HALVES:
        chunked = gelman_rubin(draws, chunks)
        statistics |= {"rhat_chunked": chunked.rhat, "n_eff": chunked.n_eff}
    return statistics


def summarise_draws(
    record: Record, intervals: list[float], parameters: Mapping[str, Parameter], chunks: int = HALVES
) -> None:
    """Fill in the status and statistics of a fit that gave draws.

    Only the `parameters` decide whether the chains have converged, and not the estimands.
    """
    arrays = [draws.reshape(*draws.shape[:2], -1) for draws in record.estimates.values()]
    draws = np.concatenate(arrays, axis=-1)
    record.statistics = summarise_in_chunks(draws, intervals, chunks)
    problems = []
    if count := record.outcome.divergences:
        problems.append(f"{count:,} of its {draws.shape[0] * draws.shape[1]:,} draws diverged.")
    failing = unconverged(record.statistics) & ~np.isnan(record.statistics["mean"])
    if failing.any():
        owners = np.repeat(list(record.estimates), [array.shape[-1] for array in arrays])
        failing &= np.isin(owners, list(parameters))
        latent = failing & np.isin(owners, _indicators(record, parameters))
        failing[latent] = mix_poorly(draws[..., latent], record.statistics["ess_bulk"][latent])
        if failing.any():
            problems.append(_poor_mixing(owners[failing], record.statistics, failing))
    record.reason = " ".join(problems)
    record.status = "unconverged" if problems else "ok"


def _indicators(record: Record, parameters: Mapping[str, Parameter]) -> list[str]:
    """Return the names of the latent variables that can only be 0 or 1, such as whether a site is occupied.

    A continuous parameter may be stuck at 0 or 1 too. So an indicator must belong to units, or take both
    values, and it cannot be a coefficient or have any other true value.
    """
    by_parameter: dict[str, list[str]] = {}
    for name in parameters:  # A function may return the entries of a vector one by one.
        by_parameter.setdefault(parameter_of(name), []).append(name)
    found = []
    for names in by_parameter.values():
        declared = [parameters[name] for name in names]
        if all(map(may_be_constant, declared)):
            found += names
            continue
        if any(isinstance(each, DeclaredParameter) or "coef" in each.dims for each in declared):
            continue
        draws = np.concatenate([record.estimates[name] for name in names], axis=None)
        values = np.concatenate([draws, *(record.truth.get(name, ()) for name in names)], axis=None)
        is_binary = ((values == 0) | (values == 1) | np.isnan(values)).all()
        takes_both = (draws == 0).any() and (draws == 1).any()
        if is_binary and (takes_both or declared[0].level != "population"):
            found += names
    return found


def _poor_mixing(owners: np.ndarray, statistics: dict[str, Floats], failing: np.ndarray) -> str:
    """Say which parameters have not converged, and by how much."""
    rhat, bulk, tail = (statistics[name][failing] for name in ("rhat_rank", "ess_bulk", "ess_tail"))
    names = ", ".join(dict.fromkeys(owners))
    if np.isnan(bulk).any():
        return f"A chain of {names} is constant, or has too few draws."
    return (
        f"Poor mixing of {names}: R-hat up to {rhat.max():.2f}, "
        f"bulk ESS down to {bulk.min():.0f}, tail ESS down to {tail.min():.0f}."
    )
