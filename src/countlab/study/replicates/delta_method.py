"""Errors and intervals for estimands, from point estimates and their covariance."""

from collections.abc import Callable, Sequence

import numpy as np

from countlab.data import Floats, Values
from countlab.estimators.points import Points
from countlab.estimators.significance import critical_value

_STEP = 1e-5  # This finite difference is in standard errors.

Derive = Callable[[Values], Values]
"""Given rows of parameters, it returns those estimands that read no NaN."""


def estimand_points(
    derive: Derive,
    points: Values,
    covariance_factor: Values,
    df: Values,
    diverging_path: Values,
    intervals: Sequence[float],
) -> Values:
    """Return each estimand as stacked `Points`, given each parameter in that form.

    An estimand of one scalar has that scalar's interval, transformed. Any other has its values at the ends of
    the estimates' joint interval, in the direction that changes it most. `diverging_path` has points at even
    steps along the way to any infinite estimates.
    """
    shapes = {name: stack.shape[1:] for name, stack in points.items()}

    def table_of(arrays: Values) -> Floats:
        rows = max((len(each) for each in arrays.values()), default=1)
        full = [arrays.get(name, np.full((rows, *shape), np.nan)) for name, shape in shapes.items()]
        return np.concatenate([each.reshape(rows, -1) for each in full], axis=1)

    def evaluate(table: Floats) -> Values:
        arrays, start = {}, 0
        for name, shape in shapes.items():
            size = int(np.prod(shape))
            arrays[name] = table[:, start : start + size].reshape(len(table), *shape)
            start += size
        return derive(arrays)

    scalars, factor, degrees = Points.of_stack(table_of(points)), table_of(covariance_factor), table_of(df)[0]
    # An infinite estimate without a sign is NaN. Its estimands have no estimate, but keep its interval.
    unsigned = np.isnan(scalars.estimate) & np.isinf(scalars.se)
    scalars.estimate[unsigned] = 0
    estimate, errors = scalars.estimate, np.nan_to_num(factor)
    reads = _scalars_read(evaluate, estimate)
    stepped = evaluate(estimate + _STEP * np.vstack([np.zeros(len(estimate)), errors]))
    found = {}
    for name, values in stepped.items():
        found[name] = np.full(len(intervals) * 2 + 3, np.nan)
        point, read = Points.of_stack(found[name]), reads.get(name, np.arange(0))
        point.estimate[...] = np.nan if unsigned[read].any() else values[0]
        if np.isinf(scalars.se[read]).any() or np.isinf(estimate[read]).any():
            point.se[...] = np.inf
            if len(read) > 1 and diverging_path:
                point.estimate[...], point.se[...] = _limit(evaluate(table_of(diverging_path))[name])
        elif not np.isnan(factor[0, read]).any():
            slopes = (values[1:] - values[0]) / _STEP
            se = np.linalg.norm(slopes)
            if se > 0:
                point.se[...] = se

        def at(table: Floats, name: str = name) -> Floats:
            return evaluate(table).get(name, np.full(len(table), np.nan))

        if len(read) == 1 and _transform_intervals(at, scalars, read[0], point):
            continue
        if np.isfinite(point.se):
            # A function that gives no degrees of freedom has normal intervals.
            least = np.min(degrees[read], initial=np.inf, where=~np.isnan(degrees[read]))
            signed = np.outer([-1, 1], critical_value(np.array(intervals), least)).ravel()
            ends = at(estimate + np.outer(signed, slopes / se) @ errors)
            if not ((ends - values[0]) * signed > 0).all():  # The estimand turns back within the interval.
                ends = values[0] + signed * se
            point.lower[:], point.upper[:] = ends.reshape(2, -1)
    return found


def _scalars_read(evaluate: Callable[[Floats], Values], estimate: Floats) -> dict[str, Floats]:
    """Find the scalars on which each estimand depends, by moving one at a time from two ordinary points."""
    count = len(estimate)
    moves = np.vstack([np.zeros(count), 0.1 * np.eye(count)])
    bases = np.linspace(0.3, 0.4, count), np.nan_to_num(estimate, posinf=1, neginf=-1)
    table = np.where(np.isnan(estimate), np.nan, np.vstack([base + moves for base in bases]))
    reads = {}
    for name, values in evaluate(table).items():
        changes = values.reshape(2, -1)[:, 1:] - values.reshape(2, -1)[:, :1]
        reads[name] = np.flatnonzero((np.abs(changes) > 0).any(axis=0))
    return reads


def _transform_intervals(at: Callable[[Floats], Floats], scalars: Points, k: int, point: Points) -> bool:
    """Give an estimand the intervals of scalar k, if it is monotone within them. Return whether it is."""
    ends = np.concatenate([scalars.lower[:, k], scalars.upper[:, k]])
    if np.isnan(ends).any():
        return False
    finite = np.append(ends, scalars.estimate[k])
    finite = finite[np.isfinite(finite)]
    between = np.linspace(finite.min(), finite.max(), 9) if len(finite) else np.zeros(1)
    table = np.tile(scalars.estimate, (len(ends) + len(between), 1))
    table[:, k] = np.concatenate([ends, between])
    values = at(table)
    in_order = values[np.argsort(table[:, k])]
    slack = 1e-12 * np.abs(np.nan_to_num(in_order[1:], posinf=0, neginf=0))
    if not ((in_order[:-1] <= in_order[1:] + slack).all() or (in_order[:-1] >= in_order[1:] - slack).all()):
        return False
    point.lower[:], point.upper[:] = np.sort(values[: len(ends)].reshape(2, -1), axis=0)
    return True


def _limit(values: Floats) -> tuple[float, float]:
    """Return the limit of three values on a diverging path, and an infinite error unless they agree."""
    first, second = np.diff(values)
    if abs(first) <= 1e-6 * abs(values[0]):
        return values[0], np.nan
    return (values[-1] if abs(second) < 0.9 * abs(first) else np.copysign(np.inf, first)), np.inf
