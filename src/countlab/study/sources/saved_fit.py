"""A saved fit can be the source of a study's true values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Design, Floats, Values
from countlab.errors import InputError
from countlab.fits.fitted import Fitted
from countlab.fits.labels import scalar_names
from countlab.fits.opening import draws_of
from countlab.fits.posterior import Posterior
from countlab.io.netcdf import read_netcdf
from countlab.models.checks import true_dims
from countlab.models.interface import Model, Parameter
from countlab.models.structure import predictor_of, role_of, takes_terms


def open_fit(truth: Mapping[str, Any], key: str, folder: Path, model: Model | None = None) -> Fitted:
    """Open the fit that `truth.draws` or `truth.posterior` names."""
    path = folder / Path(truth[key]).expanduser()
    try:
        return draws_of(read_netcdf(path), model)
    except KeyError:
        raise InputError(f"truth.{key}: {path} is not the trace of one fit.") from None
    except InputError as error:
        raise InputError(f"truth.{key}: {error}") from None


def open_posterior(truth: Mapping[str, Any], folder: Path, model: Model | None = None) -> Posterior:
    """Open the fit that `truth.posterior` names, at those of its draws that have every group effect."""
    fitted = open_fit(truth, "posterior", folder, model)
    if not isinstance(fitted, Posterior):
        raise InputError(
            f"truth.posterior: {truth['posterior']} holds no posterior. Use truth.draws, or fit again "
            "with the default estimator."
        )
    return fitted.with_effects.repeated()


def draws_by_label(fitted: Fitted, model: Model, layout: Design) -> dict[str, Floats]:
    """Return the fit's draws by label, for each true parameter that means the same in `model`."""
    coords = fitted.data.design.coords
    found: dict[str, Floats] = {}
    if not takes_terms(model) and len(layout.coefs) == len(coords["coef"]):
        # Its truth is a list, whatever the study calls its covariates.
        coords = coords if set(layout.coefs) == set(coords["coef"]) else layout.coords
    wanted = [_meaning(each) for each in model.parameters if each.is_given]
    for parameter in fitted.parameters:
        if _meaning(parameter) in wanted:
            draws = fitted.pooled_draws[parameter.name]
            if parameter.level == "shared":  # Each draw takes the next unit's value.
                draws = draws[np.arange(len(draws)), np.arange(len(draws)) % draws.shape[1]]
            labels = scalar_names(parameter.name, true_dims(parameter), coords)
            found |= dict(zip(labels, draws.reshape(len(draws), -1).T.copy(), strict=True))
    if not found:
        raise InputError(f"truth.draws: a fit of '{fitted.model.name}' has no parameter of '{model.name}'.")
    return found


class Augmented:
    """This doubles a fit's rows: once with their counts, and once with new counts from one of its draws.

    That draw is then one from the posterior of all the rows (Säilynoja, Schmitt, Bürkner and Vehtari 2025).
    """

    def __init__(self, fitted: Fitted):
        self.fitted = fitted
        design = fitted.data.design
        self.design = design.take(np.tile(np.arange(design.rows), 2))
        names = [parameter.name for parameter in fitted.model.parameters if "obs" not in parameter.dims]
        if lacking := set(names) - set(fitted.pooled_draws):
            raise InputError(
                f"truth.posterior: the fit kept no draws of {min(lacking)}. Fit again, and keep them all."
            )
        self.draws = {name: fitted.pooled_draws[name] for name in names}

    def draw(self, position: int, rng: Generator) -> tuple[CountData, Values]:
        model, data = self.fitted.model, self.fitted.data
        values = {name: np.asarray(draws[position]) for name, draws in self.draws.items()}
        # An effect of one row is no part of what the old and the new rows share.
        y = model.draw_counts(model.draw_effects(values, data.design, rng), data.design, rng)
        return CountData(np.concatenate([data.y, y]), self.design), values


def _meaning(parameter: Parameter) -> tuple[Any, ...]:
    """Return what must match for parameters of two models to mean the same.

    The predictor counts, since a hurdle's coefficients give the odds of another event than a zero-inflated
    model's.
    """
    predictor = role_of(parameter) == "coefficient" and predictor_of(parameter)
    return parameter.name, parameter.dims, parameter.support, predictor
