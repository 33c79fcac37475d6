"""A fit can say nothing of rows that need a coefficient which its data could not estimate."""

import warnings

import numpy as np

from countlab.data import Design, Floats
from countlab.errors import CountlabWarning
from countlab.fits.fitted import Fitted
from countlab.fits.labels import mentions
from countlab.formula.columns import ModelFrame


def inestimable_rows(fitted: Fitted, design: Design) -> Floats:
    """Return a mask of the rows that lie outside the span of the fitted ones, and warn of the first."""
    recipe = fitted.coding
    inestimable = np.zeros(design.rows, dtype=bool)
    if not recipe.dropped:
        return inestimable
    old, new = (recipe.with_aliased().code(each.columns) for each in (fitted.data.design, design))
    for prefix, part in new.parts.items():
        kept = np.isin(part.coefs, fitted.data.design.parts[prefix].coefs)
        X = old.parts[prefix].X
        implied = part.X[:, kept] @ np.linalg.lstsq(X[:, kept], X[:, ~kept])[0]
        inestimable |= ~np.isclose(implied, part.X[:, ~kept], rtol=1e-6, atol=1e-6).all(axis=1)
    if inestimable.any():
        rows = ModelFrame(design.columns)
        names = [name for name in recipe.covariates if any(mentions(label, name) for label in recipe.dropped)]
        conditions = []
        for name in names:
            codes, levels = rows.categories(name)
            conditions.append(f"{name} is '{levels[codes[inestimable.argmax()]]}'")
        cell = " and ".join(conditions)
        message = f"The data have no rows in which {cell}, so whatever depends on such rows is left empty."
        warnings.warn(message, CountlabWarning, stacklevel=4)
    return inestimable
