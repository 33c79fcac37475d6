"""Data rows laid out for likelihood passes: merged where equal, sorted by unit, in whole blocks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints
from countlab.kernels.elementary import log
from countlab.kernels.jit import entry, inlined, template
from countlab.kernels.lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    lane_product,
    lane_sum,
    lanes,
    power_of_two,
    repeat,
    where,
    zeros,
)

RowTerms = Callable[[Lanes, Lanes, Lanes, float], tuple[Lanes, Lanes]]
"""From a row's log rate, `total`, `count` and the nuisance, a term and a factor from 1e-35 to 1e35.

Its log likelihood, but for constants, is term + count * log(factor).
"""
_FACTORS_AT_ONCE = 8


class Rows(NamedTuple):
    """Each row stands for `count` rows of data whose counts sum to `total`. Padding has both 0."""

    X: Floats  # (coef, row)
    offset: Floats
    total: Floats
    count: Floats
    first_block: Ints  # of each unit, and one past the last
    merged: bool  # whether any count is above 1

    @property
    def first_rows(self) -> Ints:
        return WIDTH * self.first_block[:-1]


def lay_out(data: CountData, unit: Ints) -> Rows:
    design = data.design
    keys = [key for key in (*design.X.T, design.offset, data.y > 0) if (key != key[0]).any()] + [unit]
    order = np.lexsort(keys)
    differs = np.zeros(design.rows, dtype=bool)
    differs[0] = True
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    merged = bool(differs.mean() < 0.7)  # merged rows need a log each, so a few are not worth it
    firsts = np.flatnonzero(differs) if merged else np.arange(design.rows)
    kept = order[firsts]

    sizes = np.bincount(unit[kept])
    first_block = np.append(0, np.cumsum(-(-sizes // WIDTH)))
    gaps = WIDTH * first_block[:-1] - (np.cumsum(sizes) - sizes)
    places = np.arange(len(kept)) + np.repeat(gaps, sizes)
    width = WIDTH * int(first_block[-1])
    rows = Rows(
        zeros((len(design.coefs), width)), zeros(width), zeros(width), zeros(width), first_block, merged
    )
    for column, values in zip(rows.X, design.X.T, strict=True):
        column[places] = values[kept]
    rows.offset[places] = design.offset[kept]
    rows.total[places] = np.add.reduceat(data.y[order].astype(float), firsts)
    rows.count[places] = np.diff(firsts, append=design.rows)
    return rows


def unit_sums(rows: Rows, values: Floats) -> Floats:
    return np.add.reduceat(values, rows.first_rows, axis=-1)


@inlined
def log_rate(rows: Rows, block: int, coefs: Floats, unit: int) -> Lanes:
    X = lanes(rows.X)
    result = lanes(rows.offset)[block]
    for coef in range(len(X)):
        result += X[coef, block] * coefs[coef, unit]
    return result


@template
def sum_terms(terms: RowTerms, rows: Rows, coefs: Floats, nuisance: Floats, sums: Floats) -> None:
    """The likelihood pass: put each unit's log likelihood in `sums[0]`. `sums[1]` is scratch space.

    Logs are slow, so the factors are multiplied, and their powers of two set aside in good time.
    """
    total, count = lanes(rows.total), lanes(rows.count)
    for unit in range(len(rows.first_block) - 1):
        partial, product = repeat(0.0), repeat(1.0)
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            term, factor = terms(
                log_rate(rows, block, coefs, unit), total[block], count[block], nuisance[unit]
            )
            if rows.merged:
                partial += term + count[block] * log(factor)
            else:
                partial, product = partial + term, product * where(count[block] > 0.0, factor, 1.0)
                if block % _FACTORS_AT_ONCE == 0:
                    partial, product = _set_aside(partial, product)
        partial, product = _set_aside(partial, product)
        sums[0, unit], sums[1, unit] = lane_sum(partial), lane_product(product)
    by_unit = lanes(sums)
    for block in range(by_unit.shape[1]):
        by_unit[0, block] += log(by_unit[1, block])


@inlined
def _set_aside(log_part: Lanes, product: Lanes) -> tuple[Lanes, Lanes]:
    exponent = binary_exponent(product)
    return log_part + math.log(2) * exponent, product * power_of_two(0.0 - exponent)


@template
def fill_terms(terms: RowTerms, rows: Rows, log_rates: Floats, nuisance: Floats) -> None:
    """Replace each of several sets of log rates, (set, row), by the rows' log likelihoods."""
    values, total, count = lanes(log_rates), lanes(rows.total), lanes(rows.count)
    for unit in range(len(rows.first_block) - 1):
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            for k in range(len(values)):
                term, factor = terms(values[k, block], total[block], count[block], nuisance[unit])
                values[k, block] = term + count[block] * log(factor)


@entry
def fill_moments(rows: Rows, mean: Floats, covariance: Floats, moments: Floats) -> None:
    """The mean and variance of each row's log rate, from (unit, coef) means and their covariances."""
    X, out = lanes(rows.X), lanes(moments)
    for unit in range(len(mean)):
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            variance = repeat(0.0)
            for row in range(len(X)):
                for column in range(len(X)):
                    variance += X[row, block] * X[column, block] * covariance[unit, row, column]
            out[0, block] = log_rate(rows, block, mean.T, unit)
            out[1, block] = variance


@entry
def fill_quadratics(rows: Rows, slope: Floats, weight: Floats, gradient: Floats, information: Floats) -> None:
    """Each unit's X' slope and X' diag(weight) X."""
    X, slopes, weights = lanes(rows.X), lanes(slope), lanes(weight)
    for unit in range(len(gradient)):
        for row in range(len(X)):
            for column in range(row + 1):
                first, second = repeat(0.0), repeat(0.0)
                for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
                    first += X[row, block] * slopes[block]
                    second += X[row, block] * X[column, block] * weights[block]
                gradient[unit, row] = lane_sum(first)
                information[unit, row, column] = information[unit, column, row] = lane_sum(second)
