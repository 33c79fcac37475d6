"""Errors and intervals for estimands, from point estimates and their covariance."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from countlab.data import Floats, Values
from countlab.estimators.points import Points
from countlab.estimators.significance import critical_value

_STEP = 1e-5  # This finite difference is in standard errors.

Derive = Callable[[Values], Values]
"""Given rows of parameters, it returns those estimands that read no NaN."""


def estimand_points(
    derive: Derive, points: Values, covariance_factor: Values, df: Values, intervals: Sequence[float]
) -> Values:
    """Return each estimand as stacked `Points`, given each parameter in that form.

    An interval's ends are the estimand's values at those of the estimates, moved the way that changes it
    most. So the interval of exp(b) is the exponential of that of b.
    """
    estimates = {name: Points.of_stack(each).estimate[None] for name, each in points.items()}
    rows, count = len(next(iter(points.values()))), len(next(iter(covariance_factor.values())))
    factor = {
        name: covariance_factor.get(name, np.full((count, *each.shape[1:]), np.nan))
        for name, each in estimates.items()
    }

    def at_errors(errors: Floats) -> Values:
        return derive(
            {
                name: each + np.tensordot(errors, np.nan_to_num(factor[name]), 1)
                for name, each in estimates.items()
            }
        )

    stepped = at_errors(_STEP * np.eye(count + 1, count, -1))
    have_errors = derive({name: each + 0 * factor[name][:1] for name, each in estimates.items()})
    found = {name: np.full(rows, np.nan) for name in derive(estimates)}
    for name, stack in found.items():
        point, estimate = Points.of_stack(stack), stepped[name][0]
        slopes = (stepped[name][1:] - estimate) / _STEP
        point.estimate[...], se = estimate, np.linalg.norm(slopes)
        if name not in have_errors or not se > 0:
            continue
        critical = critical_value(np.array(intervals), _least_df(derive, estimates, df, name))
        signed = np.outer(critical, [-1, 1]).ravel()
        ends = at_errors(np.outer(signed, slopes / se)).get(name, np.nan * signed)
        if not ((ends - estimate) * signed > 0).all():  # The estimand turns back within the interval.
            ends = estimate + signed * se
        point.se[...], point.lower[:], point.upper[:] = se, ends[::2], ends[1::2]
    return found


def _least_df(derive: Derive, estimates: Values, df: Mapping[str, Floats], name: str) -> float:
    """Return the least degrees of freedom among the estimates that an estimand reads."""
    for value in sorted({each for array in df.values() for each in array[np.isfinite(array)].tolist()}):
        without = {key: np.where(df.get(key, 0) == value, np.nan, each) for key, each in estimates.items()}
        if name not in derive(without):
            return value
    return np.inf
