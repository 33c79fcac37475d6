"""All that a fit's page shows, worked out."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from countlab.data import Categories, Floats, Ints, quantiles
from countlab.errors import InputError
from countlab.fits import formula_parts
from countlab.fits.covariates import covariates, exposures
from countlab.fits.effects import varying_coefficients
from countlab.fits.fitted import Fitted
from countlab.fits.means import FEW_VALUES, expected_means
from countlab.fits.posterior import Posterior
from countlab.fits.predictive_checks import predictive_checks
from countlab.fits.prior_advice import prior_flags
from countlab.fits.prior_sensitivity import compare_with_prior, sensitivity_table
from countlab.fits.residual_checks import residual_checks
from countlab.fits.residuals import quantile_residuals
from countlab.fits.summary import summary_table
from countlab.formula.columns import Column

MOST_COVARIATES = 10
_ROW_BUDGET = 20 * 10**6  # for one covariate's means
_CURVE = np.linspace(0.02, 0.98, 9)


class GroupEffects(NamedTuple):
    """`panels` has a summary for each coefficient, with a row for each of `levels`."""

    key: str
    title: str
    levels: list[str]
    panels: dict[str, pd.DataFrame]
    table: pd.DataFrame


class Assessment:
    """The checks, means and group effects of a fit by any estimator."""

    def __init__(self, fitted: Fitted, summary: pd.DataFrame):
        self.fitted, self.summary = fitted, summary
        # Draws that are not finite can be neither simulated from nor compared with the prior.
        usable = fitted.is_finite
        self.sections = formula_parts.sections(fitted)
        self.zero_probability = formula_parts.zero_probability(fitted)
        self.groups = [*_tiers(fitted, summary), *_terms(fitted, summary)]
        self.checks = predictive_checks(fitted) if usable and fitted.data.y.dtype.kind != "f" else None

        self.covariates = covariates(fitted)
        self.residuals = quantile_residuals(fitted) if usable else None
        self.residual_checks = residual_checks(fitted, self.residuals) if self.residuals else None

        self.means: dict[str, pd.DataFrame] = {}
        self.contrasts: dict[str, pd.DataFrame] = {}
        self.notes_on_means: list[str] = []
        shown = [name for name in self.covariates if name not in exposures(fitted)][:MOST_COVARIATES]
        for name in shown if usable else ():
            self._add_means(name)

    def _add_means(self, name: str) -> None:
        at = _curve_points(self.covariates[name], self.fitted.data.design.frequencies)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = expected_means(self.fitted, name, at, budget=_ROW_BUDGET)
            except InputError as error:
                notes = [str(error)]
            else:
                self.means[name], notes = found.table(), [str(each.message) for each in caught]
                if len(found.values) > 1:
                    self.contrasts[name] = found.contrasts(references=1)
        self.notes_on_means += [note for note in notes if note not in self.notes_on_means]


class PriorAssessment:
    """What a posterior owes to its prior."""

    def __init__(self, fitted: Posterior):
        usable = fitted.is_finite
        self.comparisons = compare_with_prior(fitted) if usable else []
        self.flags = prior_flags(fitted)
        self.statements = formula_parts.prior_statements(fitted)
        self.sensitivity = sensitivity_table(fitted) if usable and fitted.model.log_prior else None
        self.checks = predictive_checks(fitted, prior=True) if usable and fitted.family else None


def _curve_points(column: Column, frequencies: Ints | None) -> Floats | None:
    if isinstance(column, Categories) or len(np.unique(column)) <= FEW_VALUES:
        return None
    return np.unique(quantiles(column, _CURVE, frequencies, nearest=True))


def _tiers(fitted: Fitted, summary: pd.DataFrame) -> Iterator[GroupEffects]:
    coords = fitted.data.design.coords
    for parameter in fitted.parameters:
        if parameter.dims[:1] in (("group",), ("subgroup",)):
            name, (tier, *rest) = parameter.name, parameter.dims
            titles = [f"{name}: {label}" for label in coords[rest[0]]] if rest else [name]
            rows = summary.loc[fitted.names(parameter)]
            panels = {title: rows.iloc[k :: len(titles)] for k, title in enumerate(titles) if len(rest) < 2}
            title = ": ".join(filter(None, [name, parameter.description]))
            table = summary.loc[fitted.distinct_names(parameter)]
            yield GroupEffects(name, title, list(map(str, coords[tier])), panels, table)


def _terms(fitted: Fitted, summary: pd.DataFrame) -> Iterator[GroupEffects]:
    for prefix, part in fitted.data.design.parts.items():
        if not part.terms:
            continue
        effects = fitted.model.parameter(f"{prefix}u")
        if isinstance(fitted, Posterior) and effects.name in fitted.thinned:
            rows = summary_table(fitted.with_effects, [effects])
        else:
            rows = summary.loc[fitted.names(effects)]
        panels: dict[str, dict[str, pd.DataFrame]] = {}
        for term, coef, at in varying_coefficients(part):
            panels.setdefault(term.factor, {})[f"{effects.name}[{coef}|{term.factor}]"] = rows.iloc[at]
        for factor, levels in {term.factor: list(term.levels) for term in part.terms}.items():
            title = f"{effects.name} by {factor}: {effects.description}"
            yield GroupEffects(
                f"{effects.name}_{factor}", title, levels, panels[factor], pd.concat(panels[factor].values())
            )
