"""Find where the true values fall among one fit's draws."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Ints, Values
from countlab.diagnostics import summarise
from countlab.fits.labels import scalar_names
from countlab.measures.quantities import terms_of_effects
from countlab.models.interface import Model, Parameter

LOG_LIKELIHOOD = "log_likelihood"
MOST_DRAWS = 100
# A low ESS is measured too high, and highest where the chains happen to lie close. So one draw is kept
# for several effective ones, and the same number from each chain: a chain's last draw is always safe.
_ESS_PER_DRAW = 5
_RELIABLE_ESS = 25
_ENOUGH_DRAWS = 8
_RERUN_FACTORS = (4, 16)
_LIKELIHOOD_DRAWS = 200

Posterior = Mapping[str, Floats]


class Rank(NamedTuple):
    """A true value's `position` among its draws is (rank + u) / (draws + 1), for a uniform u.

    For a right sampler it is uniform on (0, 1) however many draws there are, so each fit can be
    thinned by its own ESS: few draws cost power, and raise no false alarm.
    """

    position: float
    draws: int


class _Scalar(NamedTuple):
    """A scalar to be ranked has a true value, and draws by (chain, draw)."""

    label: str
    truth: float
    draws: Floats


def rank_fit(
    model: Model,
    data: CountData,
    true_values: Values,
    posterior: Posterior,
    rng: Generator,
    rerun: Callable[[int], Posterior] | None = None,
) -> dict[str, Rank]:
    """Rank the population-level scalars, estimands, the first and last units, and the log likelihood.

    `rerun(factor)` fits again with that many times the thinning and warm-up. It is called where the
    chains hold too few independent draws, and the longer run would have more.
    """
    ranks = _rank_all(model, data, true_values, posterior, rng)
    for factor in _RERUN_FACTORS:
        kept = min((draws.shape[0] * draws.shape[1] for draws in posterior.values()), default=0)
        wanted = min(_ENOUGH_DRAWS, kept // _RELIABLE_ESS)
        if rerun is None or all(rank.draws >= wanted for rank in ranks.values()):
            break
        ranks = _rank_all(model, data, true_values, rerun(factor), rng)
    return ranks


def _rank_all(
    model: Model, data: CountData, true_values: Values, posterior: Posterior, rng: Generator
) -> dict[str, Rank]:
    scalars = _scalars(model, data.design, true_values, posterior)
    quantities = [each for each in scalars if not np.isnan(each.draws).all()]
    ranks = _rank(quantities, rng)
    with suppress(KeyError):  # a method need not estimate every parameter
        ranks |= _rank(list(_log_likelihood(model, data, true_values, posterior)), rng)
    return ranks


def _rank(quantities: list[_Scalar], rng: Generator) -> dict[str, Rank]:
    """Rank each true value among its draws, which are thinned until they are nearly independent."""
    if not quantities:
        return {}
    summary = summarise(np.stack([each.draws for each in quantities], axis=-1))
    measured = np.minimum(summary["ess_bulk"], summary["ess_tail"])
    effective_sizes = np.where(measured >= _RELIABLE_ESS, measured, 0)
    ranks = {}
    for (label, truth, draws), size in zip(quantities, effective_sizes, strict=True):
        fixed = (draws == truth).all()  # The data fix it, so no longer run would move it.
        count = min(MOST_DRAWS, draws.size, np.inf if fixed else size / _ESS_PER_DRAW)
        kept = draws[:, _thinned_steps(draws.shape[1], max(1, int(count / len(draws))))]
        below = (kept < truth).sum()
        tied = (kept == truth).sum()
        ranks[label] = Rank(float((below + rng.random() * (tied + 1)) / (kept.size + 1)), kept.size)
    return ranks


def _thinned_steps(length: int, count: int) -> Ints:
    """Return evenly spaced steps of a chain. They end on the last, which is furthest from the start."""
    return np.arange(1, count + 1) * length // count - 1


def _scalars(model: Model, design: Design, true_values: Values, posterior: Posterior) -> Iterator[_Scalar]:
    """Yield the scalars to rank, of each parameter or estimand that has both a truth and draws."""
    parameters = {parameter.name: parameter for parameter in model.parameters}
    for name, truth in true_values.items():
        if name not in posterior:
            continue
        parameter = parameters.get(name, Parameter(name))
        labels = scalar_names(name, parameter.dims, design.coords)
        draws = posterior[name].reshape(*posterior[name].shape[:2], -1)
        for k in np.flatnonzero(_entries_to_rank(parameter, design)):
            yield _Scalar(labels[k], np.ravel(truth)[k], draws[..., k])


def _entries_to_rank(parameter: Parameter, design: Design) -> np.ndarray:
    """Return a mask of the entries to rank. Below the population level, it has the first and last units."""
    chosen = np.ones(parameter.shape(design), dtype=bool)
    if parameter.level != "population" and parameter.dims and parameter.dims[0] != "coef":
        chosen[1:-1] = False
        if terms := terms_of_effects(parameter, design):  # the first and last of every term
            edges = np.flatnonzero(np.array(terms[1:]) != np.array(terms[:-1]))
            chosen[edges] = chosen[edges + 1] = True
    return np.triu(chosen) if parameter.support == "covariance" else chosen


def _log_likelihood(
    model: Model, data: CountData, true_values: Values, posterior: Posterior
) -> Iterator[_Scalar]:
    """Yield the log likelihood as a scalar to rank, if the model and the draws give it.

    It depends on the data as well as the parameters, so it catches a sampler that ignores the data.
    """
    if model.log_likelihood is None or not posterior:
        return
    chains, length = next(iter(posterior.values())).shape[:2]
    steps = _thinned_steps(length, min(length, max(_LIKELIHOOD_DRAWS // chains, 20)))
    totals = np.empty((chains, len(steps)))
    with np.errstate(all="ignore"):
        for chain, k in np.ndindex(totals.shape):
            draw = {name: draws[chain, steps[k]] for name, draws in posterior.items()}
            if chain == k == 0 and any(np.isnan(value).any() for value in draw.values()):
                return
            totals[chain, k] = np.sum(model.log_likelihood(draw, data))
        at_truth = float(np.sum(model.log_likelihood(true_values, data)))
    # An impossible draw ranks lowest, but an infinity would leave the ESS undefined.
    yield _Scalar(LOG_LIKELIHOOD, at_truth, np.nan_to_num(totals, nan=-1e150, neginf=-1e150))
