"""An estimator's fit as draws from its normal approximation, which predictions and checks can then use."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from countlab.data import Floats, Values
from countlab.estimators.significance import critical_value
from countlab.estimators.solution import REAL
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted, Scale
from countlab.fits.labels import mentions
from countlab.fits.limits import MAX_STORED_VALUES

_DRAWS, _FEWEST_DRAWS = 2000, 200
_STEP = 1e-5  # This finite difference is in standard errors.
LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (lambda share: np.log(share / (1 - share)), lambda odds: 1 / (1 + np.exp(-odds))),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximated(Fitted):
    """These are independent draws of the parameters of `source`."""

    source: Estimated
    values: Values

    @property
    def description(self) -> str:
        return self.source.description

    @property
    def pooled_draws(self) -> Values:
        return self.values

    @cached_property
    def _difference_points(self) -> Values:
        approximation, estimates = self.source.normal_approximation, self.source.estimates
        size = approximation.dimension
        points = approximation.parameters_at(np.vstack([np.zeros((2, size)), _STEP * np.eye(size)]))
        # Unequal weights keep the directions from cancelling each other.
        weights = np.linspace(0.1, 0.2, len(estimates.diverging_directions))
        for name, shift in estimates.by_parameter(weights[None] @ estimates.diverging_directions).items():
            points[name][1] += shift[0]
        return points

    def for_intervals(self, column: str = "") -> Fitted:
        """A quantity gets the least degrees of freedom among the coefficients of its column, or of all."""
        source = self.source
        are_coefficients = source.estimates.kinds == REAL
        own = are_coefficients & [bool(column) and mentions(label, column) for label in source.labels]
        df = source.inference.df[own if own.any() else are_coefficients].min()
        return DeltaMethod(**_fields(source), values=self._difference_points, df=float(df))


@dataclass(frozen=True, eq=False, kw_only=True)
class DeltaMethod(Approximated):
    """In place of random draws, this has the points that the delta method's finite differences need.

    The first is the estimate. The second lies further out along any diverging coefficients, and shows which
    quantities depend on those. Each of the rest is a short step along one independent error.
    """

    df: float

    def each_draw(self, most: int | None = None) -> Iterator[Values]:
        return super().each_draw()

    def centre_and_ends(self, draws: Floats, interval: float, scale: Scale = "identity") -> Floats:
        link, inverse = LINKS[scale]
        with np.errstate(all="ignore"):
            linked = link(draws)
            centre, further_out, stepped = linked[0], linked[1], linked[2:]
            se = np.sqrt(np.square(stepped - centre).sum(axis=0)) / _STEP
            diverges = np.abs(further_out - centre) > 1e-3 * se + 1e-9
            margin = np.where(diverges, np.nan, critical_value(interval, self.df) * se)
            return np.array([draws[0], inverse(centre - margin), inverse(centre + margin)])


def approximate(source: Estimated) -> Approximated:
    """Draw in antithetic pairs, so that the draws' errors average to exactly 0."""
    approximation = source.normal_approximation
    affordable = MAX_STORED_VALUES // 20 // (1 + sum(map(len, approximation.effect_sds.values())))
    rng = np.random.default_rng(np.random.SeedSequence(source.seed, spawn_key=(2**31 + 2,)))
    half = rng.standard_normal(
        (int(np.clip(affordable, _FEWEST_DRAWS, _DRAWS)) // 2, approximation.dimension)
    )
    return Approximated(**_fields(source), values=approximation.parameters_at(np.vstack([half, -half])))


def _fields(source: Estimated) -> dict[str, Any]:
    simulator = source.estimator.simulator
    model = simulator(source.model, source.estimates.scale) if simulator else source.model
    return {
        "model": model,
        "data": source.data,
        "seed": source.seed,
        "recipe": source.coding,
        "source": source,
    }
