"""`countlab.Fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from countlab.api import display
from countlab.api.arguments import choose_seed
from countlab.data import Design
from countlab.errors import InputError
from countlab.estimators.options import POSTERIOR, Analysis
from countlab.fits import prediction
from countlab.fits import summary as fit_summary
from countlab.fits.conditioning import Effects
from countlab.fits.covariates import has_columns
from countlab.fits.effects import effects_table
from countlab.fits.fitted import Fitted
from countlab.fits.means import expected_means
from countlab.fits.predictive_checks import predictive_checks
from countlab.fits.prior_advice import PriorFlag, prior_flags, prior_notice
from countlab.fits.prior_sensitivity import log_prior_densities, sensitivity_table
from countlab.fits.residuals import fitted_values, quantile_residuals
from countlab.fits.separation import separation_notice
from countlab.io.atomic import write_text
from countlab.io.netcdf import to_json, write_netcdf
from countlab.io.tables import Source
from countlab.models.checks import check_interval

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from countlab.report.fit.page import FitPage

_ROW_DIMS = ("chain", "draw", "obs")


class Fit:
    """A fitted model with its data. `countlab.fit` and `countlab.load` make one."""

    def __init__(self, fitted: Fitted, analysis: Analysis | None = None):
        self._fitted, self._analysis = fitted, analysis or Analysis()

    @property
    def estimator(self) -> str:
        """`posterior`, `ml`, `quasi` or `linear`."""
        return self._analysis.estimator

    @property
    def loglik(self) -> float:
        """The highest log likelihood, with all its constants. It is NaN for a posterior and for `quasi`."""
        return np.nan

    @property
    def aic(self) -> float:
        """Akaike's information criterion, where there is a `loglik`."""
        return np.nan

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, where there is a `loglik`. It counts rows, and not groups."""
        return np.nan

    @property
    def singular(self) -> bool:
        """Whether an sd is estimated as 0, a correlation as 1 in size, or a dispersion at its limit."""
        return False

    @cached_property
    def trace(self) -> xr.DataTree:
        """The draws, the data and the settings, in ArviZ's schema."""
        tree = self._fitted.to_tree()
        if self._analysis != Analysis():
            tree.attrs["analysis"] = to_json(asdict(self._analysis))
        return tree

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return fit_summary.summary_table(self._fitted, self._fitted.parameters)

    @cached_property
    def _prior_flags(self) -> list[PriorFlag]:
        return prior_flags(self._fitted)

    @cached_property
    def _notes(self) -> list[str]:
        """What a printed fit says below its table."""
        from countlab.fits.residual_checks import residual_notice  # SciPy is slow to import

        tails = fit_summary.tail_notice(self._fitted, self._summary)
        priors = [*separation_notice(self._fitted.data), *prior_notice(self._prior_flags)]
        return [self.verdict, *tails, *priors, *residual_notice(self._fitted)]

    @property
    def converged(self) -> bool:
        """Whether the chains have converged, or the search has found a finite maximum."""
        return fit_summary.convergence_problem(self._summary) is None

    @property
    def verdict(self) -> str:
        """Whether the fit has converged, in words."""
        problem = fit_summary.convergence_problem(self._summary)
        return problem or f"The chains have converged. {fit_summary.worst_diagnostics(self._summary)}"

    def summary(
        self, parameters: str | Sequence[str] | None = None, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """One row a scalar of the named parameters.

        A posterior gives all by default, with equal-tailed intervals and diagnostics. The other estimators
        give the population-level ones, with `estimate`, `se`, `lower`, `upper` and `p_value`.
        """
        if not parameters and interval == 0.95:
            return self._summary.copy()
        fitted = self._fitted
        names = [parameters] if isinstance(parameters, str) else parameters or fitted.draws.posterior
        chosen = [fitted.model.parameter(name) for name in names]
        if any(parameter.name in fitted.thinned for parameter in chosen):
            fitted = fitted.with_effects
        if absent := [parameter.name for parameter in chosen if parameter not in fitted.parameters]:
            raise InputError(f"The draws of {', '.join(absent)} were left out of this trace.")
        return fit_summary.summary_table(fitted, chosen, interval)

    def rate_ratios(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The factor by which a unit of each covariate multiplies the rate, or for a binomial the odds.

        The intercept's is the rate or the odds themselves.
        """
        names = [parameter.name for parameter in self._fitted.population]
        return fit_summary.rate_ratios(self._fitted, self.summary(names, interval=interval))

    def tests(
        self,
        test: str | None = None,
        df: str | float | None = None,
        *,
        resamples: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """A row for each fixed term of the count part, tested after all that do not contain it.

        Args:
            test: `wald`, `lrt` or `bootstrap`. This and the next two default to the fit's own.
            df: The denominator's degrees of freedom: `none`, `residual`, `between_within` or a number.
            resamples: How many data sets the bootstrap simulates.
            seed: For the bootstrap. Default: the fit's.
        """
        found = self._tests(self._analysis.changed(test, df, resamples), self._seed(seed))
        columns = ["df", "df_denominator", "statistic", "p_value"]
        return pd.DataFrame(list(found.values()), pd.Index(list(found), name="term"), columns)

    def _tests(self, analysis: Analysis, seed: int) -> Mapping[str, Any]:
        from countlab.estimators.terms import degrees_of_freedom, fixed_terms, posterior_tests

        fitted = self._fitted
        if not has_columns(fitted):
            raise InputError("This trace lacks the table's columns, as in format 1. Fit the model again.")
        terms = fixed_terms(fitted.coding, fitted.data.design)
        df = degrees_of_freedom(analysis.df, fitted.data.design, terms)
        return posterior_tests(fitted.model, fitted.draws.posterior, df, terms)

    def probability(self, statement: str) -> float:
        """The posterior probability of a statement such as `b[treated] < 0` or `exp(b[x]) > 1.2`."""
        from countlab.study.replicates.estimands import Evaluation

        fitted = self._posterior("probability()")
        try:
            lead, design = (fitted.draws.mcmc.chains, fitted.draws.mcmc.draws), fitted.data.design
            holds = Evaluation(fitted.draws.posterior, design, fitted.model, fitted.model, lead).of(statement)
        except KeyError as error:
            raise InputError(f"The trace lacks the draws of {error}.") from None
        if holds.shape != lead or not np.isin(holds, (0, 1)).all():
            raise InputError(f"'{statement}' must be true or false of each draw, as 'b[treated] < 0' is.")
        return float(holds.mean())

    def _posterior(self, what: str) -> Fitted:
        if self.estimator != POSTERIOR:
            raise InputError(f"{what} needs a posterior, and this fit has the estimator '{self.estimator}'.")
        return self._fitted

    def effects(self, factor: str | None = None, *, interval: float = 0.95) -> pd.DataFrame:
        """The deviation of each level of a grouping factor, for each coefficient that varies by it.

        A row has the `level` and the `coef`, which starts with `zero_` for a zero part.
        """
        check_interval(interval)
        return effects_table(self._fitted, factor, interval)

    def means(
        self, column: str, at: Any = None, *, interval: float = 0.95, by: Any = None, rate: bool = False
    ) -> pd.DataFrame:
        """The expected count with `column` set to each level, or to each value in `at`, in every row.

        All else stays as it is, and the result is averaged over the rows, and over the population of any
        group term that reads the column. For a posterior, `mean` is the median. A binomial gives shares.

        Args:
            by: A column, or a list of them. The rows of each of their levels are averaged apart.
            rate: Leave the offset out, which gives rates for one unit of exposure.
        """
        check_interval(interval)
        return expected_means(self._fitted, column, at, by, rate).table(interval)

    def contrasts(
        self,
        column: str,
        at: Any = None,
        *,
        interval: float = 0.95,
        by: Any = None,
        rate: bool = False,
        below: float | None = None,
    ) -> pd.DataFrame:
        """The ratio and difference of each pair of `means`: the later level against the earlier.

        Args:
            below: Add the posterior `probability` that the ratio lies below this value.
        """
        check_interval(interval)
        fitted = self._fitted if below is None else self._posterior("below=")
        if below is not None and not isinstance(below, Real):
            raise InputError(f"below must be a number such as 1, not {below!r}.")
        return expected_means(fitted, column, at, by, rate).contrasts(interval, below=below)

    def residuals(self, *, seed: int | None = None) -> pd.DataFrame:
        """Each row's `fitted` mean count, and a `residual` that is uniform on 0 to 1 under a right model."""
        residual = quantile_residuals(self._fitted, self._seed(seed)).residual
        return pd.DataFrame(
            {"fitted": fitted_values(self._fitted), "residual": residual}, self._rows(None)[1]
        )

    def residual_checks(self, *, seed: int | None = None) -> pd.DataFrame:
        """A row for each test of the `residuals`: whether it raises an alarm, and what to try next."""
        from countlab.fits.residual_checks import residual_checks  # SciPy is slow to import

        return residual_checks(self._fitted, quantile_residuals(self._fitted, self._seed(seed)))

    def predictive_checks(self, *, prior: bool = False) -> pd.DataFrame:
        """The data's share of zeros, dispersion and maximum against those of data drawn from the fit.

        Args:
            prior: Draw the data from the prior instead, which gives a prior predictive check.
        """
        return predictive_checks(self._fitted, prior).table()

    def prior_sensitivity(self) -> pd.DataFrame:
        """For each population-level scalar, what each unit of power on the `prior` that matters most does.

        The mean moves by `shift` sds, and the log of the sd by `spread`.
        """
        return sensitivity_table(self._posterior("prior_sensitivity()"))

    def prior_warnings(self) -> dict[str, str]:
        """Each population-level scalar whose estimate the prior dominates, with the reason."""
        return {flag.name: flag.reason for flag in self._prior_flags}

    def figures(self) -> dict[str, Figure]:
        """The report's figures by name."""
        return self._page().figures

    def report(self, path: str | Path | None = None) -> display.Page:
        """One offline page that explains the fit. It is written to `path`, and shows itself in a notebook."""
        page = display.Page(self._page().html())
        if path is not None:
            write_text(path, page)
        return page

    def _page(self) -> FitPage:
        from countlab.fits.assessment import Assessment
        from countlab.report.fit.page import FitPage

        return FitPage(Assessment(self._fitted, self._summary))

    def predict(
        self,
        data: Source | None = None,
        *,
        groups: str = "fitted",
        interval: float = 0.95,
        seed: int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        missing: Any = None,
    ) -> pd.DataFrame:
        """For each row of `data` (default: the fitted rows), the mean count and an interval for a new count.

        A group that the fit has not seen, or that is not named, gets its effects from the fitted population.
        With `groups="typical"` every group effect is 0 instead. The columns `mean`, `mean_lower` and
        `mean_upper` describe the mean count, and `median`, `lower` and `upper` a new count. A column such as
        `new_site` says whether the row's level is new. `seed` defaults to the fit's.
        The last five arguments settle how to read a file, as they do for `fit`.
        """
        check_interval(interval)
        design, index = self._rows(
            data, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet, missing=missing
        )
        rng = np.random.default_rng(self._seed(seed))
        return pd.DataFrame(
            prediction.prediction_columns(self._fitted, design, rng, _effects(groups), interval), index
        )

    def predict_draws(
        self,
        data: Source | None = None,
        *,
        groups: str = "fitted",
        seed: int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        missing: Any = None,
    ) -> xr.Dataset:
        """The draws behind `predict`: counts `y` and their means `expected`, by chain, draw and obs."""
        design, _ = self._rows(
            data, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet, missing=missing
        )
        drawn = prediction.predict(
            self._fitted, design, np.random.default_rng(self._seed(seed)), _effects(groups)
        )
        return self._fitted.dataset({name: (_ROW_DIMS, values) for name, values in drawn.items()}, design)

    def _rows(self, data: Source | None, **reading: Any) -> tuple[Design, pd.Index | None]:
        if data is None:
            return self._fitted.data.design, self._fitted.data.design.index
        index = data.index if isinstance(data, pd.DataFrame) else None
        return replace(
            self._fitted.coding.apply(data, self._fitted.data.design.columns, **reading), index=index
        ), index

    def _seed(self, seed: int | None) -> int:
        return self._fitted.seed if seed is None else choose_seed(seed)

    def add_log_likelihood(self) -> Self:
        """Add each row's log likelihood to the trace, for ArviZ's `loo` and `compare`."""
        if "log_likelihood" not in self.trace:
            values = prediction.pointwise_log_likelihood(self._posterior("add_log_likelihood()"))
            self.trace["log_likelihood"] = self._fitted.dataset({"y": (_ROW_DIMS, values)})
        return self

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """What the installed ArviZ takes: InferenceData in 0.x, and a DataTree in 1.x.

        Args:
            log_likelihood: Add each row's, for `loo` and `psense`.
            posterior_predictive: Add new counts for the fitted rows, for `plot_ppc`.
        """
        import arviz

        fitted, tree = (
            self._posterior("to_arviz()"),
            (self.add_log_likelihood() if log_likelihood else self).trace.copy(),
        )
        if fitted.model.log_prior:
            densities = log_prior_densities(fitted).items()
            shape = fitted.draws.mcmc.chains, -1
            tree["log_prior"] = fitted.dataset(
                {key: (_ROW_DIMS[:2], each.reshape(shape)) for key, each in densities}
            )
        if posterior_predictive:
            tree["posterior_predictive"] = self.predict_draws()[["y"]]
        if not arviz.__version__.startswith("0."):
            return tree
        groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
        return arviz.InferenceData(attrs=dict(tree.attrs), **groups)

    def save(self, path: str | Path) -> None:
        """Write the trace as netCDF. An existing file is replaced once the new one is whole."""
        write_netcdf(self.trace, path)

    def __repr__(self) -> str:
        return f"<countlab.Fit: {self._fitted.description}>"

    def __str__(self) -> str:
        return display.as_text(self._fitted, self._summary, self._notes)

    def _repr_html_(self) -> str:
        return display.as_html(self._fitted, self._summary, self._notes)


def _effects(groups: str) -> Effects:
    if groups not in ("fitted", "typical"):
        raise InputError(f"groups must be 'fitted' or 'typical', not {groups!r}.")
    return "typical" if groups == "typical" else "fitted"
