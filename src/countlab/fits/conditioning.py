"""A prediction conditions on the fitted effects of known groups, and draws or integrates out the rest."""

from collections.abc import Collection
from typing import Literal

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Ints, Values
from countlab.errors import InputError
from countlab.fits.fitted import Fitted
from countlab.fits.population import integrates_effects
from countlab.fits.serial import Neighbours, fitted_series
from countlab.models.interface import Parameter
from countlab.models.mixed.predictors import placed_terms

Effects = Literal["fitted", "pooled", "left_out", "typical"]
"""This says which fitted effects a prediction keeps: `fitted` keeps all, and `typical` none.

`pooled` keeps those that several rows share, and those of `ar1` terms. `left_out` differs from it in that an
`ar1` effect of a single row is known only through its neighbours in time.
"""


class Conditioning:
    """This says which fitted effects the predictions for a design's rows are conditional on.

    The other effects are unknown: those of new groups, those that are not kept, and all those along `obs`.
    An unknown effect in a fitted `ar1` series is tied to its `neighbours`. The methods take the draws
    of `fitted.with_effects`.
    """

    def __init__(
        self, fitted: Fitted, design: Design, effects: Effects = "fitted", without: Collection[str] = ()
    ):
        """`without` names tiers, or group terms by their first label, whose fitted effects are not kept."""
        self.model = fitted.model
        self.design = design
        self.typical = effects == "typical"
        self.integrates = integrates_effects(self.model)
        self.shapes = {parameter.name: parameter.shape(design) for parameter in self.model.parameters}
        if self.typical and not self.integrates:
            raise InputError(f"Model '{self.model.name}' has no typical group, since it gives no `centres`.")
        self.positions = _positions(fitted.data.design, design)
        self.neighbours: list[tuple[slice, Neighbours]] = []
        for prefix, part in design.parts.items():
            for number, placed in enumerate(placed_terms(part)):
                term = placed.term
                positions = self.positions[f"{prefix}effect"][placed.u]
                has_one_row = np.bincount(term.index, part.frequencies, len(term.levels)) == 1
                if self.typical or prefix + term.labels[0] in without:
                    positions[:] = -1
                elif not term.serial:
                    if effects != "fitted":
                        positions[np.tile(has_one_row, len(term.coefs))] = -1
                elif effects == "left_out":
                    positions[has_one_row] = -1
                    tied = Neighbours.among_themselves(prefix, placed, np.flatnonzero(has_one_row))
                    self.neighbours.append((placed.u, tied))
                elif (positions < 0).any():
                    series = fitted_series(fitted.coding, prefix, fitted.data.design, design, number)
                    levels = np.flatnonzero((positions < 0) & (series >= 0))
                    if len(levels):
                        known = list(placed_terms(fitted.data.design.parts[prefix]))[number]
                        tied = Neighbours.of_new_levels(prefix, known, term, levels, series[levels])
                        self.neighbours.append((placed.u, tied))
        for tier in self.positions.keys() & set(without):
            self.positions[tier][:] = -1
        if self.typical:
            self.positions = {dim: np.full_like(found, -1) for dim, found in self.positions.items()}
        self.unknown = {dim: np.flatnonzero(found < 0) for dim, found in self.positions.items()}

    def new_rows(self) -> dict[str, Ints]:
        """Return, for each grouping, a mask of the rows whose level has no fitted effect."""
        design = self.design
        found: dict[str, Ints] = {
            dim: self.positions[dim][getattr(design, dim)] < 0
            for dim in ("group", "subgroup")
            if getattr(design, dim) is not None
        }
        found |= {name: self.positions[name][each.codes] < 0 for name, each in (design.factors or {}).items()}
        for prefix, part in design.parts.items():
            for placed in placed_terms(part):
                found[placed.term.factor] = self.positions[f"{prefix}effect"][placed.u][placed.term.index] < 0
        return found

    def known(self, draw: Values, rng: Generator | None = None) -> Values:
        """Return the draw in the order of the design's units, with NaN for each unknown effect.

        The model says nothing of how a `shared` parameter differs between units, and its prior may have no
        mean. So a new unit gets the fitted units' average, or with `rng` one of them.
        """
        values = {}
        for parameter in self.model.parameters:
            name = parameter.name
            if "obs" in parameter.dims or name not in draw:
                values[name] = np.full(self.shapes[name], np.nan)
                continue
            values[name] = draw[name]
            for axis, dim in enumerate(parameter.dims):
                if dim in self.positions:
                    fitted, unknown = values[name], self.unknown[dim]
                    values[name] = fitted.take(self.positions[dim], axis)
                    if len(unknown):
                        stand_in = self._stand_in(
                            parameter, fitted.swapaxes(0, axis), len(unknown), draw, rng
                        )
                        values[name].swapaxes(0, axis)[unknown] = stand_in
        return values

    def drawn(self, draw: Values, rng: Generator) -> Values:
        """Return the draw with each unknown effect drawn from its population, or given its neighbours."""
        values = self.known(draw, None if self.typical else rng)
        for effects, tied in self.neighbours:
            values[f"{tied.prefix}u"][effects][tied.levels] = tied.draw(draw, rng)
        return self.model.draw_effects(values, self.design, rng)

    def design_at(self, draw: Values) -> Design:
        """Return the design with which a model integrates out the unknown effects, given their neighbours."""
        design = self.design
        for _, tied in self.neighbours:
            design = tied.absorbed(design, draw)
        return design

    def expected(self, draw: Values, rng: Generator) -> Floats:
        """Return each row's mean count. Unknown effects are integrated out if possible, or else drawn."""
        if self.model.expected_counts is None:
            return np.asarray(self.model.draw_counts(self.drawn(draw, rng), self.design, rng), dtype=float)
        return self.model.expected_counts(
            self.known(draw) if self.integrates else self.drawn(draw, rng), self.design_at(draw)
        )

    def _stand_in(
        self, parameter: Parameter, units: Floats, count: int, draw: Values, rng: Generator | None
    ) -> Floats | float:
        """Return the values that `count` new units take, given the values of the fitted `units`."""
        if parameter.level != "lower":
            if rng:
                return units[rng.integers(len(units), size=count)]
            if parameter.support == "covariance":  # precisions lack the long tail that covariances have
                return np.linalg.inv(np.linalg.inv(units).mean(axis=0))
            return units.mean(axis=0)
        if not self.typical:
            return np.nan
        centre = self.model.centres[parameter.name]
        while isinstance(centre, str) and centre in self.model.centres:
            centre = self.model.centres[centre]
        return draw[centre] if isinstance(centre, str) else centre


def _positions(fitted: Design, design: Design) -> dict[str, Ints]:
    """Return, for each dimension of units, each unit's position in the fit, or -1 for a new unit."""
    positions = {}
    for dim in (
        "group",
        "subgroup",
        *(f"{prefix}effect" for prefix in design.parts),
        *(design.factors or ()),
    ):
        if labels := design.coords.get(dim):
            known = {label: k for k, label in enumerate(fitted.coords[dim])}
            positions[dim] = np.array([known.get(label, -1) for label in labels], dtype=np.int64)
    return positions
