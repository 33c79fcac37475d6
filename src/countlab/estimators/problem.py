"""One data set as the compiled likelihood takes it, and the way from theta to the model's parameters."""

from copy import copy
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesv, dtrtri  # without the checks that cost more than they do

from countlab.data import DISPERSION, ZERO, CountData, Design, Floats, GroupTerm, Ints, Values
from countlab.estimators.laplace.gradient import LARGEST_RHO
from countlab.estimators.laplace.state import Packed, pack
from countlab.estimators.skeleton import skeleton_of
from countlab.kernels.lanes import padded
from countlab.models.mixed.family import Family
from countlab.models.mixed.likelihood import Likelihood
from countlab.models.mixed.priors import dispersion_basis, fitted_parts
from countlab.models.mixed.table import Part, own_predictors, tabulate, tally_of

_FIRST_SD, _FIRST_DISPERSION, _FIRST_CORRELATION = 0.5, 0.7, 0.4
_FINE_TOTAL, _COARSEST = 1e6, 200.0
_ONE = np.ones((1, 1))
_UNNOTICED = 1e-6  # of log likelihood
TILE_ROWS = 2048
_THINNING, _MANY_ROWS, _ROWS_AN_EFFECT = 16, 2**15, 64


class Term(NamedTuple):
    """A group term whose columns are Z @ `to_u`. Its entries of theta start at `first`."""

    prefix: str
    term: GroupTerm
    to_u: Floats
    first: int
    columns: Ints  # (coefficient, level), in v

    def root(self, theta: Floats) -> Floats:
        """C in the columns' own units, for each row of theta."""
        size = len(self.to_u)
        if size == 1:
            return self.to_u * theta[:, self.first, None, None]
        lower = np.zeros((len(theta), size, size))
        lower[:, _upper_ones(size).T > 0] = theta[:, self.first : self.first + size * (size + 1) // 2]
        return self.to_u @ lower


@cache
def _upper_ones(size: int) -> Floats:
    return np.tri(size).T


def standardising(X: Floats) -> Floats:
    """The upper triangular matrix that gives the columns a mean square of 1, and no products."""
    if X.shape[1] == 1:
        return 1 / np.sqrt(X.T @ X / len(X))
    upper = dgeqrf(X)[0][: X.shape[1]] * _upper_ones(X.shape[1])[: len(X)]
    sizes = list(map(abs, (diagonal := upper.diagonal()).tolist()))
    if len(upper) < X.shape[1] or min(sizes) < 1e-15 * max(sizes):
        return np.diag(1 / np.sqrt(np.square(X).mean(axis=0) + 1e-300))
    return dtrtri(upper)[0] * np.copysign(len(X) ** 0.5, diagonal)


class Problem:
    """`fixed` gives each part's place in theta, and `to_b` its coefficients from those entries."""

    def __init__(self, family: Family, data: CountData):
        self.family, self.design, self.count = family, data.design, len(data.y)
        parts = {k: part for k, part in fitted_parts(data.design).items() if k != ZERO or family.form.zero}
        varies = ZERO in parts and bool(parts[ZERO].terms)
        self.aligned = varies or (ZERO in parts and self.count >= 2 * TILE_ROWS)
        """Whether the zero part has the count part's rows."""
        self.skeleton = skeleton_of(parts, joint=varies and not family.form.truncated)
        self.pattern, columns = self.skeleton.pattern, self.skeleton.columns
        self.length = self.pattern.staged + self.pattern.width
        self.fixed: dict[str, slice] = {}
        self.to_b = {prefix: standardising(part.X) for prefix, part in parts.items()}
        self.terms: list[Term] = []
        self.coefs = sum(map(len, self.to_b.values()))
        self.parts, done = dict[str, Part](), 0
        for prefix, part in parts.items():
            self.fixed[prefix] = slice(done, done + len(part.coefs))
            to_b = np.zeros((len(part.coefs), len(part.coefs) + 1))
            to_b[:, :-1] = self.to_b[prefix]
            standard = self._add_terms(prefix, part, columns[prefix])
            self.parts[prefix] = Part(standard, to_b, self.length + done, columns[prefix])
            done += len(part.coefs)
        self.dispersion = family.distribution.dispersion
        self.size = self.coefs + len(self.skeleton.groups.entries) + bool(self.dispersion)
        self.scales = [self.coefs + k for k in self.skeleton.scales]
        self.scales += [self.size - 1] * bool(self.dispersion)
        """The entries of theta that are 0 at a boundary."""
        self._slots: Ints | None = None
        # As large as it can be unnoticed, since a small one magnifies the noise in the dispersion's score.
        sizes = data.y if data.design.trials is None else data.design.trials
        total = float(sizes.sum())
        self._least_square = _UNNOTICED / (len(sizes) + total)
        self._coarseness = min(max(total / _FINE_TOTAL, 1.0), _COARSEST)
        self.take(data.y)

    def _add_terms(self, prefix: str, part: Design, columns: list[Ints]) -> Design:
        """Returns the part with its varying columns standardised."""
        standard = []
        for term in part.terms:
            size, first = len(term.coefs), self.coefs + self.skeleton.firsts[len(self.terms)]
            own, columns = np.array(columns[:size]), columns[size:]
            to_u = _ONE if term.coefs == ("1",) else standardising(term.Z)
            self.terms.append(Term(prefix, term, to_u, first, own))
            standard.append(term if to_u is _ONE else replace(term, Z=term.Z @ to_u))
        return part if tuple(standard) == part.terms else replace(part, terms=tuple(standard))

    def take(self, y: Ints, weight: int = 1) -> None:
        """Make these the counts, of rows that each stand for so many."""
        self.y, self._weight = y, weight
        vars(self).pop("thinned", None)
        if self._slots is not None and self.packed.tiles == 1:
            total = self.likelihood.parts[0].total
            total[:] = np.bincount(self._slots, y, len(total))
            self.likelihood: Likelihood = self.likelihood._replace(tally=tally_of(y))
            self.packed: Packed = self.packed._replace(likelihood=self.likelihood)
            return
        self.likelihood, self._slots = tabulate(
            self.family, CountData(y, self.design), self.parts, self.aligned
        )
        if weight > 1:
            self.likelihood.tally[1] *= weight
            for rows in self.likelihood.parts:
                rows.copies[:], rows.total[:] = weight * rows.copies, weight * rows.total
        may_tile = self.aligned or ZERO not in self.parts
        tiles = max(len(self.likelihood.parts[0].total) // TILE_ROWS * may_tile, 1)
        settings = self.dispersion.power if self.dispersion else 0, self._least_square, self._coarseness
        self.packed = pack(
            self.likelihood, tiles, self.skeleton.groups, self.length + padded(self.coefs), *settings
        )

    @cached_property
    def thinned(self) -> "Problem | None":
        """Where rows abound, a few that each stand for several. Its top is a cheap start for the search."""
        if len(self.likelihood.parts[0].total) < max(_MANY_ROWS, _ROWS_AN_EFFECT * self.length):
            return None
        few, rows = copy(self), np.flatnonzero(np.random.default_rng(0).random(len(self.y)) < 1 / _THINNING)
        few.design, few._slots = self.design.take(rows), None
        few.parts = {prefix: part.take(rows) for prefix, part in self.parts.items()}
        few.take(self.y[rows], self._weight * _THINNING)
        return few

    def start(
        self, sd: float = _FIRST_SD, dispersion: float = _FIRST_DISPERSION, zero: float = 0.5
    ) -> Floats:
        """Weighted least squares on each row's own predictor. `zero` is the share of zeros that are extra."""
        theta, rows = np.zeros(self.size), self.likelihood.parts[0]
        own, weight = own_predictors(rows)
        weighted = rows.X * weight
        gram = weighted @ rows.X.T
        gram.ravel()[:: len(gram) + 1] += 1e-8 * (1 + gram[0, 0])
        theta[self.fixed[""]] = dgesv(gram, weighted @ own)[2]
        if ZERO in self.fixed:
            part = self.parts[ZERO].design
            share = (
                ((self.y == 0).sum() + 0.5) / (len(self.y) + 1) * (1 if self.family.form.truncated else zero)
            )
            wanted = np.log(share / (1 - share)) - part.offset
            theta[self.fixed[ZERO]] = wanted @ part.X @ self.to_b[ZERO] / len(wanted)
        for k in self.skeleton.sds:
            theta[self.coefs + k] = sd
        for each in self.terms:
            if each.term.serial:
                gaps = each.term.serial.chained()[1]
                theta[each.first + 1] = np.arcsin(_FIRST_CORRELATION ** (1 / np.median(gaps[gaps > 0])))
        if self.dispersion:
            theta[-1] = dispersion
        return theta

    def log_constant(self) -> float:
        """What the compiled log likelihood leaves out."""
        constant, (counts, times) = self.family.distribution.log_constant, self.likelihood.tally
        trials = self.design.trials
        return constant(counts, None) @ times if trials is None else constant(self.y, trials).sum()

    def population(self, theta: Floats) -> Values:
        """The population-level parameters, for each row of theta."""
        values = {f"{prefix}b": theta[:, at] @ self.to_b[prefix].T for prefix, at in self.fixed.items()}
        lists: dict[str, list[Floats]] = {}
        for each in self.terms:
            root = each.root(theta)
            sds = np.sqrt(np.square(root).sum(axis=2))
            lists.setdefault(f"{each.prefix}sigma", []).append(sds)
            if each.term.serial:
                lists.setdefault(f"{each.prefix}rho", []).append(
                    LARGEST_RHO * np.sin(theta[:, [each.first + 1]])
                )
            elif len(each.to_u) > 1:
                unit = root / np.maximum(sds, 1e-300)[..., None]
                pairs = (unit @ unit.swapaxes(1, 2))[:, _upper_ones(len(each.to_u)).T == 0]
                lists.setdefault(f"{each.prefix}rho", []).append(pairs.clip(-1, 1))
        values |= {name: np.concatenate(each, axis=1) for name, each in lists.items()}
        if self.dispersion:
            value = (np.sinh(theta[:, -1]) ** 2 + self._least_square) ** (self.dispersion.power / 2)
            if part := self.design.dispersion:
                free = np.column_stack([np.log(value), values[f"{DISPERSION}b"]])
                values[f"{DISPERSION}b"] = free @ dispersion_basis(part).T
            else:
                values[self.dispersion.name] = value
        return values

    def effects(self, theta: Floats, v: Floats) -> Values:
        """u, for each row of theta and of v."""
        lists: dict[str, list[Floats]] = {}
        for each in self.terms:
            effects = each.root(theta) @ v[:, each.columns]
            lists.setdefault(f"{each.prefix}u", []).append(effects.reshape(len(v), -1))
        return {name: np.concatenate(each, axis=1) for name, each in lists.items()}
