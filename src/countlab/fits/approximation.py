"""A fit by likelihood as draws from its normal approximation, which predictions and checks can then use."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Ints, Values
from countlab.estimators.estimate import quantile
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted, Scale
from countlab.fits.labels import mentions
from countlab.fits.limits import MAX_STORED_VALUES
from countlab.models.interface import Model
from countlab.models.linear import linear_model
from countlab.models.mixed.distributions import Given, betabinomial, negbinomial1
from countlab.models.sampling import Draws, Mcmc

_DRAWS, _FEWEST_DRAWS = 2000, 200
_STEP = 1e-5  # in standard errors
_LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (lambda share: np.log(share / (1 - share)), lambda odds: 1 / (1 + np.exp(-odds))),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximated(Fitted):
    source: Estimated

    @property
    def is_posterior(self) -> bool:
        return False

    @property
    def description(self) -> str:
        return self.source.description

    @cached_property
    def _probes(self) -> Values:
        count, at, _ = self.source.directions
        probes = at(np.vstack([np.zeros((2, count)), _STEP * np.eye(count)]))
        estimate, start = self.source.estimate, 0
        further = np.linspace(0.1, 0.2, len(estimate.runaway)) @ estimate.runaway
        for name, value in estimate.values.items():
            probes[name][1] += further[start : (start := start + np.size(value))].reshape(np.shape(value))
        return probes

    def for_intervals(self, column: str = "") -> Fitted:
        labels, df = self.source.labels, self.source.df
        own = [each for label, each in zip(labels, df, strict=True) if column and mentions(label, column)]
        return _Probed(**_fields(self.source, self._probes), df=min(own or df))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Probed(Approximated):
    """For the delta method. Its draws are the estimate, a point further out where some coefficient has no
    bound, and a short step along each independent error."""

    df: float

    def each_draw(self, most: int | None = None) -> Iterator[Values]:
        return super().each_draw()

    def centre_and_ends(self, draws: Floats, interval: float, scale: Scale = "identity") -> Floats:
        link, inverse = _LINKS[scale]
        with np.errstate(all="ignore"):
            centre, further, *_ = linked = link(draws)
            se = np.sqrt(np.square(linked[2:] - centre).sum(axis=0)) / _STEP
            margin = np.where(
                np.abs(further - centre) > 1e-3 * se + 1e-9, np.nan, quantile(interval, self.df) * se
            )
            return np.array([draws[0], inverse(centre - margin), inverse(centre + margin)])


def approximate(source: Estimated) -> Approximated:
    count, at, sds = source.directions
    room = MAX_STORED_VALUES // 20 // (1 + sum(map(len, sds.values())))
    rng = np.random.default_rng(np.random.SeedSequence(source.seed, spawn_key=(2**31 + 2,)))
    half = rng.standard_normal((int(np.clip(room, _FEWEST_DRAWS, _DRAWS)) // 2, count))
    return Approximated(**_fields(source, at(np.vstack([half, -half]))))


def _fields(source: Estimated, values: Values) -> dict[str, Any]:
    posterior = {name: each[None] for name, each in values.items()}
    draws = Draws(posterior, {}, source.analysis.estimator, Mcmc(1, len(values["b"]), 0), {}, {})
    given = {"data": source.data, "priors": {}, "seed": source.seed, "recipe": source.coding}
    return given | {"model": _simulator(source), "draws": draws, "source": source}


def _simulator(source: Estimated) -> Model:
    """`quasi` has no distribution, so its counts come from one with the same mean and variance."""
    model, scale = source.model, source.estimate.scale
    if source.analysis.estimator == "linear":
        return linear_model(scale**0.5)
    if scale <= 1:
        return model

    def draw_counts(values: Values, design: Design, rng: Generator) -> Ints:
        linear = design.X @ values["b"] + design.offset
        if design.trials is None:
            return negbinomial1.DISTRIBUTION.draw(linear, Given(scale - 1), rng)
        kappa = np.maximum((design.trials - scale) / (scale - 1), 1e-3)
        return betabinomial.draw(linear, Given(kappa, design.trials), rng)

    scaled: Model = replace(model, draw_counts=draw_counts, for_design=lambda design: scaled)
    return scaled
