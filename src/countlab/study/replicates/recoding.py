"""The true values of a method's coefficients and sds follow from what its columns span.

A generating term that the method's columns span is written in those columns. Any other is left out, and
changes no true value, since the bias that this causes is what a study measures. But a column that may stand
in for a term that is left out has no true value, and nor have the terms marginal to it.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from countlab.data import Design, Floats, GroupTerm
from countlab.study.replicates.column_names import ColumnNames, Term, term_of
from countlab.study.replicates.spans import (
    TOLERANCE,
    have_same_groups,
    is_nested,
    is_spanned_by_levels,
    level_columns_within,
    norms,
    regress,
)


class Part(NamedTuple):
    """This is one linear predictor of a method."""

    prefix: str
    design: Design
    terms: Sequence[Term]
    """This gives the term of each column."""
    has_offset: bool = True
    """This is false if its offset is not known, or is on another scale than the generating one."""
    unreadable_terms: Sequence[Term] = ()
    unreadable_sds: Sequence[Term] = ()
    """It also has these fixed and varying terms, whose columns are not known."""


class TrueValues(NamedTuple):
    """These are the coefficients, sds and correlations of one linear predictor."""

    b: Floats
    sigma: Floats
    rho: Floats


class Sd(NamedTuple):
    """This is one varying coefficient of a group term, with its column `z`."""

    label: str
    group: GroupTerm
    z: Floats


class Recoding:
    """This relates one of a method's linear predictors to the generating one, on the same rows.

    The method's effects are its coefficients and then its sds. The true effects are the coefficients, the
    offset that the method lacks (whose coefficient is 1), and then the sds. The study itself says what the
    `renamed` scalars estimate.
    """

    def __init__(self, true: Design, part: Part, names: ColumnNames, renamed: Collection[str] = ()):
        self.true, self.part, self._names, self._renamed = true, part, names, renamed
        self._sds, self._true_sds = sds_of(part.design), sds_of(true)
        self._size, self._true_size = len(part.design.coefs), len(true.coefs)
        self._terms = [*part.terms, *(term_of(sd.label) for sd in self._sds)]
        offset = true.offset - part.design.offset if part.has_offset else true.offset
        if np.abs(offset).max() <= TOLERANCE * np.abs(true.offset).max():
            offset = np.zeros(true.rows)
        self._columns = np.column_stack([true.X, offset])
        self._relate_columns()
        self._relate_groups()
        self._find_stand_ins()
        self._find_unknown()

    def _relate_columns(self) -> None:
        """Write the true columns in the method's, and the method's in the true terms that they span."""
        X = self.part.design.X
        self._fit = regress(self._columns, X)
        is_spanned = self._fit.is_spanned.copy()
        if not self.part.has_offset:
            self._fit.residuals[:, -1] = self._columns[:, -1]
            is_spanned[-1] = not self._columns[:, -1].any()
        by_term: dict[Term | None, list[int]] = {None: [self._true_size]}
        for j, label in enumerate(self.true.coefs):
            by_term.setdefault(term_of(label), []).append(j)
        self._omitted_terms = [columns for columns in by_term.values() if not is_spanned[columns].all()]
        self._is_included = np.ones(self._true_size + 1, dtype=bool)
        for columns in self._omitted_terms:
            self._is_included[columns] = False
        self._weights = self._fit.weights * self._is_included
        self._included_X = self.true.X * self._is_included[:-1]
        self._reverse = regress(X, self._included_X)
        self.is_extra = ~self._reverse.is_spanned
        """This marks the method's columns that do more than recode the true terms."""

    def _relate_groups(self) -> None:
        """Write each true varying coefficient in a term of the method that has the same groups."""
        self._sd_weights = np.zeros((len(self._sds), len(self._true_sds)))
        self._is_extra_sd = np.ones(len(self._sds), dtype=bool)
        for group in self.part.design.terms:
            own = [k for k, sd in enumerate(self._sds) if sd.group is group]
            of_other_terms = {sd.label for sd in self._sds} - set(group.labels)
            for j, sd in enumerate(self._true_sds):
                is_taken = sd.label in of_other_terms or self._sd_weights[:, j].any()
                if not is_taken and have_same_groups(group, sd.group):
                    fit = regress(sd.z[:, None], group.Z)
                    self._sd_weights[own, j] = fit.weights[:, 0] * fit.is_spanned
            included = [self._true_sds[j].z for j in np.flatnonzero(self._sd_weights[own].any(axis=0))]
            if included:
                self._is_extra_sd[own] = ~regress(group.Z, np.column_stack(included)).is_spanned

    def _find_stand_ins(self) -> None:
        """Mark, for each of the method's effects, the true effects that it may take up."""
        size, first_true_sd = self._size, self._true_size + 1
        is_extra = np.concatenate([self.is_extra, self._is_extra_sd])
        is_omitted = np.concatenate([~self._is_included, ~self._sd_weights.any(axis=0)])
        self._takes_up = np.zeros((len(is_extra), len(is_omitted)), dtype=bool)
        labels = [f"{self.part.prefix}b[{label}]" for label in self.part.design.coefs]
        labels += [f"{self.part.prefix}sigma[{sd.label}]" for sd in self._sds]
        for k in np.flatnonzero(is_extra).tolist():
            for j in np.flatnonzero(is_omitted).tolist():
                if k >= size and self._levels_span(self._sds[k - size], j):
                    self._takes_up[k, j] = True
                if k < size and j >= first_true_sd:
                    continue  # A covariate of the groups, such as a trend, does not replace their effects.
                if self._names.could_replace(self._terms[k], self._true_term(j)):
                    self._takes_up[k, j] = True
                    if labels[k] not in self._renamed:
                        first = size if j >= first_true_sd else 0
                        self._takes_up[first:, j] |= self._marginal_to(self._terms[k])[first:]
        for j in self._omitted_with_recoded_columns():
            self._takes_up[:size, j] |= self._marginal_to(self._true_term(j))[:size]
        if self.is_extra.any():
            for j, sd in enumerate(self._true_sds):
                absorbing = self._columns_that_absorb(sd)
                self._takes_up[:size, first_true_sd + j] |= absorbing
                if absorbing.any():
                    self._takes_up[size:, first_true_sd + j] |= self._sd_weights[:, j] != 0

    def _find_unknown(self) -> None:
        """Mark the effects whose meaning is not known, since their columns are collinear or unreadable."""
        size = self._size
        self._is_unknown = np.zeros(len(self._terms), dtype=bool)
        self._is_unknown[:size] = not self._fit.is_unique
        for term in self.part.unreadable_terms:
            self._is_unknown[:size] |= self._marginal_to(term)[:size]
        for term in self.part.unreadable_sds:
            self._is_unknown[size:] |= self._marginal_to(term)[size:]

    def _omitted_with_recoded_columns(self) -> list[int]:
        """Return the omitted true coefficients that read a column which the method recodes.

        Without `x:z`, the coefficient of `z` is its effect at a value of `x` that depends on the coding.
        """
        copies = _identities(self._reverse.weights.T, ~self.is_extra)
        recoded = [self._terms[k] for k in np.flatnonzero(~self.is_extra).tolist() if k not in copies]
        names = {name for term in recoded for name in self._names.read_by(term)}
        omitted = np.flatnonzero(~self._is_included[:-1]).tolist()
        return [j for j in omitted if names & self._names.read_by(self._true_term(j))]

    def _true_term(self, j: int) -> Term:
        if j == self._true_size:
            return self._names.of_offset(self.part.prefix)
        return term_of([*self.true.coefs, "", *(sd.label for sd in self._true_sds)][j])

    def _marginal_to(self, term: Term) -> Floats:
        """Mark the method's effects that read no column but those which a term reads."""
        names = self._names.read_by(term)
        return np.array([self._names.read_by(each) <= names for each in self._terms], dtype=bool)

    def _levels_span(self, sd: Sd, j: int) -> bool:
        """Return whether the effects of one of the method's varying coefficients span a true effect."""
        if j <= self._true_size:
            column = self._columns[:, j]
            return bool(np.ptp(column) > 0) and is_spanned_by_levels(column, sd.group.index, sd.z)
        true = self._true_sds[j - self._true_size - 1]
        is_finer = is_nested(sd.group.index, true.group.index)
        return is_finer and is_spanned_by_levels(true.z, sd.group.index, sd.z)

    def _columns_that_absorb(self, sd: Sd) -> Floats:
        """Mark the coefficients that hold some group's own effect, as those of `C(site)` do."""
        X, group = self.part.design.X, sd.group
        indices = [group.index, group.serial.series[group.index]] if group.serial else [group.index]
        levels = np.column_stack([level_columns_within(X, index, sd.z) for index in indices])
        # With one site in an arm, the generating formula spans that site too, and keeps its true values.
        levels = levels[:, ~regress(levels, self._included_X).is_spanned]
        return np.count_nonzero(regress(levels, X).weights, axis=1) > 0

    @cached_property
    def is_certain(self) -> Floats:
        """Mark the effects that have a true value whatever the generating values are."""
        return ~(self._takes_up.any(axis=1) | self._is_unknown)

    def counterparts(self) -> tuple[dict[int, int], dict[int, int]]:
        """Return the position of each coefficient, and each sd, that is a true one, with that one's."""
        size = self._size
        b = _identities(self._weights, self.is_certain[:size])
        sigma = _identities(self._sd_weights, self.is_certain[size:])
        return {k: j for k, j in b.items() if j < self._true_size}, sigma

    def only_adds_or_omits(self) -> bool:
        """Return whether each of the method's effects is a true one, or else has a true value of 0."""
        nonzero = self._weights.any(axis=1).sum() + self._sd_weights.any(axis=1).sum()
        return bool(self.is_certain.all() and nonzero == sum(map(len, self.counterparts())))

    def truth(self, values: TrueValues) -> TrueValues:
        """Return the true values in the method's coding, with NaN where there is none."""
        coefficients, is_included, takes_up = self._at(values)
        is_unknown = np.logical_or(takes_up.any(axis=1), self._is_unknown)
        b = _combine(self._fit.weights * is_included, coefficients)
        b[is_unknown[: self._size]] = np.nan
        covariance = self._sd_weights @ _covariance(self.true, values) @ self._sd_weights.T
        variances = np.diag(covariance).copy()
        variances[variances <= TOLERANCE * self._sd_weights**2 @ values.sigma**2] = 0
        sigma = np.where(is_unknown[self._size :], np.nan, np.sqrt(variances))
        true_pairs, rho = pairs_of(self.true), []
        for first, second in pairs_of(self.part.design):
            if not sigma[first] * sigma[second] > 0:
                rho.append(np.nan)
            elif first == second:
                j = int(np.flatnonzero(self._sd_weights[first])[0])
                rho.append(values.rho[true_pairs.index((j, j))])
            else:
                rho.append(covariance[first, second] / (sigma[first] * sigma[second]))
        return TrueValues(_rounded(b), _rounded(sigma), _rounded(np.array(rho)))

    def _at(self, values: TrueValues) -> tuple[Floats, Floats, Floats]:
        """Return the true coefficients, which of them are included, and the stand-ins, at these values.

        The method may span a term's effect without spanning its columns, as `dose` does an even trend in
        `C(dose)`. And an effect of 0 is never taken up.
        """
        coefficients, is_included = np.append(values.b, 1.0), self._is_included.copy()
        for columns in [*self._omitted_terms, np.flatnonzero(~is_included).tolist()]:
            left_over = np.linalg.norm(self._fit.residuals[:, columns] @ coefficients[columns])
            if left_over <= TOLERANCE * norms(self._columns[:, columns]) @ np.abs(coefficients[columns]):
                is_included[columns] = True
        return coefficients, is_included, self._takes_up & np.concatenate([~is_included, values.sigma != 0])

    def truth_of_test(self, columns: list[int], values: TrueValues) -> float:
        """Return the largest true effect that a test of some columns is about, or 0 if its null holds."""
        if self._is_unknown[columns].any():
            return np.nan
        coefficients, is_included, takes_up = self._at(values)
        weights = (self._fit.weights * is_included)[columns]
        is_tested = np.count_nonzero(takes_up[columns], axis=0) > 0
        if _combine(weights, coefficients).any():
            is_tested[: len(coefficients)] |= weights.any(axis=0)
        if not self.is_extra[columns[0]]:  # A term has an effect if an interaction that is left out has one.
            names = self._names.read_by(self._terms[columns[0]])
            for j in np.flatnonzero(~is_included[:-1]).tolist():
                is_tested[j] |= names < self._names.read_by(self._true_term(j))
        return float(max(np.concatenate([coefficients, values.sigma])[is_tested], key=abs, default=0))

    @cached_property
    def inverse(self) -> Floats:
        """Return the weights that turn the method's coefficients into the true ones, less `shift`.

        A true coefficient that they do not determine has a row of NaN.
        """
        inverse = self._reverse.weights * ~self.is_extra
        sizes = norms(self.true.X)
        round_trip = sizes[:, None] * (inverse @ self._weights[:, :-1]) / sizes
        inverse[np.abs(round_trip - np.eye(self._true_size)).max(axis=1) > TOLERANCE**0.5] = np.nan
        return inverse

    @property
    def shift(self) -> Floats:
        """Return how much of each of the method's coefficients is the offset that it lacks."""
        return self._weights[:, -1]

    @cached_property
    def inverse_of_certain(self) -> Floats:
        """Return `inverse`, with NaN also in each row that needs a coefficient with no true value."""
        is_doubtful = self.inverse[:, ~self.is_certain[: self._size]].any(axis=1, keepdims=True)
        return np.where(is_doubtful, np.nan, self.inverse)

    @cached_property
    def sd_inverse(self) -> Floats:
        """Return the weights that give each true sd of which one of the method's is a multiple."""
        inverse = np.zeros(self._sd_weights.T.shape)
        is_multiple = self.is_certain[self._size :] & (np.count_nonzero(self._sd_weights, axis=1) == 1)
        for j, column in enumerate(self._sd_weights.T):
            multiples = np.flatnonzero(is_multiple & (column != 0))
            if len(multiples) == 1:
                inverse[j, multiples] = 1 / np.abs(column[multiples])
        return inverse

    def extra_containing(self, j: int) -> list[int]:
        """Return the method's extra columns that are interactions with true coefficient j's term."""
        term = self._true_term(j)
        return [
            k
            for k in np.flatnonzero(self.is_extra).tolist()
            if len(self._terms[k]) > len(term)
            and self._names.read_by(term) < self._names.read_by(self._terms[k])
        ]


def sds_of(design: Design) -> list[Sd]:
    """Return a design's varying coefficients, in the order of `sigma`."""
    return [
        Sd(label, group, z)
        for group in design.terms
        for label, z in zip(group.labels, group.Z.T, strict=True)
    ]


def pairs_of(design: Design) -> list[tuple[int, int]]:
    """Return the positions of each correlation's two sds. A serial term has its one sd twice."""
    pairs, start = [], 0
    for group in design.terms:
        stop = start + len(group.coefs)
        pairs += [(start, start)] if group.serial else list(combinations(range(start, stop), 2))
        start = stop
    return pairs


def _covariance(design: Design, values: TrueValues) -> Floats:
    """Return the covariance of all of a design's varying coefficients."""
    correlation = np.eye(len(values.sigma))
    for (first, second), rho in zip(pairs_of(design), values.rho, strict=True):
        if first != second:
            correlation[first, second] = correlation[second, first] = rho
    return correlation * np.outer(values.sigma, values.sigma)


def _identities(weights: Floats, allowed: Floats) -> dict[int, int]:
    """Return the allowed rows that are a single 1, each with the column where that stands."""
    single = allowed & (np.count_nonzero(weights, axis=1) == 1)
    rows, columns = np.nonzero(single[:, None] & (np.abs(weights - 1) <= TOLERANCE))
    return dict(zip(rows.tolist(), columns.tolist(), strict=True))


def _combine(weights: Floats, coefficients: Floats) -> Floats:
    """Return `weights @ coefficients`, with exactly 0 where the parts cancel."""
    sums = weights @ coefficients
    return np.where(np.abs(sums) <= TOLERANCE * np.abs(weights) @ np.abs(coefficients), 0.0, sums)


def _rounded(values: Floats) -> Floats:
    """Drop the digits that rounding spoils, so that a fixed truth is the same in every data set."""
    return np.array([float(f"{value:.10g}") for value in values.tolist()])
