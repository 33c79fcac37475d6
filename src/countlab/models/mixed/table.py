"""From a data set to the compiled likelihood's rows: standardised, merged where equal, and padded."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from countlab.data import DISPERSION, ZERO, CountData, Design, Floats, Ints
from countlab.kernels.addresses import address_of
from countlab.kernels.lanes import WIDTH, pad, padded, zeros
from countlab.models.mixed.distributions import Distribution
from countlab.models.mixed.family import Family
from countlab.models.mixed.likelihood import Likelihood
from countlab.models.mixed.rows import Dispersions, Rows, Terms

_WINDOW = 2048  # rows that are shuffled among themselves
_GOLDEN = (5**0.5 - 1) / 2
_FIRST_SIZE = 2.0  # of the negative binomial whose weights the rows start with
_NONE = zeros(0)
_NO_ROWS = Rows(zeros((0, 0)), _NONE, zeros((0, 0)), np.empty((0, 0), np.uint32), 0, _NONE, _NONE, _NONE, 0)


class Part:
    """A part's design, and where its coefficients lie in x. b is `to_b @ (x, -1)`.

    `columns` has, for each varying coefficient, the place in x of each level's effect.
    """

    def __init__(self, design: Design, to_b: Floats, first: int, columns: list[Ints]):
        self.design, self.to_b, self.first, self.columns = design, to_b, first, columns

    def keys(self) -> list[Floats]:
        """What equal rows share. The largest factor is last and sorts them, so its effects stay in cache."""
        design = self.design
        terms = sorted(design.terms, key=lambda term: len(term.levels))
        return [design.offset, *design.X.T, *(key for term in terms for key in (*term.Z.T, term.index))]

    def rows(self, chosen: Ints, copies: Floats, total: Floats, zero_blocks: int = 0) -> Rows:
        """`chosen` has a row of the design for each slot, padding included."""
        design, real = self.design, copies > 0
        mapped = design.X[chosen] @ self.to_b * real[:, None]
        shape = len(self.columns), len(chosen)
        Z, index = zeros(shape), np.empty(shape, np.uint32)
        varying = ((term.index, column) for term in design.terms for column in term.Z.T)
        for k, (levels, column) in enumerate(varying):
            Z[k], index[k] = column[chosen] * real, self.columns[k][levels[chosen]]
        offset = pad(design.offset[chosen] * real - mapped[:, -1])
        trials = _NONE if design.trials is None else pad(np.where(real, design.trials[chosen], 1))
        X = pad(mapped[:, :-1].T)
        return Rows(X, offset, Z, index, self.first, pad(copies), pad(total), trials, zero_blocks)


def _kinds(keys: list[Floats]) -> Ints:
    keys = [key for key in keys if (key != key[0]).any()] or keys[:1]
    order = np.lexsort(keys)
    differs = np.zeros(len(order), dtype=bool)
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    kinds = np.empty(len(order), dtype=np.int64)
    kinds[order] = np.cumsum(differs)
    return kinds


def _merge(kinds: Ints, members: Ints, y: Floats) -> tuple[Ints, Floats, Floats, Ints]:
    """For each slot one row, its copies and their total, and then each member's slot.

    Neighbours are shuffled apart, since a sum that gains two rows in turn makes the second wait.
    """
    _, first, inverse = np.unique(kinds[members], return_index=True, return_inverse=True)
    numbers = np.arange(len(first))
    slots = np.argsort(numbers // _WINDOW + numbers * _GOLDEN % 1)
    chosen, slot = np.zeros(padded(len(first)), dtype=np.int64), slots[inverse]
    chosen[slots] = members[first]
    return chosen, np.bincount(slot, None, len(chosen)), np.bincount(slot, y[members], len(chosen)), slot


@cache
def _address(distribution: Distribution) -> int:
    examples = _NO_ROWS, Terms(*zeros((5, 0))), Dispersions(_NONE, _NONE, _NONE, 0), zeros((2, 0))
    return address_of(distribution.evaluate, *examples)


def tally_of(y: Ints) -> Floats:
    return pad(np.array(np.unique(y[y > 1], return_counts=True)))


def tabulate(
    family: Family, data: CountData, parts: Mapping[str, Part], aligned: bool = False
) -> tuple[Likelihood, Ints | None]:
    """With `aligned`, the zero part has the count part's rows.

    Also gives each row's slot, if other counts would change nothing but the totals and the tally.
    """
    y, form, slopes, trials = data.y, family.form, parts.get(DISPERSION), data.design.trials
    pools, inflated = family.distribution.pools_counts and not slopes, bool(form.zero) and not form.truncated
    keys = [
        *([] if pools else [y]),
        *([] if trials is None else [trials]),
        *(slopes.keys() if slopes else []),
    ]
    kinds = kinds_of_zeros = _kinds([*keys, *(parts[ZERO].keys() if aligned else []), *parts[""].keys()])
    zero_part, none = _NO_ROWS, np.arange(0)
    if form.zero and not aligned:
        certain = (y == 0) * float(form.truncated)
        chosen, copies, total, zero_row = _merge(_kinds(parts[ZERO].keys()), np.arange(len(y)), certain)
        zero_part = parts[ZERO].rows(chosen, copies, total)
        kinds_of_zeros = _kinds([zero_row, kinds]) if inflated else kinds
    plain = pools and not (form.zero or form.truncated)
    apart = (y == 0) & (not plain)
    chosen, copies, total, slots = _merge(kinds, np.flatnonzero(~apart), y)
    zero_rows, zero_blocks = none, 0
    if apart.any() and (aligned or not form.truncated):
        first = _merge(kinds_of_zeros, np.flatnonzero(apart), y)
        chosen, copies, total = map(np.append, first[:3], (chosen, copies, total))
        zero_blocks = len(first[0]) // WIDTH
        if inflated:
            zero_rows = np.arange(len(first[0])) if aligned else zero_row[first[0]]
    if aligned:
        zero_part = parts[ZERO].rows(chosen, copies, copies * (total == 0) * form.truncated)
        copies = copies - zero_part.total
    rows = parts[""].rows(chosen, copies, total, zero_blocks)
    tally = tally_of(y) if pools else pad(np.array([y[chosen] * (copies > 0), copies]))
    all_rows = rows, zero_part, slopes.rows(chosen, copies, total) if slopes else _NO_ROWS
    address = _address(family.distribution)
    found = Likelihood(address, form.truncated, all_rows, zero_rows.astype(np.uint32), tally)
    return found, slots if plain else None


def own_predictors(rows: Rows) -> tuple[Floats, Floats]:
    """To start a fit from: the predictor that each row's own counts suggest, and an overdispersed weight."""
    copies = np.maximum(rows.copies, 1)
    own = variance = (rows.total + 0.5) / copies
    if len(rows.trials):
        failures = rows.trials - own + 1 / copies
        own, variance = own / failures, own * failures / (own + failures)
    return np.log(own), rows.copies * variance / (1 + variance / _FIRST_SIZE)
