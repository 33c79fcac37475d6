"""`countlab.load` and `countlab.compare`."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from countlab.api.arguments import find_model
from countlab.api.estimated import EstimatedFit
from countlab.api.posterior import PosteriorFit
from countlab.api.result import Fit
from countlab.errors import InputError
from countlab.estimators.clusters import is_marginal
from countlab.estimators.options import Analysis
from countlab.fits import comparison
from countlab.fits.estimated import Estimated
from countlab.fits.posterior import Posterior
from countlab.fits.trees import in_fitted_order
from countlab.io.netcdf import read_netcdf
from countlab.models.interface import Model


def load(path: str | Path, *, model: str | Model | None = None) -> Fit:
    """Open a saved fit. A model of your own must be given again before the fit can predict.

    The file is read by its labels, so xarray may have sorted or transposed it, or cut out chains or draws.
    """
    tree = read_netcdf(path)
    found = None if model is None else find_model(model)
    try:
        tree = in_fitted_order(tree)
        if "estimator" in tree.attrs:
            result: Fit = EstimatedFit(Estimated.from_tree(tree, found))
        else:
            analysis = Analysis(**json.loads(tree.attrs.get("analysis", "{}")))
            result = PosteriorFit(Posterior.from_tree(tree, found), analysis)
    except KeyError:
        raise InputError(
            f"{path} is not the trace of one fit. For a study's files, use load_study or `countlab replay`."
        ) from None
    result.trace = tree
    return result


def compare(fits: Mapping[str, Fit] | Sequence[Fit], *, by: str | None = None) -> pd.DataFrame:
    """Rank fits of the same counts, best first: by AIC, or for posteriors by leave-one-out cross-validation.

    `difference` is how far each lies behind the best. A posterior's `doubtful_rows` counts the rows whose
    Pareto k is above 0.7, for which the approximation is poor. Fits that cannot be ranked fairly are refused.

    Args:
        fits: The fits by name, or a list of them.
        by: With `row`, posteriors are ranked even if they differ in a term that is constant within groups.
            The ranking then says only which of them best predicts a new row of a known group.
    """
    if by not in (None, "row"):
        raise InputError(f"by must be 'row' or be left out, not be {by!r}.")
    named: dict[Any, Any] = {}
    if isinstance(fits, Mapping):
        named = dict(fits)
    elif isinstance(fits, list | tuple):
        named = dict(enumerate(fits))
    if not named or not all(isinstance(each, Fit) for each in named.values()):
        raise InputError(
            "compare() takes fits by name, as in compare({'poisson': first, 'negbinomial': second})."
        )
    found = {str(name): fit for name, fit in named.items()}
    if len(estimators := sorted({fit.estimator for fit in found.values()})) > 1:
        raise InputError(
            f"The fits have different estimators ({', '.join(estimators)}). Fit them all by one."
        )
    estimated = {name: fit._estimated for name, fit in found.items() if isinstance(fit, EstimatedFit)}
    if any(math.isnan(each.estimates.loglik) for each in estimated.values()):
        raise InputError(
            f"A fit by '{estimators[0]}' has no likelihood to compare. Use fit.tests(), or 'ml'."
        )
    for name, each in estimated.items():
        if each.analysis.has_sandwich and is_marginal(each.data.design, each.analysis):
            raise InputError(
                f"The AIC of fit '{name}' takes the rows as independent, though they are clustered by "
                f"{each.analysis.cluster}. Use fit.tests(), or compare mixed models."
            )
    data = {name: (estimated[name] if estimated else fit._fitted).data for name, fit in found.items()}
    comparison.check_same_data(data)
    if estimated:
        if by:
            raise InputError("by='row' is for posteriors. AIC ranks these fits, and it leaves out no rows.")
        return comparison.by_aic(estimated)
    if by is None:
        comparison.check_rows_can_tell({name: fit._fitted for name, fit in found.items()})
    traces = {name: fit._for_loo() for name, fit in found.items() if isinstance(fit, PosteriorFit)}
    return comparison.by_loo(traces, [each.design for each in data.values()])
