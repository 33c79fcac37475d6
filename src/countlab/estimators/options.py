"""The choice of an estimator and of its tests, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from countlab.errors import InputError, suggest
from countlab.formula.recipe import Recipe
from countlab.models.checks import whole_number
from countlab.models.interface import Model
from countlab.models.linear import LINEAR
from countlab.models.structure import takes_terms

POSTERIOR = "posterior"
TITLES = {
    POSTERIOR: "the posterior",
    "ml": "maximum likelihood",
    "quasi": "quasi-likelihood",
    "linear": "least squares",
}
_TESTS = {
    POSTERIOR: ["wald"],
    "ml": ["wald", "lrt", "bootstrap"],
    "quasi": ["wald", "lrt"],
    "linear": ["wald", "lrt"],
}
_RULES = ("none", "residual", "between_within")
_MOST_RESAMPLES = 10**6


@dataclass(frozen=True)
class Analysis:
    """`df` is a rule for the denominator's degrees of freedom, or their number."""

    estimator: str = POSTERIOR
    test: str = "wald"
    df: str | float = "none"
    resamples: int = 999

    @classmethod
    def of(cls, estimator: Any, test: Any = None, df: Any = None, resamples: Any = None) -> "Analysis":
        if estimator not in list(TITLES):
            raise InputError(f"There is no estimator {estimator!r}. {suggest(estimator, TITLES)}")
        usual = cls(estimator, df="residual" if estimator in ("quasi", "linear") else "none")
        return usual.changed(test, df, resamples)

    def changed(self, test: Any = None, df: Any = None, resamples: Any = None) -> "Analysis":
        """With whatever is not None."""
        test, df = self.test if test is None else test, self.df if df is None else df
        if test not in _TESTS["ml"]:
            raise InputError(f"There is no test {test!r}. {suggest(test, _TESTS['ml'])}")
        if test not in (known := _TESTS[self.estimator]):
            raise InputError(
                f"The estimator '{self.estimator}' has no test '{test}'. Use "
                f"{' or '.join(map(repr, known))}, or the estimator 'ml'."
            )
        is_number = isinstance(df, Real) and not isinstance(df, bool) and 0 < float(df) < float("inf")
        if not is_number and df not in _RULES:
            raise InputError(f"df must be a number above 0 or a rule, not {df!r}. {suggest(df, _RULES)}")
        count = self.resamples if resamples is None else whole_number("resamples", resamples, 1)
        if count > _MOST_RESAMPLES:
            raise InputError(f"resamples is {count:,}, and the limit is {_MOST_RESAMPLES:,}.")
        return Analysis(self.estimator, test, float(df) if is_number else df, count)

    @property
    def description(self) -> str:
        """The test, in words."""
        if self.test == "bootstrap":
            return f"parametric bootstrap test with {self.resamples:,} resamples"
        name = (
            "Wald test"
            if self.test == "wald"
            else "likelihood-ratio test"
            if self.estimator == "ml"
            else "F test"
        )
        df = self.df.replace("_", "-") if isinstance(self.df, str) else f"{self.df:g}"
        return name if df == "none" else f"{name} with {df} degrees of freedom"

    def model_for(self, model: Model) -> Model:
        """The model that is really fitted."""
        if self.estimator == "linear":
            return LINEAR
        if self.estimator != POSTERIOR and not (takes_terms(model) and hasattr(model, "family")):
            raise InputError(
                f"The estimator '{self.estimator}' needs a formula model such as 'poisson', and "
                f"'{model.name}' is none. `countlab models` lists them."
            )
        if self.estimator == "quasi" and model.name not in ("poisson", "binomial"):
            raise InputError(
                f"The estimator 'quasi' goes with 'poisson' or 'binomial', not with '{model.name}'."
            )
        return model

    def check(self, recipe: Recipe) -> None:
        if self.estimator in ("quasi", "linear") and (bars := recipe.parts[""].bars):
            raise InputError(
                f"The estimator '{self.estimator}' takes no group terms, and the formula has "
                f"{bars[0].label}. Leave them out of the formula, or use the estimator 'ml'."
            )


def analysis_of(method: Any) -> Analysis:
    """That of anything with its four fields, such as a study's method."""
    return Analysis.of(method.estimator, method.test, method.df, method.resamples)
