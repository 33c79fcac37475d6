"""Under a Gaussian copula, each count is the quantile of its own distribution at Phi(z), for a column z."""

from collections.abc import Collection

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats, Ints, Values
from countlab.errors import InputError, suggest
from countlab.formula.columns import ModelFrame, numbers_or_codes
from countlab.models.interface import Model
from countlab.models.mixed.family import family_of
from countlab.study.sources.columns import ColumnPlan

_SD_TOLERANCE = 0.005  # This lets 0.87 stand for the root of 0.75.
_LARGEST_SUMMED, _LARGEST_SUMMED_SINGLY = 2**17, 2**11
_AT_ONCE = 2**18
_MOST_RANKED, _FEWEST_RANKED, _RANKED_ROWS = 1000, 50, 2 * 10**7


def check_copula(plan: ColumnPlan, name: str, read: Collection[str]) -> None:
    """Refuse a column that is not standard normal in every row, given the columns that the model has `read`.

    Such a column is a weighted sum of normal scores, so setting each score to 1 in turn gives the weights.
    """
    known = [*plan.cells, *plan.settings.drawn]
    if name not in known:
        raise InputError(f"design.copula: there is no column '{name}'. {suggest(name, known)}".strip())
    held = plan.upstream([*read, *(plan.sizes.reads if plan.sizes else ())])
    behind = plan.upstream([name]) & plan.random.keys()
    noise = [
        each
        for each, covariate in plan.random.items()
        if each in behind - held and covariate.distribution == "normal" and not covariate.once
    ]

    def columns_at(point: Floats) -> ModelFrame:
        rng, fixed = np.random.default_rng(0), dict(zip(noise, point, strict=True))

        def scores(each: str, size: int) -> Floats:
            return np.full(size, fixed[each]) if each in fixed else rng.standard_normal(size)

        return ModelFrame(plan.draw(rng, whole=True, scores=scores))

    fault = f"design.copula: '{name}' must be standard normal in every row, but"
    point = np.linspace(-1.3, 1.9, len(noise))
    probes = [columns_at(each) for each in (0 * point, point, *np.eye(len(noise)))]
    if probes[0].is_text(name):
        raise InputError(f"{fault} it holds labels.")
    # design.correlation can tie a score to a column that the model reads.
    before, after = ({key: numbers_or_codes(each) for key, each in p.columns.items()} for p in probes[:2])
    tied = {each for each in held & plan.random.keys() if not np.array_equal(before[each], after[each])}
    if not tied:
        mean, at_point, *at_ones = (probe.numbers(name) for probe in probes)
        weights = np.reshape(at_ones, (len(noise), len(mean))) - mean
        sds = np.sqrt((weights**2).sum(axis=0))
        misses = np.maximum(np.abs(mean), np.abs(sds - 1))
        is_sum = np.allclose(at_point, mean + point @ weights)
        if is_sum and misses.max() < _SD_TOLERANCE:
            return
    if tied := tied or held & behind:
        raise InputError(
            f"{fault} it depends on '{min(tied)}', which also bears on the rows' distributions or number. "
            "Give the copula normal columns of its own."
        )
    if not (is_sum and noise) or behind - set(noise):
        raise InputError(f"{fault} it is no weighted sum of normal columns that each replicate draws afresh.")
    raise InputError(
        f"{fault} it has a mean of {mean[misses.argmax()]:.3g} and an sd of {sds[misses.argmax()]:.3g}. "
        "Write it like sqrt(0.25) * shared + sqrt(0.75) * own, whose squared weights add up to 1."
    )


def through_copula(
    model: Model, data: CountData, values: Values, scores: Floats, rng: Generator
) -> CountData:
    """Return a data set with each count replaced by the quantile of its distribution at its row's score."""
    from scipy.special import ndtr  # SciPy is slow to import.

    shares = ndtr(scores).clip(1e-300, 1 - 1e-9)
    y = _by_summing(model, data, values, shares)
    return CountData(_by_ranking(model, data, values, shares, rng) if y is None else y, data.design)


def _by_summing(model: Model, data: CountData, values: Values, shares: Floats) -> Ints | None:
    """Return the quantiles from the sums of the probabilities, or None if those cannot give them.

    A formula model gives many counts' probabilities at once, for only the rows that still need them. Any
    other likelihood may lack its constants, so it is summed to the end, and must come to 1.
    """
    design, family, log_likelihood = data.design, family_of(model), model.log_likelihood
    largest = _LARGEST_SUMMED if family else _LARGEST_SUMMED_SINGLY
    # A likelihood integrates out the effects of single rows, which the counts must follow.
    has_row_effects = any("obs" in each.dims for each in model.parameters)
    if log_likelihood is None or has_row_effects or data.y.max() > largest / 2:
        return None
    y, total, waiting = np.zeros(design.rows, np.int64), np.zeros(design.rows), np.arange(design.rows)
    start = 0
    while len(waiting):
        if start > largest:
            return None
        size = max(1, min(max(4, start), _AT_ONCE // len(waiting)))
        counts = np.arange(start, start + size)[:, None]
        with np.errstate(all="ignore"):
            if family:
                logs = log_likelihood(values, CountData(counts, design.take(waiting) if start else design))
            else:
                each_count = (CountData(np.repeat(count, design.rows), design) for count in counts)
                logs = np.array([log_likelihood(values, each) for each in each_count])[:, waiting]
            sums = total[waiting] + np.cumsum(np.where(counts < model.min_count, 0, np.exp(logs)), axis=0)
        if not (sums < 1 + 1e-4).all():
            return None
        y[waiting] += (sums < shares[waiting]).sum(axis=0)
        total[waiting] = sums[-1]
        waiting = waiting[sums[-1] < (shares[waiting] if family else np.maximum(shares[waiting], 1 - 1e-5))]
        start += size
    return y


def _by_ranking(model: Model, data: CountData, values: Values, shares: Floats, rng: Generator) -> Ints:
    """Return the quantiles of many counts that are drawn for each row.

    A uniform share picks any of them with equal chance, so the row's distribution is exactly the model's.
    """
    rows = data.design.rows
    count = int(np.clip(_RANKED_ROWS // rows, _FEWEST_RANKED, _MOST_RANKED))
    drawn = np.sort([model.draw_counts(values, data.design, rng) for _ in range(count)], axis=0)
    return drawn[(shares * count).astype(int), np.arange(rows)]
