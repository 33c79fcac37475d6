"""A simulated design draws its covariates and its offset from these distributions."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Strict, model_validator

from countlab.study.keys.checking import Keys, Number, Positive, evaluate_constant

Expression = Annotated[str, Strict()]
NUMBERS = {
    "normal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "bernoulli": ("p",),
    "categorical": (),
    "exponential": ("mean",),
    "gamma": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "beta": ("mean", "sd"),
    "poisson": ("mean",),
    "negbinomial": ("mean", "alpha"),
    "t": ("df", "mean", "scale"),
}
"""These are the names of each distribution's parameters."""
_KEYS = NUMBERS | {"categorical": ("levels", "shares")}
_NUMERIC = {"levels", *(key for keys in NUMBERS.values() for key in keys)}
_MAX_LEVELS = 1000
_MOST_PARTS = 10
_SHARE_TOLERANCE = 0.005  # This lets 0.33 stand for a third.
ROWS = ("observation",)
"""This is the unit of a covariate that is drawn for each row."""


class Covariate(Keys):
    """One column. A bare name, such as `uniform`, takes that distribution's defaults.

    Each of a distribution's numbers may be an expression that reads the factors and the other columns.
    """

    distribution: Literal[
        "normal",
        "uniform",
        "bernoulli",
        "categorical",
        "exponential",
        "gamma",
        "lognormal",
        "beta",
        "poisson",
        "negbinomial",
        "t",
    ] = "normal"
    """What the values are drawn from."""
    value: str | None = None
    """In place of a distribution, an expression such as `period >= start`."""
    mean: Number | Expression = 0.0
    """Of the values themselves, also for `lognormal`."""
    sd: Positive | Expression = 1.0
    """For `normal`, `gamma`, `lognormal` and `beta`."""
    low: Number | Expression = 0.0
    """The lower end of a `uniform`."""
    high: Number | Expression = 1.0
    """Its upper end."""
    p: Annotated[Number, Field(ge=0, le=1)] | Expression = 0.5
    """The probability of a 1."""
    alpha: Positive | Expression | None = None
    """For `negbinomial`, whose variance is mean + mean^2 / alpha."""
    df: Positive | Expression | None = None
    """The degrees of freedom of a `t`."""
    scale: Positive | Expression = 1.0
    """What a `t` is multiplied by."""
    levels: Annotated[int, Field(ge=2, le=_MAX_LEVELS)] | Annotated[list[str], Field(min_length=2)] = 3
    """How many categories, or their names. The first is the baseline."""
    shares: list[Positive] | None = None
    """How common each category is. Default: all alike."""
    per: str | Annotated[list[str], Field(min_length=1)] = "observation"
    """Draw one value for each level of this factor, or each combination of several. A model with fixed
    levels has `group` and `subgroup`."""
    balanced: bool = False
    """Give each value its share as nearly as whole numbers allow, in random order."""
    within: str | None = None
    """Balance it within each level of this column, and as nearly as possible over all."""
    once: bool = False
    """Draw it once from the study's seed, so that it is the same in every replicate."""

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, given: Any) -> Any:
        """Turn a bare name into a mapping, and each expression of constants into its number."""
        if isinstance(given, str):
            return {"distribution": given}
        if not isinstance(given, Mapping):
            return given or {}
        return {key: evaluate_constant(each) if key in _NUMERIC else each for key, each in given.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        changed = self.model_dump(exclude_defaults=True)
        others = changed.keys() - {"value"}
        if self.value is not None and others:
            raise ValueError(
                f"'{min(others)}' does not go with `value`, which is worked out from other columns"
            )
        for owner, keys in _KEYS.items():
            for key in keys:
                if key in changed and key not in _KEYS[self.distribution]:
                    raise ValueError(f"'{key}' goes with `distribution: {owner}`, not {self.distribution}")
        for key, number in self.numbers.items():
            if number is None or (
                key == "mean"
                and key not in self.model_fields_set
                and self.distribution not in ("normal", "t")
            ):
                raise ValueError(f"`distribution: {self.distribution}` needs its '{key}'")
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g})")
        if self.within and not self.balanced:
            raise ValueError("'within' goes with `balanced: true`")
        if self.balanced and self.expressions:
            raise ValueError("'balanced' needs a number for p, and not an expression that reads a column")
        if len(set(self.categories)) < len(self.categories):
            raise ValueError("levels names a category twice")
        if self.shares is not None and len(self.shares) != len(self.categories):
            raise ValueError(f"shares must be a list of {len(self.categories)} numbers, one for each level")
        if self.balanced and not self.outcomes:
            raise ValueError(f"'balanced' goes with bernoulli or categorical, not {self.distribution}")
        return self

    @property
    def numbers(self) -> dict[str, Any]:
        """Return the distribution's parameters by name, or else the `value`. Any may be an expression."""
        if self.value is not None:
            return {"value": self.value}
        return {key: getattr(self, key) for key in NUMBERS[self.distribution]}

    @property
    def expressions(self) -> dict[str, str]:
        return {key: each for key, each in self.numbers.items() if isinstance(each, str)}

    @property
    def unit(self) -> tuple[str, ...]:
        """Return the factors for whose combinations one value is drawn."""
        return (self.per,) if isinstance(self.per, str) else tuple(sorted(set(self.per)))

    @property
    def outcomes(self) -> list[str]:
        """Return the labels of the values that it can take, or none if it is continuous."""
        return {"bernoulli": ["0", "1"], "categorical": self.categories}.get(self.distribution, [])

    @property
    def chances(self) -> list[float]:
        """Return the probability of each of the `outcomes`."""
        if self.distribution == "bernoulli":
            chances = [1 - float(self.p), float(self.p)]
        else:
            shares = self.shares or [1.0] * len(self.categories)
            chances = [share / sum(shares) for share in shares]
        return _as_fractions(chances) if self.balanced else chances

    @property
    def fewest_units(self) -> int:
        """Return the fewest units that give each of the `outcomes` its share."""
        chances = self.chances

        def suits(units: int) -> bool:
            counts = [round(units * chance) for chance in chances]
            misses = (abs(count / units - chance) for count, chance in zip(counts, chances, strict=True))
            return min(counts) > 0 and sum(counts) == units and max(misses) < _SHARE_TOLERANCE

        return next(filter(suits, range(len(chances), _MAX_LEVELS + 1)), 1)

    @property
    def categories(self) -> list[str]:
        return [str(k + 1) for k in range(self.levels)] if isinstance(self.levels, int) else self.levels

    def labels(self, name: str) -> list[str]:
        """Return the labels of its coefficients, as a formula would give them."""
        if self.distribution == "categorical":
            return [f"{name}[T.{level}]" for level in self.categories[1:]]
        return [name]


def _as_fractions(chances: list[float]) -> list[float]:
    """Return the simple fractions that some chances stand for, as 0.667 does for 2/3, or else the chances.

    A fraction must be written to three decimals, but thirds may have two.
    """
    for parts in range(2, _MOST_PARTS + 1):
        counts = [round(parts * chance) for chance in chances]
        fractions = [count / parts for count in counts]
        pairs = list(zip(fractions, chances, strict=True))
        is_near = all(abs(fraction - chance) < 0.0007 for fraction, chance in pairs)
        is_thirds = parts == 3 and all(round(fraction, 2) == round(chance, 9) for fraction, chance in pairs)
        if min(counts) > 0 and sum(counts) == parts and (is_near or is_thirds):
            return fractions
    return chances
