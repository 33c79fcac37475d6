"""These checks find separation: counts that would send a coefficient to infinity."""

import numpy as np

from countlab.data import Categories, CountData
from countlab.fits.covariates import AnyFit, covariates, has_columns
from countlab.fits.labels import first_few, mentions
from countlab.formula.columns import ModelFrame, as_categories
from countlab.formula.group_terms import combine

_MOST_ROWS = 2000


def extreme_level(fitted: AnyFit, label: str, of_zero_part: bool) -> str | None:
    """Describe a level or cell of a coefficient's columns whose counts put its rate at 0 or infinity."""
    if not has_columns(fitted):
        return None
    y = fitted.data.y
    columns = {}
    for name, column in covariates(fitted).items():
        if mentions(label, name) and (isinstance(column, Categories) or len(np.unique(column)) == 2):
            columns[name] = as_categories(column)
    if not columns:
        return None
    extremes = {"only zeros": y == 0}
    if of_zero_part:
        extremes["no zeros"] = y > 0
    elif (trials := fitted.data.design.trials) is not None:
        extremes = {"no successes": y == 0, "no failures": y == trials}
    elif fitted.model.min_count or fitted.data.design.zero:
        extremes["no count above 1"] = y <= 1
    single_columns = [[name] for name in columns]
    for names in [*single_columns, list(columns)]:
        index, levels = combine(ModelFrame(columns), names, ":")
        # A coefficient compares the levels in its label with the baseline, so no other level bears on it.
        elsewhere = np.zeros(len(y), dtype=bool)
        for codes, labels in (columns[name] for name in names):
            named = [k for k, each in enumerate(labels) if f"[T.{each}]" in label or f"[{each}]" in label]
            elsewhere |= ~np.isin(codes, [0, *(named or [1])])
        for extreme, rows in extremes.items():
            if len(found := np.flatnonzero(np.bincount(index, elsewhere | ~rows) == 0)):
                return f"Level '{levels[found[0]]}' of {':'.join(names)} has {extreme}"
    return None


def separation_notice(data: CountData) -> list[str]:
    """Warn of complete separation in a binomial model, which a linear program finds (Konis 2007)."""
    design = data.design
    if design.trials is None or len(design.coefs) == 1:
        return []
    from scipy.optimize import linprog  # slow to import, and counts do without

    X = design.X / np.abs(design.X).max(axis=0)
    signed = np.unique(np.vstack([X[data.y > 0], -X[data.y < design.trials]]), axis=0)
    tried = signed[:: len(signed) // _MOST_ROWS + 1]
    # The program starts with some of the rows, and takes in those that its solution violates.
    while True:
        direction = linprog(-signed.sum(axis=0), -tried, np.zeros(len(tried)), bounds=(-1, 1)).x
        if direction is None:
            return []
        margins = signed @ direction
        if margins.min() > -1e-6:
            break
        tried = np.vstack([tried, signed[np.argsort(margins)[:100]]])
    if margins.max() < 1e-4:
        return []
    names = [f"b[{name}]" for name, size in zip(design.coefs, direction, strict=True) if abs(size) > 1e-6]
    return [
        f"The data show complete separation: they bound {first_few(names)} on one side at most, so the prior "
        "decides how large the estimate is."
    ]
