"""The denominator's degrees of freedom, for tests and intervals.

The between-within rule counts the levels of a grouping, less the fixed effects that are estimated from
differences between those levels. It looks at what the columns span, so their names and coding do not matter.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from countlab.data import Design, Floats, Ints
from countlab.errors import InputError
from countlab.estimators.terms import TermColumns

_VANISHES = 1e-18  # A column's sum of squares is rounding error once it has shrunk by this factor.
_SINGULAR = 1e-12  # An eigenvalue of a correlation matrix counts as 0 below this.


class Degrees(NamedTuple):
    """One part's degrees of freedom. They are infinite under the rule "none", and NaN where none are left."""

    coefficients: Floats
    varying: list[Floats]
    """Each group term has an array, with an entry for the sd of each of its coefficients."""
    residual: float


def degrees_of_freedom(rule: str | float, part: Design, terms: Mapping[str, TermColumns]) -> Degrees:
    """Apply a rule to one part of a model. All the columns of a term get the least of their numbers."""
    residual = float(
        {"none": np.inf}.get(rule, part.rows - len(part.coefs)) if isinstance(rule, str) else rule
    )
    coefficients = np.full(len(part.coefs), residual)
    varying = [np.full(len(term.coefs), residual) for term in part.terms]
    if rule == "between_within":
        for grouping in _groupings(part):
            of_columns, of_intercept, of_slopes = _between(part.X, grouping)
            np.minimum(coefficients, of_columns, out=coefficients)
            for k in grouping.terms:
                varying[k] = np.minimum(
                    varying[k], [of_slopes.get(c, of_intercept) for c in part.terms[k].coefs]
                )
        for term in terms.values():
            if len(term.own) > 1:
                coefficients[term.own] = coefficients[term.own].min()
    for each in (coefficients, *varying):
        each[each <= 0] = np.nan
    return Degrees(coefficients, varying, residual if residual > 0 else np.nan)


def check_df(rule: str | float | None, part: Design, terms: Mapping[str, TermColumns]) -> None:
    """Refuse a rule that a user has asked for, if it leaves some coefficient no degrees of freedom."""
    if rule is None or rule == "none":
        return
    lacking = np.isnan(degrees_of_freedom(rule, part, terms).coefficients)
    if lacking.any():
        raise InputError(
            f"df='{rule}' leaves '{part.coefs[lacking.argmax()]}' no degrees of freedom. It needs more "
            "groups or rows, or fewer coefficients."
        )


class _Grouping(NamedTuple):
    index: Ints
    slopes: dict[str, Floats]
    """These are the columns whose coefficients vary by it, other than the intercept."""
    terms: list[int]


def _groupings(part: Design) -> Iterator[_Grouping]:
    by_factor: dict[str, _Grouping] = {}
    for k, term in enumerate(part.terms):
        grouping = by_factor.setdefault(term.factor, _Grouping(term.index, {}, []))
        grouping.terms.append(k)
        if not term.serial:
            grouping.slopes.update((c, z) for c, z in zip(term.coefs, term.Z.T, strict=True) if c != "1")
        elif term.serial.series.any():  # Its effects are correlated throughout each of several series.
            yield _Grouping(term.serial.series[term.index], {}, [])
    yield from by_factor.values()
    yield from (_Grouping(index, {}, []) for index in (part.group, part.subgroup) if index is not None)


def _between(X: Floats, grouping: _Grouping) -> tuple[Floats, float, dict[str, float]]:
    """Return what one grouping allows each fixed column, its intercepts' sd, and each of its slopes' sds.

    A column that only the levels' own intercepts could absorb counts against those intercepts. One that needs
    a slope of their own, as `treated:time` does beside `(time | site)`, counts against that slope.
    """
    index, slopes = grouping.index, grouping.slopes
    sizes = np.bincount(index)
    levels = np.count_nonzero(sizes)
    found = np.full(X.shape[1], np.inf)
    if levels == 1:
        return found, np.inf, {}

    def centred(column: Floats) -> Floats:
        return column - (np.bincount(index, column) / np.maximum(sizes, 1))[index]

    within, squares = np.array([centred(column) for column in X.T]), np.einsum("ij,ij->j", X, X)
    constant, absorbed = _absorbed(within, squares)
    found[absorbed] = levels - constant

    def count_against(columns: list[Floats]) -> float:
        count, absorbed = _absorbed(
            _without_slopes(within, [centred(z) for z in columns], columns, index), squares
        )
        df = levels - np.ceil((count - constant) / len(columns))
        found[absorbed & np.isinf(found)] = df
        return df

    of_slopes = {name: count_against([z]) for name, z in slopes.items()}
    if len(slopes) > 1:  # A fixed column may be a combination of them, as under other contrasts.
        count_against(list(slopes.values()))
    return found, levels - constant, of_slopes


def _without_slopes(within: Floats, centred: list[Floats], raw: list[Floats], index: Ints) -> Floats:
    """Return what is left of each row of `within` after a regression on some columns in each level."""
    rest = np.vstack([*centred, within])
    for column in raw:
        z, rest = rest[0], rest[1:]
        squares = np.bincount(index, z * z)
        squares[squares <= _VANISHES * np.bincount(index, column * column)] = np.inf
        rest = np.array([each - z * (np.bincount(index, z * each) / squares)[index] for each in rest])
    return rest


def _absorbed(residuals: Floats, squares: Floats) -> tuple[int, Floats]:
    """Count the independent combinations of some columns that have no residual, and mark the columns in them.

    `residuals` has a row for each column, and `squares` has the columns' own sums of squares.
    """
    gram = residuals @ residuals.T
    absorbed = gram.diagonal() <= _VANISHES * squares
    count = np.count_nonzero(absorbed)
    if len(absorbed) - count > 1:
        others = np.flatnonzero(~absorbed)
        norms = np.sqrt(gram.diagonal()[others])
        values, vectors = np.linalg.eigh(gram[others][:, others] / np.outer(norms, norms))
        null = vectors[:, values < _SINGULAR]
        absorbed[others] = np.square(null).sum(axis=1) > 1e-10
        count += null.shape[1]
    return int(count), absorbed
