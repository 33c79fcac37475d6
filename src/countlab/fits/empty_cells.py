"""Which rows a fit can say nothing of, since they need a coefficient that its data could not estimate."""

import warnings

import numpy as np

from countlab.data import Design, Floats
from countlab.errors import CountlabWarning
from countlab.fits.fitted import Fitted
from countlab.fits.labels import mentions
from countlab.formula.columns import ModelFrame


def inestimable_rows(fitted: Fitted, design: Design) -> Floats:
    """A mask of the rows that lie outside the span of the fitted ones. It warns of the first."""
    recipe, found = fitted.coding, np.zeros(design.rows, dtype=bool)
    if not recipe.dropped:
        return found
    old, new = (recipe.with_aliased().code(each.columns) for each in (fitted.data.design, design))
    for prefix, part in new.parts.items():
        kept = np.isin(part.coefs, fitted.data.design.parts[prefix].coefs)
        X = old.parts[prefix].X
        implied = part.X[:, kept] @ np.linalg.lstsq(X[:, kept], X[:, ~kept])[0]
        found |= ~np.isclose(implied, part.X[:, ~kept], rtol=1e-6, atol=1e-6).all(axis=1)
    if found.any():
        rows = ModelFrame(design.columns)
        names = [name for name in recipe.covariates if any(mentions(label, name) for label in recipe.dropped)]
        cell = " and ".join(
            f"{name} is '{levels[codes[found.argmax()]]}'"
            for name in names
            for codes, levels in [rows.categories(name)]
        )
        message = f"The data have no rows in which {cell}, so whatever depends on such rows is left empty."
        warnings.warn(message, CountlabWarning, stacklevel=4)
    return found
