"""Data rows laid out for likelihood passes: merged where equal, sorted by unit, in whole blocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Floats, Ints
from countlab.kernels.jit import entry, inlined, template
from countlab.kernels.lanes import WIDTH, Lanes, lane_sum, lanes, repeat, zeros

RowTerms = Callable[[Lanes, Lanes, Lanes, float], Lanes]
"""A row's log likelihood, but for constants, from its log rate, `total`, `count` and the nuisance."""


class Rows(NamedTuple):
    """Each row stands for `count` rows of data whose counts sum to `total`. Padding has both 0."""

    X: Floats  # (coef, row)
    offset: Floats
    total: Floats
    count: Floats
    first_block: Ints  # of each unit, and one past the last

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
    firsts = np.flatnonzero(differs)
    kept = order[firsts]

    sizes = np.bincount(unit[kept])
    first_block = np.append(0, np.cumsum(-(-sizes // WIDTH)))
    gaps = WIDTH * first_block[:-1] - (np.cumsum(sizes) - sizes)
    places = np.arange(len(kept)) + np.repeat(gaps, sizes)
    width = WIDTH * int(first_block[-1])
    rows = Rows(zeros((len(design.coefs), width)), zeros(width), zeros(width), zeros(width), first_block)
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
def sum_terms(terms: RowTerms, rows: Rows, coefs: Floats, nuisance: Floats, by_unit: Floats) -> None:
    """The likelihood pass: each unit's log likelihood."""
    total, count = lanes(rows.total), lanes(rows.count)
    for unit in range(len(rows.first_block) - 1):
        partial = repeat(0.0)
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            partial += terms(log_rate(rows, block, coefs, unit), total[block], count[block], nuisance[unit])
        by_unit[unit] = lane_sum(partial)


@template
def fill_terms(terms: RowTerms, rows: Rows, log_rates: Floats, nuisance: Floats) -> None:
    """Replace each of several sets of log rates, (set, row), by the rows' log likelihoods."""
    values, total, count = lanes(log_rates), lanes(rows.total), lanes(rows.count)
    for unit in range(len(rows.first_block) - 1):
        for block in range(rows.first_block[unit], rows.first_block[unit + 1]):
            for k in range(len(values)):
                values[k, block] = terms(values[k, block], total[block], count[block], nuisance[unit])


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
