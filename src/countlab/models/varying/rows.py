"""Lay rows out for likelihood passes: merged where equal, sorted by unit, and in whole blocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints
from countlab.kernels.elementary import exp, log, move_exponent_to_log
from countlab.kernels.jit import entry, inlined, template
from countlab.kernels.lanes import WIDTH, Lanes, lane_product, lane_sum, lanes, padded, repeat, where, zeros
from countlab.models.shared.predictor import predictor

RowTerms = Callable[[Lanes, Lanes, Lanes, Lanes, float], tuple[Lanes, Lanes]]
"""This returns a term and a factor, given a row's log rate, `Scale`, `total`, `copies` and nuisance.

Its log likelihood, but for constants, is term + copies * log(factor). The factor lies from 1e-35 to 1e35.
"""
Scale = Callable[[Lanes, float], Lanes]
"""This returns what a likelihood needs of a row's rate, given the nuisance."""
_FACTORS_AT_ONCE = 8  # The product of this many stays within 1e280.
_WORTH_MERGING = 0.7  # Merged rows need a log each, so merging must leave less than this share of them.
CHUNK = 64 * WIDTH  # The rates of this many rows are worked out together, within the fastest cache.


class Sums(NamedTuple):
    """A likelihood pass writes each unit's log likelihood to `by_unit[0]`. The rest is workspace."""

    by_unit: Floats  # It is (2, unit).
    chunk: Floats  # It is (2, CHUNK).


class UnitRows(NamedTuple):
    """Each row stands for `copies` rows of data whose counts sum to `total`. Padding has both 0."""

    X: Floats  # It is (coef, row).
    offset: Floats
    total: Floats
    copies: Floats
    first_block: Ints  # This has each unit's first block, and one past the last block.
    unit: Ints  # This gives the unit of each block.
    merged: bool  # This says whether any row has several copies.

    @property
    def first_rows(self) -> Ints:
        return WIDTH * self.first_block[:-1]


def lay_out(data: CountData, tier: str) -> UnitRows:
    """Return a data set's rows by unit. `tier` names the units, as "group" or "subgroup"."""
    design = data.design
    unit = getattr(design, tier)
    keys = [key for key in (*design.X.T, design.offset, data.y > 0) if (key != key[0]).any()] + [unit]
    order = np.lexsort(keys)
    differs = np.zeros(design.rows, dtype=bool)
    differs[0] = True
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    merged = bool(differs.mean() < _WORTH_MERGING)
    firsts = np.flatnonzero(differs) if merged else np.arange(design.rows)
    kept = order[firsts]

    sizes = np.bincount(unit[kept])
    first_block = np.append(0, np.cumsum(-(-sizes // WIDTH)))
    gaps = WIDTH * first_block[:-1] - (np.cumsum(sizes) - sizes)
    places = np.arange(len(kept)) + np.repeat(gaps, sizes)
    width = WIDTH * int(first_block[-1])
    owners = np.repeat(np.arange(len(sizes)), np.diff(first_block))
    rows = UnitRows(
        X=zeros((len(design.coefs), width)),
        offset=zeros(width),
        total=zeros(width),
        copies=zeros(width),
        first_block=first_block,
        unit=owners,
        merged=merged,
    )
    for column, values in zip(rows.X, design.X.T, strict=True):
        column[places] = values[kept]
    rows.offset[places] = design.offset[kept]
    rows.total[places] = np.add.reduceat(data.y[order].astype(float), firsts)
    rows.copies[places] = np.diff(firsts, append=design.rows)
    return rows


def new_sums(units: int) -> Sums:
    return Sums(zeros((2, padded(units))), zeros((2, CHUNK)))


def unit_sums(rows: UnitRows, values: Floats) -> Floats:
    return np.add.reduceat(values, rows.first_rows, axis=-1)


@inlined
def plain_rate(rate: Lanes, nuisance: float) -> Lanes:
    return rate


@template
def sum_terms(
    scale: Scale, terms: RowTerms, rows: UnitRows, coefs: Floats, nuisance: Floats, sums: Sums
) -> None:
    """Make the likelihood pass, which gives each unit's log likelihood.

    Each slow function has a loop of its own, since the processor overlaps the turns of short loops better.
    Logs are slow, so the factors are multiplied, and their powers of two set aside in good time.
    """
    total, copies, chunk = lanes(rows.total), lanes(rows.copies), lanes(sums.chunk)
    partial, product = repeat(0.0), repeat(1.0)
    for first in range(0, len(total), chunk.shape[1]):
        blocks = min(chunk.shape[1], len(total) - first)
        for k in range(blocks):
            chunk[0, k] = predictor(rows, first + k, coefs, rows.unit[first + k])
            chunk[1, k] = exp(chunk[0, k])
        for k in range(blocks):
            chunk[1, k] = scale(chunk[1, k], nuisance[rows.unit[first + k]])
        for k in range(blocks):
            block = first + k
            unit = rows.unit[block]
            term, factor = terms(chunk[0, k], chunk[1, k], total[block], copies[block], nuisance[unit])
            if rows.merged:
                partial += term + copies[block] * log(factor)
            else:
                partial = partial + term
                product = product * where(copies[block] > 0.0, factor, 1.0)
            last = block + 1 == rows.first_block[unit + 1]
            if last or block % _FACTORS_AT_ONCE == 0:
                partial, product = move_exponent_to_log(partial, product)
            if last:
                sums.by_unit[0, unit], sums.by_unit[1, unit] = lane_sum(partial), lane_product(product)
                partial, product = repeat(0.0), repeat(1.0)
    by_unit = lanes(sums.by_unit)
    for block in range(by_unit.shape[1]):
        by_unit[0, block] += log(by_unit[1, block])


@template
def fill_terms(scale: Scale, terms: RowTerms, rows: UnitRows, log_rates: Floats, nuisance: Floats) -> None:
    """Replace each of several sets of log rates, (set, row), by the rows' log likelihoods."""
    values, total, copies = lanes(log_rates), lanes(rows.total), lanes(rows.copies)
    for k in range(len(values)):
        for block in range(len(total)):
            at, of_unit = values[k, block], nuisance[rows.unit[block]]
            term, factor = terms(at, scale(exp(at), of_unit), total[block], copies[block], of_unit)
            values[k, block] = term + copies[block] * log(factor)


@entry
def fill_moments(rows: UnitRows, mean: Floats, covariance: Floats, moments: Floats) -> None:
    """Fill the mean and variance of each row's log rate, from (unit, coef) means and their covariances."""
    X, out = lanes(rows.X), lanes(moments)
    for unit in range(len(mean)):
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            variance = repeat(0.0)
            for row in range(len(X)):
                for column in range(len(X)):
                    variance += X[row, block] * X[column, block] * covariance[unit, row, column]
            out[0, block] = predictor(rows, block, mean.T, unit)
            out[1, block] = variance


@entry
def fill_quadratics(
    rows: UnitRows, score: Floats, weight: Floats, gradient: Floats, information: Floats
) -> None:
    """Fill each unit's X' score and X' diag(weight) X."""
    X, scores, weights = lanes(rows.X), lanes(score), lanes(weight)
    for unit in range(len(gradient)):
        for row in range(len(X)):
            for column in range(row + 1):
                first, second = repeat(0.0), repeat(0.0)
                for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
                    first += X[row, block] * scores[block]
                    second += X[row, block] * X[column, block] * weights[block]
                gradient[unit, row] = lane_sum(first)
                information[unit, row, column] = information[unit, column, row] = lane_sum(second)
