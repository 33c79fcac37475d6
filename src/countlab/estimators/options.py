"""The options of an analysis. Each is declared here once, with its default and its check."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from countlab.errors import InputError, suggest
from countlab.models.checks import whole_number

POSTERIOR = "posterior"
INTERVALS = ("auto", "wald", "profile")
MOST_NODES = 100
LARGEST_SD = 10
"""Past this sd, even that many nodes give an inaccurate likelihood."""
TESTS = ("auto", "wald", "lrt", "bootstrap")
DF_RULES = ("none", "residual", "between_within")
ERRORS = ("model", "CR0", "CR1", "CR2", "CR3")
SMALL_SAMPLE_ERRORS = ("CR2", "CR3")
CORRELATIONS = ("exchangeable", "independence")
GLMS = ("poisson", "binomial")
"""Without group terms, these are generalised linear models with their canonical links."""
_MOST_RESAMPLES = 10**6


def _check_test(test: Any) -> str:
    if test not in TESTS:
        raise InputError(f"There is no test {test!r}. {suggest(test, TESTS)}")
    return test


def _check_ci(ci: Any) -> str:
    if ci not in INTERVALS:
        raise InputError(f"ci cannot be {ci!r}. {suggest(ci, INTERVALS)}")
    return ci


def _check_se(se: Any) -> str:
    if se not in ERRORS:
        raise InputError(f"se cannot be {se!r}. Choose from: {', '.join(ERRORS)}.")
    return se


def _check_cluster(cluster: Any) -> str:
    if not isinstance(cluster, str) or not cluster.strip(":` "):
        raise InputError("cluster must be the name of a column.")
    return cluster


def _check_correlation(correlation: Any) -> str:
    if not isinstance(correlation, str) or correlation not in CORRELATIONS:
        raise InputError(
            f"There is no working correlation {correlation!r}: the estimator 'gee' has "
            f"{' and '.join(map(repr, CORRELATIONS))}. For correlation in time, add ar1(year + 0 | site) to "
            "the formula, with the estimator 'ml' or the posterior."
        )
    return correlation


def _check_quadrature(nodes: Any) -> int:
    count = whole_number("quadrature", nodes, 1)
    if count > MOST_NODES:
        raise InputError(f"quadrature is {count:,}, and the limit is {MOST_NODES} nodes.")
    return count


def _check_df(df: Any) -> str | float:
    if isinstance(df, Real) and not isinstance(df, bool) and 0 < float(df) < float("inf"):
        return float(df)
    if df not in DF_RULES:
        raise InputError(f"df must be a number above 0 or a rule, not {df!r}. {suggest(df, DF_RULES)}")
    return df


def _check_resamples(resamples: Any) -> int:
    count = whole_number("resamples", resamples, 1)
    if count > _MOST_RESAMPLES:
        raise InputError(f"resamples is {count:,}, and the limit is {_MOST_RESAMPLES:,}.")
    return count


def option(default: Any, check: Callable[[Any], Any], after_fit: bool = False) -> Any:
    """Declare an option. One that is used only `after_fit` lets methods that differ in it share a fit."""
    return field(default=default, metadata={"check": check, "after_fit": after_fit})


@dataclass(frozen=True)
class Analysis:
    """An estimator's name with its options. `Estimator.analysis` makes one from what a user gives."""

    estimator: str = POSTERIOR
    test: str = option("wald", _check_test, after_fit=True)
    df: str | float | None = option("none", _check_df, after_fit=True)
    """A rule for the denominator's degrees of freedom, or their number. None leaves it to the design."""
    resamples: int = option(999, _check_resamples, after_fit=True)
    ci: str = option("wald", _check_ci, after_fit=True)
    quadrature: int | None = option(None, _check_quadrature)
    """The nodes for each group effect, where 1 is Laplace's method. A model with no group terms has None."""
    se: str = option("model", _check_se)
    cluster: str | None = option(None, _check_cluster)
    """With None, a sandwich takes the formula's outermost grouping, or else each row."""
    correlation: str | None = option(None, _check_correlation)

    @property
    def has_sandwich(self) -> bool:
        return self.se != "model"

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPTIONS}

    @property
    def fit_settings(self) -> dict[str, Any]:
        """The settings that can change the solution, and not only what is inferred from it."""
        return {
            each.name: getattr(self, each.name) for each in fields(self) if not each.metadata.get("after_fit")
        }


OPTIONS: dict[str, Callable[[Any], Any]] = {
    each.name: each.metadata["check"] for each in fields(Analysis) if each.metadata
}
"""The check of each option, which returns its value in the usual form."""
