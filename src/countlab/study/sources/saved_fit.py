"""A saved fit, as the source of a study's true values."""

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
from countlab.io.netcdf import read_netcdf
from countlab.models.checks import true_dims
from countlab.models.interface import Model, Parameter
from countlab.models.structure import predictor_of, role_of, takes_terms


def open_fit(truth: Mapping[str, Any], key: str, folder: Path, model: Model | None = None) -> Fitted:
    """The fit that `truth.draws` or `truth.posterior` names."""
    path = folder / Path(truth[key]).expanduser()
    try:
        fitted = draws_of(read_netcdf(path), model)
        if key == "posterior" and not fitted.is_posterior:
            raise InputError(
                f"{path} holds no posterior. Use truth.draws, or fit again with the default estimator."
            )
        return fitted.with_effects if key == "posterior" else fitted
    except KeyError:
        raise InputError(f"truth.{key}: {path} is not the trace of one fit.") from None
    except InputError as error:
        raise InputError(f"truth.{key}: {error}") from None


def draws_by_label(fitted: Fitted, model: Model, layout: Design) -> dict[str, Floats]:
    """The fit's draws of what a truth gives, for each parameter that means the same in `model`."""
    coords, found = fitted.data.design.coords, dict[str, Floats]()
    if not takes_terms(model) and len(layout.coefs) == len(coords["coef"]):
        # Its truth is a list, whatever the study calls its covariates.
        coords = coords if set(layout.coefs) == set(coords["coef"]) else layout.coords
    wanted = [_sense(each) for each in model.parameters if each.level != "lower"]
    for parameter in fitted.parameters:
        if _sense(parameter) in wanted:
            draws = fitted.pooled_draws[parameter.name]
            if parameter.level == "shared":  # the units take turns
                draws = draws[np.arange(len(draws)), np.arange(len(draws)) % draws.shape[1]]
            labels = scalar_names(parameter.name, true_dims(parameter), coords)
            found |= dict(zip(labels, draws.reshape(len(draws), -1).T.copy(), strict=True))
    if not found:
        raise InputError(f"truth.draws: a fit of '{fitted.model.name}' has no parameter of '{model.name}'.")
    return found


class Augmented:
    """A fit's rows twice over: with their counts, and with new counts from one of its draws.

    That draw is then one from the posterior of all the rows (Säilynoja, Schmitt, Bürkner and Vehtari 2025).
    """

    def __init__(self, fitted: Fitted):
        self.fitted, design = fitted, fitted.data.design
        self.design = design.take(np.tile(np.arange(design.rows), 2))
        names = [parameter.name for parameter in fitted.model.parameters if "obs" not in parameter.dims]
        for name in sorted(set(names) - set(fitted.draws.posterior)):
            raise InputError(
                f"truth.posterior: the fit kept no draws of {name}. Fit again, and keep them all."
            )
        self.draws = {name: fitted.pooled_draws[name] for name in names}

    def draw(self, position: int, rng: Generator) -> tuple[CountData, Values]:
        model, data = self.fitted.model, self.fitted.data
        values = {name: np.asarray(draws[position]) for name, draws in self.draws.items()}
        # An effect of one row is no part of what the old and the new rows share.
        y = model.draw_counts(model.draw_effects(values, data.design, rng), data.design, rng)
        return CountData(np.concatenate([data.y, y]), self.design), values


def _sense(parameter: Parameter) -> tuple[Any, ...]:
    """A hurdle's coefficients give the odds of another event than a zero-inflated model's."""
    predictor = role_of(parameter) == "coefficient" and predictor_of(parameter)
    return parameter.name, parameter.dims, parameter.support, predictor
