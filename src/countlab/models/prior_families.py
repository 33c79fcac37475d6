"""These are the distributions that a prior can name. A new one for an sd or a dispersion is one entry."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats
from countlab.errors import InputError, suggest

POWERS = {"sd": 1, "variance": 2, "precision": -2}
"""An sd's prior may be `of` any of these powers of it."""
_LEAST, _MOST = 1e-12, 1e12  # Past these, a log density would be lost in rounding.
_FARTHEST_SEEN = 3.7  # Ten thousand normal draws reach about this many sds.


class Density(NamedTuple):
    """This is x^exponent exp(-rate x^power - curvature (log x - centre)^2 / 2), from `low` to `high`.

    With a `tail`, (1 + rate x^power)^-tail takes the place of exp(-rate x^power). Any power of x has a
    density of the same form, so one compiled function serves every family, whatever it is a prior of.
    """

    exponent: float = 0
    rate: float = 0
    power: float = 0
    tail: float = 0
    curvature: float = 0
    centre: float = 0
    low: float = 0
    high: float = math.inf

    def raised(self, k: float) -> "Density":
        """Return the density of x^k, which takes in the Jacobian."""
        low, high = sorted(end**k if end or k > 0 else math.inf for end in (self.low, self.high))
        return self._replace(
            exponent=(self.exponent + 1) / k - 1,
            power=self.power / k,
            curvature=self.curvature / k**2,
            centre=self.centre * k,
            low=low,
            high=high,
        )

    def log(self, x: Floats) -> Floats:
        """Return the log density between the bounds, up to a constant."""
        decay = self.rate * x**self.power
        decay = self.tail * np.log1p(decay) if self.tail else decay
        return self.exponent * np.log(x) - decay - self.curvature * (np.log(x) - self.centre) ** 2 / 2

    @property
    def tail_index(self) -> float:
        """Return the order below which x has moments. A lognormal has all, but a run can find only some."""
        if self.curvature:
            return _FARTHEST_SEEN * self.curvature**0.5
        if self.high < math.inf or (self.power > 0 and not self.tail):
            return math.inf
        return self.tail * max(self.power, 0) - self.exponent - 1


class PriorFamily(NamedTuple):
    """Its functions take its `numbers` last. Without `draw`, a draw is the quantile of a uniform one."""

    title: str
    numbers: tuple[str, ...]
    density: Callable[..., Density]
    quantile: Callable[..., Any]
    draw: Callable[..., float] | None = None


def _special() -> Any:
    from scipy import special  # SciPy is slow to import, and sampling does not need it.

    return special


POSITIVE = {
    "exponential": PriorFamily(
        "Exponential",
        ("mean",),
        lambda mean: Density(rate=1 / mean, power=1),
        lambda p, mean: -mean * np.log1p(-p),
        Generator.exponential,
    ),
    "half_normal": PriorFamily(
        "Half-normal",
        ("sd",),
        lambda sd: Density(rate=0.5 / sd**2, power=2),
        lambda p, sd: sd * _special().ndtri((1 + p) / 2),
    ),
    "half_t": PriorFamily(
        "Half-t",
        ("df", "scale"),
        lambda df, scale: Density(rate=1 / (df * scale**2), power=2, tail=(df + 1) / 2),
        lambda p, df, scale: scale * _special().stdtrit(df, (1 + p) / 2),
    ),
    "half_cauchy": PriorFamily(
        "Half-Cauchy",
        ("scale",),
        lambda scale: Density(rate=scale**-2, power=2, tail=1),
        lambda p, scale: scale * np.tan(np.pi * p / 2),
    ),
    "uniform": PriorFamily(
        "Uniform",
        ("low", "high"),
        lambda low, high: Density(low=low, high=high),
        lambda p, low, high: low + p * (high - low),
    ),
    "gamma": PriorFamily(
        "Gamma",
        ("shape", "rate"),
        lambda shape, rate: Density(exponent=shape - 1, rate=rate, power=1),
        lambda p, shape, rate: _special().gammaincinv(shape, p) / rate,
    ),
    "inverse_gamma": PriorFamily(
        "Inverse-gamma",
        ("shape", "scale"),
        lambda shape, scale: Density(exponent=-shape - 1, rate=scale, power=-1),
        lambda p, shape, scale: scale / _special().gammainccinv(shape, p),
    ),
    "lognormal": PriorFamily(
        "Lognormal",
        ("meanlog", "sdlog"),
        lambda meanlog, sdlog: Density(exponent=-1, curvature=sdlog**-2, centre=meanlog),
        lambda p, meanlog, sdlog: np.exp(meanlog + sdlog * _special().ndtri(p)),
        Generator.lognormal,
    ),
}
"""These are for an sd or a dispersion."""
REAL = {"normal": ("mean", "sd"), "t": ("df", "mean", "scale")}
"""These are for a coefficient, and their `mean` is 0 unless it is given."""


def in_words(prior: Mapping[str, Any], digits: int = 6) -> str:
    """Return a checked prior as a paper states it, such as `Gamma(shape 2, rate 1) on the precision`."""
    name = prior["distribution"]
    title, numbers = (
        POSITIVE[name][:2] if name in POSITIVE else (name.replace("normal", "Normal"), REAL[name])
    )
    listed = ", ".join(f"{each} {prior[each]:.{digits}g}" for each in numbers)
    return f"{title}({listed})" + (f" on the {prior['of']}" if "of" in prior else "")


def with_words(setting: Any) -> Any:
    """Return a prior setting with each of our distributions in words, at any depth."""
    if not isinstance(setting, Mapping):
        return setting
    role = "coefficient" if str(setting.get("distribution")) in REAL else "sd"
    try:
        return in_words(check_distribution(setting, role, ""))
    except InputError:
        return {key: with_words(each) for key, each in setting.items()}


def check_distribution(given: Any, role: str, key: str) -> dict[str, Any]:
    """Return the prior of a coefficient, an sd or a dispersion, with one spelling for equal priors."""
    is_real = role == "coefficient"
    families = REAL if is_real else {name: family.numbers for name, family in POSITIVE.items()}
    choices = f"Choose from: {', '.join(families)}."
    if not isinstance(given, Mapping) or "distribution" not in given:
        example = "{distribution: normal, sd: 1}" if is_real else "{distribution: half_normal, sd: 1}"
        raise InputError(f"{key} must name a distribution, as {example} does, not be {given!r}. {choices}")
    name = given["distribution"]
    if not isinstance(name, str) or name not in families:
        advice = _OUR_SPELLINGS.get((is_real, str(name))) or suggest(name, families)
        raise InputError(f"{key}.distribution cannot be {name!r} for {_A[role]}. {advice}")
    numbers = families[name]
    takes = f"{name} takes {' and '.join(numbers)}"
    for each in given:
        if each == "of" and role != "sd":
            raise InputError(f"{key}.of is only for an sd. The prior of {_A[role]} is on it as it stands.")
        if each not in ("distribution", "of", *numbers):
            raise InputError(f"{key}.{each} is not known: {takes}.")
    given = {"mean": 0, **given} if is_real else given
    checked: dict[str, Any] = {"distribution": name}
    for each in numbers:
        if each not in given:
            raise InputError(f"{key}.{each} is missing: {takes}.")
        checked[each] = _number(
            given[each], "centre" if is_real and each == "mean" else each, f"{key}.{each}"
        )
    if name == "uniform" and checked["high"] - checked["low"] < _LEAST * checked["high"]:
        raise InputError(f"{key}.high must be above low, which is {given['low']}, not be {given['high']}.")
    of = given.get("of", "sd")
    if not isinstance(of, str) or of not in POWERS:
        raise InputError(f"{key}.of cannot be {of!r}. {suggest(of, POWERS)}")
    return checked if of == "sd" else checked | {"of": of}


_A = {"coefficient": "a coefficient", "sd": "an sd", "dispersion": "a dispersion"}
_OUR_SPELLINGS = {
    (True, "cauchy"): "Write 't' with df: 1.",
    **{(False, name): f"Write 'half_{name}'." for name in ("normal", "t", "cauchy")},
}
_RANGES = {"low": (0, _MOST), "centre": (-_MOST, _MOST), "meanlog": (-27, 27)}


def _number(value: Any, name: str, key: str) -> float:
    """Return one of a distribution's numbers, or refuse it."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{key} must be one number, not {value!r}.")
    least, most = _RANGES.get(name, (_LEAST, _MOST))
    if number == math.inf and name == "df":
        raise InputError(f"{key} must be finite, not {value}. For that limit, use 'normal' or 'half_normal'.")
    if number == math.inf:
        raise InputError(f"{key} must be finite, not {value}: a prior must be a proper distribution.")
    if number <= 0 < least:
        raise InputError(f"{key} must be above 0, not {value}: a prior must be a proper distribution.")
    if not least <= number <= most:
        raise InputError(f"{key} must lie between {least:g} and {most:g}, not be {value}.")
    return number
