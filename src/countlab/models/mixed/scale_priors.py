"""Find the prior of each sd and dispersion of a formula model: the user's, or the default."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Values
from countlab.models.mixed.distributions import Dispersion
from countlab.models.mixed.origins import centred_part
from countlab.models.mixed.scales import LEAST_SCALE, ScalePrior
from countlab.models.prior_families import POSITIVE, POWERS, Density, PriorFamily


class StatedPrior(NamedTuple):
    """This is the prior of one sd or dispersion, as the setting under `key` states it.

    The parameter is the power `parameter_power` of a scale, and the prior is on the power `power` of that
    scale. A default prior suits the sampler's plain coordinate, and any other comes with a `guess` at
    the scale.
    """

    key: str
    setting: dict[str, Any]
    power: int = 1
    parameter_power: int = 1
    guess: float | None = None

    @property
    def family(self) -> PriorFamily:
        return POSITIVE[self.setting["distribution"]]

    @property
    def numbers(self) -> list[float]:
        return [self.setting[name] for name in self.family.numbers]

    @property
    def density(self) -> Density:
        return self.family.density(*self.numbers)

    @property
    def tail_index(self) -> float:
        """Return the order below which the parameter has moments under this prior."""
        return self.density.raised(self.parameter_power / self.power).tail_index

    def stated(self, values: Floats) -> Floats:
        """Return the quantity that the prior is on, given the parameter."""
        return values ** (self.power / self.parameter_power)

    def ends(self, probability: float) -> Floats:
        """Return the parameter's central interval."""
        with np.errstate(all="ignore"):
            ends = self.family.quantile(np.array([1 - probability, 1 + probability]) / 2, *self.numbers)
            return np.sort(ends ** (self.parameter_power / self.power))

    def draw(self, rng: Generator) -> float:
        """Draw the parameter. A scale that is too small or too large for floats is kept finite."""
        family, numbers = self.family, self.numbers
        if self.guess is None:
            assert family.draw
            return family.draw(rng, *numbers) ** (self.parameter_power / self.power)
        with np.errstate(all="ignore"):
            drawn = family.draw(rng, *numbers) if family.draw else family.quantile(rng.random(), *numbers)
            scale = float(np.float64(drawn) ** (1 / self.power))
        return min(max(scale, LEAST_SCALE), 1 / LEAST_SCALE) ** self.parameter_power

    def for_sampler(self) -> ScalePrior:
        if self.guess is None:
            return ScalePrior(self.density.raised(1 / self.power), typical=self.setting.get("mean", 2))
        return ScalePrior.bent(self.density, self.power, self.guess)


def _exponential(mean: float) -> dict[str, Any]:
    return {"distribution": "exponential", "mean": mean}


def sd_priors(priors: Values, design: Design, prefix: str) -> list[StatedPrior]:
    """Return the prior of each sd of one part, in its own units. A default has far covariates centred."""
    part, found = design.parts[prefix], []
    each = priors[f"{prefix}sigma_each"]
    for term, centred in zip(part.terms, centred_part(priors, design, prefix).terms, strict=True):
        for label, span in zip(term.labels, centred.spans.tolist(), strict=True):
            key = prefix + ("sigma_each" if label in each else "sigma")
            given = each.get(label, priors.get(key))
            if not given:
                key = f"{prefix}sigma_mean"
                found.append(StatedPrior(key, _exponential(priors[key] / span)))
            elif "distribution" in given:
                found.append(StatedPrior(key, given, POWERS[given.get("of", "sd")], guess=1 / span))
            else:
                found.append(StatedPrior(key, _exponential(given["mean"])))
    return found


def dispersion_prior(dispersion: Dispersion, priors: Values) -> StatedPrior:
    key, power = dispersion.prior_key, dispersion.power
    if given := priors.get(dispersion.name):
        return StatedPrior(dispersion.name, given, power, power, guess=1)
    number = priors.get(key, dispersion.prior)
    if dispersion.lognormal:
        return StatedPrior(key, {"distribution": "lognormal", "meanlog": 0, "sdlog": number}, power, power)
    return StatedPrior(key, _exponential(number), 1, power)


def wall_density(prior: StatedPrior, values: Floats) -> Floats:
    """Return what stands for a uniform prior's log density in power-scaling, which bounds alone would evade.

    Raising a normal to a power narrows it at half that rate. Bounds that close in so take away the draws
    next to them. A bound at 0 is the parameter's own, and stays.
    """
    density, stated = prior.density, prior.stated(values)
    if density.high == math.inf:
        return np.zeros(len(values))
    near = max(float(stated.std()) / 4, np.finfo(float).tiny)
    beside = (stated > density.high - near) | ((stated < density.low + near) & (density.low > 0))
    return -0.5 * (density.high - density.low) / near * beside
