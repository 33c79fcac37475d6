"""A point estimate of the mean count, which `mean_count()` in an estimand reads like a parameter."""

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.estimators.points import Points
from countlab.estimators.solution import NormalApproximation
from countlab.models.interface import Model
from countlab.study.replicates.delta_method import STEP, Fitted
from countlab.study.sources.evaluation import MEAN_COUNT

_AT_ONCE = 256  # This limits the memory that many group effects take.


def mean_count_and_slopes(approximation: NormalApproximation, model: Model, design: Design) -> Floats:
    """Return the mean of the fitted counts, and then its slope along each of a fit's independent errors.

    The true mean count is that of the data set's own groups, so the fitted counts include their effects.
    """
    assert model.expected_counts
    means, rows = [], approximation.dimension + 1
    for start in range(0, rows, _AT_ONCE):
        errors = STEP * np.eye(min(_AT_ONCE, rows - start), rows - 1, start - 1)
        values = approximation.parameters_at(errors)
        for k in range(len(errors)):
            means.append(model.expected_counts({n: each[k] for n, each in values.items()}, design).mean())
    return np.append(means[0], (np.array(means[1:]) - means[0]) / STEP)


def with_mean_count(fitted: Fitted, mean_and_slopes: Floats, errors: int, levels: int) -> Fitted:
    """Add the mean count to a fit's scalars.

    Its first slopes are along the `errors` rows of the covariance factor. The rest make one further row.
    """
    mean, slopes = mean_and_slopes[0], np.pad(mean_and_slopes[1:], (0, errors))
    factor: Values = {
        name: np.concatenate([rows, 0 * rows[:1]]) for name, rows in fitted.covariance_factor.items()
    }
    factor[MEAN_COUNT] = np.append(slopes[:errors], np.linalg.norm(slopes[errors:]))
    stack = np.full(2 * levels + 3, np.nan)
    Points.of_stack(stack).estimate[...] = mean
    # A mean over all the rows has the degrees of freedom of the best determined scalar.
    df = np.fmax.reduce(np.concatenate(list(fitted.df.values()), axis=None)) if fitted.df else np.inf
    return fitted._replace(
        points=fitted.points | {MEAN_COUNT: stack},
        covariance_factor=factor,
        df=fitted.df | {MEAN_COUNT: np.array([df])},
    )
