"""Which true value each scalar of a fitted model estimates, where the two have designs of their own."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from countlab.data import ZERO, Design, Floats, Ints, Values
from countlab.fits.labels import parameter_of, scalar_names
from countlab.measures.quantities import Quantity, find_label, locate, parameters_of
from countlab.models.interface import Model, Parameter

UNMATCHED_SUFFIX = " (own)"
_ZERO_IF_ABSENT = {prefix + name: f"{prefix}b" for prefix in ("", ZERO) for name in ("b", "sigma")}
"""What is truly 0 where the generating formula lacks it, and the coefficients of the part that it is in."""


class _Route(NamedTuple):
    """The entries `taken` of a fitted parameter estimate the entries `places` of a true one.

    A place of -1 marks an entry that the truth lacks, whose true value is in `lacking`.
    """

    source: str
    taken: Ints
    quantity: Quantity
    target: str
    places: Ints
    lacking: Floats


class Alignment:
    """Reports each fitted parameter along its own labels, under the true name where `mapping` gives one."""

    def __init__(
        self,
        true_model: Model,
        true_design: Design,
        fitted: Model,
        design: Design,
        mapping: Mapping[str, str | None],
        estimands: Collection[str] = (),
    ):
        self.true = parameters_of(true_model, true_design) | {n: Quantity.of_estimand(n) for n in estimands}
        self.fitted = parameters_of(fitted, design)
        self.routes: dict[str, _Route] = {}
        mapped: dict[str, dict[int, str | None]] = {name: {} for name in self.fitted}
        for label, target in mapping.items():
            parameter, index = locate(label, fitted.parameters, design)
            taken = _positions(self.fitted[parameter.name], index)
            mapped[parameter.name] |= dict.fromkeys(taken.tolist(), target)
            if target is not None:
                found = locate(target, [each.parameter for each in self.true.values()], true_design)
                self._add_mapped(parameter.name, taken, *found)
        for name, entries in mapped.items():
            self._add_by_label(name, entries, removable=bool(fitted.for_design))

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {name: route.quantity for name, route in self.routes.items()}

    @property
    def truly_zero(self) -> dict[str, list[str]]:
        """By parameter, the fitted labels that are 0 because the generating formula lacks them."""
        return {
            name: [
                _labels(route.quantity)[k] for k in np.flatnonzero((route.places < 0) & (route.lacking == 0))
            ]
            for name, route in self.routes.items()
            if name in _ZERO_IF_ABSENT
        }

    def estimates(self, draws: Values) -> Values:
        """The fitted model's draws (chain, draw, ...), under the names and shapes of `quantities`."""
        lead = next(iter(draws.values())).shape[:2]
        return {
            name: draws[route.source]
            .reshape(*lead, -1)[..., route.taken]
            .reshape(*lead, *_shape(route.quantity))
            for name, route in self.routes.items()
        }

    def truth(self, values: Values) -> Values:
        """The true value of each of `quantities`, or NaN where it has no counterpart."""
        found = {}
        for name, route in self.routes.items():
            truth, known = route.lacking.copy(), route.places >= 0
            if route.target in values:
                truth[known] = np.ravel(values[route.target])[route.places[known]]
            found[name] = truth.reshape(_shape(route.quantity))
        return found

    def on_truth(self, estimates: Values) -> Values:
        """What `estimates` gave, along the true labels. An entry that nothing estimates is NaN."""
        found: Values = {}
        for name, route in self.routes.items():
            if name in estimates and (known := route.places >= 0).any():
                lead = estimates[name].shape[:2]
                if route.target not in found:
                    found[route.target] = np.full((*lead, *_shape(self.true[route.target])), np.nan)
                flat = estimates[name].reshape(*lead, -1)
                found[route.target].reshape(*lead, -1)[..., route.places[known]] = flat[..., known]
        return found

    def _add_mapped(self, source: str, taken: Ints, target: Parameter, index: tuple[int, ...]) -> None:
        name, quantity = target.name, self.true[target.name]
        places = _positions(quantity, index)
        if index:
            name = scalar_names(name, target.dims, quantity.coords)[places[0]]
            quantity = Quantity(replace(target, dims=()), {})
        self.routes[name] = _Route(source, taken, quantity, target.name, places, np.full(len(taken), np.nan))

    def _add_by_label(self, name: str, mapped: Mapping[int, str | None], removable: bool) -> None:
        """`removable` says that no other parameter shares its dimension, so that entries can be left out."""
        quantity, true = self.fitted[name], self.true.get(name)
        parameter, labels = quantity.parameter, _labels(quantity)
        places, lacking = np.full(len(labels), -1), np.full(len(labels), np.nan)
        alike = true is None or (true.parameter.dims, true.parameter.support) == (
            parameter.dims,
            parameter.support,
        )
        if alike and self._same_part(ZERO + "b" if name.startswith(ZERO) else ""):
            places = _places(labels, true)
            if name in _ZERO_IF_ABSENT and removable and self._same_part(_ZERO_IF_ABSENT[name]):
                lacking[places < 0] = 0
        claimed = [place for route in self.routes.values() if route.target == name for place in route.places]
        moved = np.isin(places, claimed) & (places >= 0)
        moved[[k for k, target in mapped.items() if target is not None]] = True
        places[list(mapped)], lacking[list(mapped)] = -1, np.nan
        taken = np.flatnonzero(~moved if removable or len(mapped) == len(labels) else np.ones_like(moved))
        if not len(taken):
            return
        reported = name
        if not alike or name in self.routes or (claimed and not removable):
            reported, places, lacking = name + UNMATCHED_SUFFIX, np.full_like(places, -1), lacking * np.nan
        if removable and len(parameter.dims) == 1:
            known = _labels(true) if true else []
            spelt = tuple(known[places[k]] if places[k] >= 0 else labels[k] for k in taken)
            terms = [quantity.terms[k] for k in taken.tolist()] if quantity.terms else ()
            quantity = Quantity(parameter, {parameter.dims[0]: spelt}, terms)
        self.routes[reported] = _Route(name, taken, quantity, name, places[taken], lacking[taken])

    def _same_part(self, coefficients: str) -> bool:
        """Whether both models have these, in one sense: a hurdle's zeros are not those of zero inflation."""
        true, fitted = self.true.get(coefficients), self.fitted.get(coefficients)
        return not coefficients or bool(true and fitted and true.parameter == fitted.parameter)


def is_truly_zero(label: str, true_model: Model) -> bool:
    """Whether a function's scalar would be truly 0 if the generating formula lacked it."""
    part = _ZERO_IF_ABSENT.get(parameter_of(label)) if label.endswith("]") and true_model.for_design else None
    return any(parameter.name == part for parameter in true_model.parameters)


def split_by_label(
    results: Values, labels: Mapping[str, list[str]], true: Mapping[str, Quantity], mapping: Collection[str]
) -> Values:
    """A function's draws, with each labelled vector of a formula in the true order, or else as scalars."""
    found = {}
    for name, draws in results.items():
        given = labels.get(name)
        if given is None or name in mapping or name not in (*true, *_ZERO_IF_ABSENT):
            found[name] = draws
        elif name in true and sorted(given) == sorted(_labels(true[name])):
            found[name] = draws[..., np.argsort(_places(given, true[name]))]
        elif name not in true or true[name].parameter.level == "population":
            found |= {f"{name}[{label}]": draws[..., k] for k, label in enumerate(given)}
    return found


def _shape(quantity: Quantity) -> tuple[int, ...]:
    return tuple(len(quantity.coords[dim]) for dim in quantity.parameter.dims)


def _labels(quantity: Quantity) -> list[str]:
    return [label[1:-1] for label in scalar_names("", quantity.parameter.dims, quantity.coords)]


def _positions(quantity: Quantity, index: tuple[int, ...]) -> Ints:
    shape = _shape(quantity)
    return np.array([np.ravel_multi_index(index, shape)]) if index else np.arange(prod(shape))


def _places(labels: list[str], true: Quantity | None) -> Ints:
    """Each label's position in the true parameter, or -1. A level's label must be spelt the same."""
    known = _labels(true) if true else []
    exact = {label: k for k, label in enumerate(known)}
    loose = true and true.parameter.level == "population"
    found = (exact.get(label, find_label(label, known) if loose else None) for label in labels)
    return np.array([-1 if place is None else place for place in found])
