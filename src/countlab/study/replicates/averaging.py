"""A method with a cluster and no group terms estimates population-averaged values, which are found here.

They maximise the method's expected log likelihood, with independent rows and every group effect integrated
out. So they are its fit to a table of every count that each row can have, weighted by its probability. For
Poisson and binomial regression and for least squares, each row's expected count will do.

Where covariates are drawn, the rows are those of many designs, so all replicates have the same truth.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from countlab.data import Categories, CountData, Design, Floats, Ints, Values
from countlab.errors import InputError
from countlab.estimators.options import GLMS
from countlab.estimators.registry import get_estimator
from countlab.fits.population import integrates_effects, population_counts, without_effects
from countlab.formula.columns import ModelFrame
from countlab.models.registry import is_ours
from countlab.study.replicates.methods.interface import MethodRunner

_BATCHES, _ROWS_A_BATCH, _DESIGNS_A_BATCH = 8, 500, 4
"""The first designs are split into batches, whose fits show the error that comes from drawing designs."""
_MOST_DESIGNS, _MOST_ROWS, _MOST_CELLS = 5000, 1_000_000, 2_000_000
_BLOCK, _NEGLIGIBLE = 16, 1e-10
_SAMPLE_SIZE = 1e5  # The table is weighted as a sample of this size, which sets the search's precision.


class _Precision(NamedTuple):
    """More designs are drawn until their error is as `wanted`, on the scale of the linear predictor."""

    wanted: float
    rounding: float


_OF_MEANS, _OF_DISTRIBUTIONS = _Precision(1e-4, 1e-7), _Precision(1e-3, 1e-4)


class Averaged(NamedTuple):
    """These are the true values of a method's own parameters, each within its margin of the exact one."""

    values: Values
    margins: Values


class _Table(NamedTuple):
    """This holds a method's data, with the distinct design `row` and the `probability` of each count."""

    data: CountData
    row: Ints
    probability: Floats


class AveragedTruth:
    """This finds one method's population-averaged values in one scenario, or NaN where there are none."""

    def __init__(self, runner: MethodRunner):
        assert runner.model
        self._runner, self._model = runner, runner.model
        self._source, self._true = runner.setting.source, runner.setting.true_model
        keeps_counts = not runner.recipe or runner.recipe.response in ("", self._source.layout.response)
        self._is_linear = bool(get_estimator(runner.method.analysis.estimator).own_model)
        self._needs_only_means = keeps_counts and (self._is_linear or self._model.name in GLMS)

    def at(self, values: Values) -> Averaged:
        """Return the truth that goes with these generating values."""
        if is_ours(self._runner.setting.scenario.model) and integrates_effects(self._true):
            with suppress(InputError), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return self._find(values)
        nothing = {p.name: np.full(p.shape(self._runner.layout), np.nan) for p in self._model.parameters}
        return Averaged(nothing, nothing)

    def key(self, values: Values) -> bytes:
        """Return all that the truth takes from the generating values, in a form that can be compared."""
        names = (each.name for each in self._true.parameters if each.level != "lower")
        return b"".join(np.asarray(values.get(name, 0), float).tobytes() for name in names)

    def _find(self, values: Values) -> Averaged:
        wanted, rounding = _OF_MEANS if self._needs_only_means else _OF_DISTRIBUTIONS
        design, frequencies = self._first_pool
        table = self._table(values, design)
        found = self._fit(table, frequencies.sum(axis=0))
        errors = {name: 0 * each for name, each in found.items()}
        if np.ptp(frequencies, axis=0).any():
            fits = [self._fit(table, each) for each in frequencies]
            errors = {name: np.std([fit[name] for fit in fits], 0, ddof=1) / _BATCHES**0.5 for name in found}
            rows_a_design, first = self._source.layout.rows, _BATCHES * self._designs_a_batch
            most_rows = min(_MOST_ROWS, _MOST_CELLS * frequencies.sum() / len(table.row))
            error = np.max(errors["b"] * np.sqrt(np.square(self._runner.layout.X).mean(axis=0)))
            designs = np.min([first * (error / wanted) ** 2, _MOST_DESIGNS, most_rows / rows_a_design])
            # A truth that is drawn afresh is worked out for every replicate, and varies by far more.
            if designs > 2 * first and len({self.key(self._source.draw(k)[1]) for k in range(3)}) == 1:
                design, frequencies = self._pool(1, int(designs))
                found = self._fit(self._table(values, design), frequencies[0])
                errors = {name: each * (first / designs) ** 0.5 for name, each in errors.items()}
        return Averaged(found, {name: 5 * np.nan_to_num(each) + rounding for name, each in errors.items()})

    @cached_property
    def _designs_a_batch(self) -> int:
        rows = self._source.layout.rows
        return max(math.ceil(_ROWS_A_BATCH / rows), min(_DESIGNS_A_BATCH, _MOST_ROWS // (_BATCHES * rows)))

    @cached_property
    def _first_pool(self) -> tuple[Design, Ints]:
        is_fixed = next(self._designs()) is self._source.layout
        return self._pool(1, 1) if is_fixed else self._pool(_BATCHES, self._designs_a_batch)

    def _pool(self, batches: int, designs_a_batch: int) -> tuple[Design, Ints]:
        """Return the distinct rows of some designs, and how often each batch of those has each row."""
        designs = list(islice(self._designs(), batches * designs_a_batch))
        batch = np.repeat(np.arange(len(designs)) // designs_a_batch, [each.rows for each in designs])
        pooled = _stacked(designs)
        own = self._analysed(CountData(np.ones(pooled.rows, np.int64), pooled))
        columns = [
            own.y,
            *(each for each in (pooled.trials, own.design.trials, own.design.weights) if each is not None),
        ]
        for part in (*pooled.parts.values(), *own.design.parts.values()):
            columns += [*part.X.T, part.offset, *(z for term in part.terms for z in term.Z.T)]
        # Rows that agree in a random combination of their columns agree in all of them.
        rng = np.random.default_rng(0)
        keys = sum(rng.random() / (np.abs(each).max() or 1) * each for each in columns)
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        frequencies = np.bincount(batch * len(first) + row, minlength=batches * len(first))
        return pooled.take(first), frequencies.reshape(batches, -1)

    def _designs(self) -> Iterator[Design]:
        """Yield designs without end. Rows that are lost for their counts stay, since that is a bias."""
        plan, rng, failures = self._source.plan, np.random.default_rng(0), 0
        keep = plan.keep
        if keep and plan.layout.response in keep.columns_of(keep.tree):
            keep = None
        for attempt in count(1):
            try:
                design = plan.draw(rng)
                yield design.take(np.flatnonzero(keep.values(ModelFrame(design.columns)))) if keep else design
            except InputError:
                failures += 1
                if failures > 100 + 0.9 * attempt:
                    raise

    def _analysed(self, data: CountData) -> CountData:
        return self._runner.coder.recoded(data) if self._runner.coder else data

    def _table(self, values: Values, design: Design) -> _Table:
        if self._needs_only_means:
            data = CountData(population_counts(self._true, values, design), design)
            return _Table(self._analysed(data), np.arange(design.rows), np.ones(design.rows))
        row, y, probability = self._distributions(values, design)
        data = self._analysed(CountData(y, design.take(row)))
        if not self._is_linear and data.y.min() < self._model.min_count:
            raise InputError("The method's model rules out some of the counts.")
        return _Table(data, row, probability)

    def _distributions(self, values: Values, design: Design) -> tuple[Ints, Ints, Floats]:
        """List each row's counts with their probabilities. A large count stands for its neighbours too."""
        assert self._true.log_likelihood
        values, bare = without_effects(self._true, values, design), replace(design, columns={})
        waiting, total, least, cells = np.arange(design.rows), np.zeros(design.rows), 0, []
        while len(waiting):
            stride = 1 if design.trials is not None else 2 * int(least**0.5 / 8) + 1
            row = np.repeat(waiting, _BLOCK)
            y = np.tile(least + stride // 2 + stride * np.arange(_BLOCK), len(waiting))
            if design.trials is not None:
                row, y = row[y <= design.trials[row]], y[y <= design.trials[row]]
            probability = stride * np.exp(self._true.log_likelihood(values, CountData(y, bare.take(row))))
            added = np.bincount(row, probability, design.rows)
            total += added
            cells.append([each[probability > _NEGLIGIBLE] for each in (row, y, probability)])
            least += stride * _BLOCK
            waiting = waiting[(added[waiting] > 100 * _NEGLIGIBLE) | (total[waiting] < 0.5)]
            if len(cells) * _BLOCK * max(len(waiting), 100) > 10 * _MOST_CELLS:
                raise InputError("The counts have too many values to list.")
        if not np.allclose(total, 1, atol=1e-3):
            raise InputError("The probabilities do not add up to 1.")
        row, y, probability = map(np.concatenate, zip(*cells, strict=True))
        return row, y, probability / total[row]

    def _fit(self, table: _Table, frequencies: Ints) -> Values:
        weights = frequencies[table.row] * table.probability * _SAMPLE_SIZE / frequencies.sum()
        rows = np.flatnonzero(weights)
        data = CountData(
            table.data.y[rows], table.data.design.with_frequencies(weights).take(rows)
        ).observed()
        design = data.design
        if self._is_linear:
            roots = np.sqrt(
                design.counted(np.ones(design.rows) if design.weights is None else design.weights)
            )
            return {"b": np.linalg.lstsq(design.X * roots[:, None], (data.y - design.offset) * roots)[0]}
        # With a sandwich, Poisson and binomial regression take a route on which counts need not be whole.
        ml = get_estimator("ml")
        estimates = ml.solve(self._model, data, ml.analysis(se="CR0")).estimates
        is_lost = estimates.at_boundary | estimates.diverges | estimates.stalled
        found = estimates.by_parameter(np.where(is_lost, np.nan, estimates.scalars)[None])
        return {name: each[0] for name, each in found.items()}


def _stacked(designs: Sequence[Design]) -> Design:
    """Return the rows of several designs that have the same labels, one after another."""

    def joined(items: Sequence, *names: str) -> Values:
        present = (name for name in names if getattr(items[0], name) is not None)
        return {name: np.concatenate([getattr(each, name) for each in items]) for name in present}

    first = designs[0]
    fields = joined(designs, "X", "offset", "group", "subgroup", "trials", "weights")
    for prefix in first.parts.keys() - {""}:
        fields[prefix.removesuffix("_")] = _stacked([each.parts[prefix] for each in designs])
    terms = zip(*(each.terms for each in designs), strict=True)
    columns = {}
    for name, column in first.columns.items():
        pieces: list = [each.columns[name] for each in designs]
        is_text = isinstance(column, Categories)
        columns[name] = pieces[0]._replace(**joined(pieces, "codes")) if is_text else np.concatenate(pieces)
    stacked_terms = tuple(replace(each[0], **joined(each, "index", "Z")) for each in terms)
    return replace(first, **fields, terms=stacked_terms, columns=columns, index=None)
