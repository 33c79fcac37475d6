"""An effect of an `ar1` term depends on the others only through its nearest known neighbours in time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, GroupTerm, Ints, Serial, Values
from countlab.formula.columns import ModelFrame
from countlab.formula.group_terms import combine
from countlab.formula.recipe import Recipe
from countlab.models.mixed.predictors import Placed

_LARGEST_RHO = 1 - 1e-12  # At 1, the weights of two neighbours would be 0 over 0.


class Conditional(NamedTuple):
    """These give the normal distribution of some effects, with each sd as a share of the term's."""

    mean: Floats
    relative_sd: Floats


@dataclass(frozen=True, eq=False)
class Neighbours:
    """This ties some `levels` of a serial term to the nearest known effects of their series.

    `nearest` and `gaps` have a row for the earlier neighbour and a row for the later one. `nearest` holds
    positions among the levels of `known`, and -1 where there is no neighbour.
    """

    prefix: str
    known: Placed
    levels: Ints
    nearest: Ints
    gaps: Ints

    @classmethod
    def among_themselves(cls, prefix: str, placed: Placed, levels: Ints) -> Self:
        """Tie each of some levels of a fitted term to the levels on either side of it."""
        serial = _serial_of(placed.term)
        found = _nearest(serial, serial.series[levels], serial.times[levels], itself=False)
        return cls(prefix, placed, levels, *found)

    @classmethod
    def of_new_levels(cls, prefix: str, known: Placed, new: GroupTerm, levels: Ints, series: Ints) -> Self:
        """Tie some levels of a `new` term to the fitted ones, given the fitted `series` of each."""
        found = _nearest(_serial_of(known.term), series, _serial_of(new).times[levels], itself=True)
        return cls(prefix, known, levels, *found)

    def conditional(self, draw: Values) -> Conditional:
        """Return the distribution of each level's effect, given its neighbours' effects in one draw."""
        weights, relative_sd = self._weights(draw)
        effects = draw[f"{self.prefix}u"][self.known.u]
        return Conditional((weights * effects[self.nearest]).sum(axis=0), relative_sd)

    def draw(self, draw: Values, rng: Generator) -> Floats:
        """Draw the levels' effects jointly, given the known ones.

        A path is drawn without regard to them, and is then moved by its regression on how far it misses them.
        """
        placed, at_levels, at_neighbours = self._path
        path = placed.draw(draw, self.prefix, rng)[0]
        weights, _ = self._weights(draw)
        misses = draw[f"{self.prefix}u"][self.known.u][self.nearest] - path[at_neighbours]
        return path[at_levels] + (weights * misses).sum(axis=0)

    def absorbed(self, design: Design, draw: Values) -> Design:
        """Return a design in which the levels' effects, taken as unknown, have their conditional moments.

        The mean goes into the offset, and the relative sd into the term's column.
        """
        part = design.parts[self.prefix]
        term = next(term for term in part.terms if term.labels == self.known.term.labels)
        mean, relative_sd = np.zeros(len(term.levels)), np.ones(len(term.levels))
        mean[self.levels], relative_sd[self.levels] = self.conditional(draw)
        narrowed = replace(term, Z=term.Z * relative_sd[term.index, None])
        part = replace(
            part,
            offset=part.offset + term.Z[:, 0] * mean[term.index],
            terms=tuple(narrowed if each is term else each for each in part.terms),
        )
        return replace(design, zero=part) if self.prefix else part

    def _weights(self, draw: Values) -> tuple[Floats, Floats]:
        """Return the regression weights of the two neighbours, and the relative sd that they leave."""
        rho = np.clip(draw[f"{self.prefix}rho"][self.known.rho], -_LARGEST_RHO, _LARGEST_RHO)
        earlier, later = np.where(self.nearest >= 0, rho**self.gaps, 0)
        across = 1 - (earlier * later) ** 2
        weights = np.array([earlier * (1 - later**2), later * (1 - earlier**2)]) / across
        return weights, np.sqrt((1 - earlier**2) * (1 - later**2) / across)

    @cached_property
    def _path(self) -> tuple[Placed, Ints, Ints]:
        """This is a term that has the levels and their neighbours, with the positions of both in it."""
        serial = _serial_of(self.known.term)
        earlier, later = self.nearest
        anchor = np.where(earlier >= 0, earlier, later)
        own_times = serial.times[anchor] + np.where(earlier >= 0, self.gaps[0], -self.gaps[1])
        times = np.vstack([own_times, np.where(self.nearest >= 0, serial.times[self.nearest], own_times)])
        cells = np.column_stack([np.tile(serial.series[anchor], 3), times.ravel()])
        cells, positions = np.unique(cells, axis=0, return_inverse=True)
        term = replace(self.known.term, levels=("",) * len(cells), serial=Serial(serial.by, *cells.T))
        positions = positions.reshape(3, -1)
        return self.known._replace(term=term), positions[0], positions[1:]


def fitted_series(recipe: Recipe, prefix: str, fitted: Design, design: Design, number: int) -> Ints:
    """Return the fitted series of each level of a part's `number`th term, or -1 where the series is new."""
    known, new = fitted.parts[prefix].terms[number], design.parts[prefix].terms[number]
    by = next(bar.by[:-1] for bar in recipe.parts[prefix].bars if bar.time and ":".join(bar.by) == new.factor)

    def labels_by_level(term: GroupTerm, rows: Design) -> list[str]:
        index, labels = combine(ModelFrame(rows.columns), by, ":")
        first_rows = np.unique(term.index, return_index=True)[1]
        return [labels[k] for k in index[first_rows]]

    series = dict(zip(labels_by_level(known, fitted), _serial_of(known).series, strict=True))
    return np.array([series.get(label, -1) for label in labels_by_level(new, design)])


def _nearest(known: Serial, series: Ints, times: Ints, itself: bool) -> tuple[Ints, Ints]:
    """Return the known levels just before and just after some times of some series, and the gaps to them.

    With `itself`, a known level at the very time counts as the one before.
    """
    distinct = np.unique(np.concatenate([known.times, times]))
    known_keys = known.series * len(distinct) + distinct.searchsorted(known.times)
    keys = series * len(distinct) + distinct.searchsorted(times)
    order = np.argsort(known_keys)
    before = known_keys[order].searchsorted(keys, "right" if itself else "left") - 1
    after = known_keys[order].searchsorted(keys, "right")
    ranks = np.array([before, after])
    nearest = order.take(ranks, mode="clip")
    exists = (ranks >= 0) & (ranks < len(order)) & (known.series[nearest] == series)
    return np.where(exists, nearest, -1), np.where(exists, np.abs(known.times[nearest] - times), 0)


def _serial_of(term: GroupTerm) -> Serial:
    assert term.serial
    return term.serial
