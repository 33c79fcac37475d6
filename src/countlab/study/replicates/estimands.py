"""Derived quantities such as `exp(mu_beta[x1])`: a formula's arithmetic on the parameters."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.errors import InputError
from countlab.formula import arithmetic, syntax
from countlab.formula.syntax import Node
from countlab.measures.quantities import can_be_zero, locate
from countlab.models.interface import Model

if TYPE_CHECKING:  # needs pydantic, which fit jobs do without
    from countlab.study.keys.settings import Estimand

_PROBES = 2000
_MOST_ENTRIES = 3  # along each dimension: enough for `max`, `min` and `mean` to differ
MAX_LENGTH = 500
MEAN_COUNT = "mean_count()"
"""A method's point estimate of the mean count has this name among its values."""
_REDUCTIONS: dict[str, Callable[..., Any]] = {"mean": np.mean, "sum": np.sum, "min": np.min, "max": np.max}
_OWN_FUNCTIONS = (*_REDUCTIONS, "corr", "mean_count")


def check_estimands(estimands: Mapping[str, str], model: Model, design: Design) -> None:
    """Refuse an estimand that cannot be worked out from the generating model's parameters."""
    values = {parameter.name: np.ones(parameter.shape(design)) for parameter in model.parameters}
    for name, text in estimands.items():
        try:
            if name in values or name == "log_likelihood" or "[" in name:
                raise InputError("Choose another name: this one could be taken for a parameter's.")
            if Evaluation(values, design, model, model, ()).of(text).shape:
                raise InputError(
                    f"'{text}' is not one number. Pick an entry in brackets, or take the mean()."
                )
        except InputError as error:
            raise InputError(f"estimands.{name}: {error}") from None
        except KeyError:
            raise InputError(f"estimands.{name}: model '{model.name}' gives no expected counts.") from None


def derive(
    estimands: Mapping[str, str],
    values: Values,
    design: Design,
    model: Model,
    leading: int = 0,
    fitted: Model | None = None,
    as_fitted: tuple[Values, Design] | None = None,
) -> dict[str, Floats]:
    """Each estimand that these values determine, keeping their first `leading` axes (2 for draws).

    `model` generated the data, and names the parameters. The mean count is that of `fitted`, if given,
    with the values and the design in `as_fitted`.
    """
    as_fitted = as_fitted or (values, design)
    if not estimands or not as_fitted[0]:
        return {}
    lead = np.shape(next(iter(as_fitted[0].values())))[:leading]
    evaluation = Evaluation(values, design, model, fitted or model, lead, as_fitted)
    derived = {}
    for name, text in estimands.items():
        with suppress(KeyError):
            derived[name] = np.array(np.broadcast_to(evaluation.of(text), lead))
    return derived


def reads_mean_count(text: str) -> bool:
    """Say whether an estimand calls `mean_count()`."""
    return bool(re.search(r"\bmean_count\s*\(", text))


@lru_cache(maxsize=256)
def parse(text: str) -> tuple[Node, dict[str, str]]:
    """The syntax tree, and the labels that its stand-in names replace: a label may hold any sign."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"It is longer than the limit of {MAX_LENGTH} characters.")
    labels: dict[str, str] = {}
    source = text
    while found := re.search(r"\w+\[", source):
        depths = np.cumsum([(char == "[") - (char == "]") for char in source[found.end() - 1 :]])
        if depths.all():
            raise InputError(f"A bracket in '{text}' is never closed.")
        end = found.end() + int(np.argmin(depths != 0))
        stand_in = f"_label{len(labels)}"
        labels[stand_in] = source[found.start() : end]
        source = f"{source[: found.start()]}{stand_in} {source[end:]}"
    try:
        tree = syntax.parse(re.sub(r"(?<=\d)_(?=\d)", "", source))
    except InputError:
        raise InputError(f"Cannot read '{text}' as arithmetic.") from None
    arithmetic.check_calls(tree, _OWN_FUNCTIONS)
    return tree, labels


@dataclass
class Evaluation:
    """Arrays here hold the axes `lead` last, so that a scalar broadcasts against a whole parameter.

    A parameter that the values lack raises `KeyError`.
    """

    values: Values
    design: Design
    model: Model
    fitted: Model
    lead: tuple[int, ...]
    as_fitted: tuple[Values, Design] | None = None

    def of(self, text: str) -> Floats:
        tree, labels = parse(text)
        with np.errstate(all="ignore"):
            return np.asarray(arithmetic.evaluate(tree, lambda node: self._read(node, labels)))

    def _read(self, node: Node, labels: dict[str, str]) -> Any:
        if node.kind == "name":
            parameter, index = locate(labels.get(node.value, node.value), self.model.parameters, self.design)
            return self._entry(parameter.name, index)
        if node.kind != "call" or (name := node.value) not in _OWN_FUNCTIONS:
            return None
        if len(node.args) != (name != "mean_count"):
            raise InputError(f"{name}() takes {'no' if name == 'mean_count' else 'one'} argument.")
        if name == "mean_count":
            return self._mean_count()
        if name == "corr":
            return self._correlation(labels.get(node.args[0].value))
        value = arithmetic.evaluate(node.args[0], lambda each: self._read(each, labels))
        return _REDUCTIONS[name](value, axis=tuple(range(np.ndim(value) - len(self.lead))))

    def _entry(self, name: str, index: tuple[int, ...]) -> Floats:
        axes = range(len(self.lead))
        entry = np.moveaxis(np.asarray(self.values[name]), axes, [k - len(axes) for k in axes])[index]
        if np.isnan(entry).any():
            raise KeyError(name)
        return entry

    def _correlation(self, label: str | None) -> Floats:
        parameter, index = locate(label, self.model.parameters, self.design) if label else (None, ())
        if parameter is None or parameter.support != "covariance":
            raise InputError("corr() takes one entry of a covariance, such as corr(Sigma[Intercept, x1]).")
        *unit, row, column = index
        variances = [self._entry(parameter.name, (*unit, k, k)) for k in (row, column)]
        return self._entry(parameter.name, index) / np.sqrt(variances[0] * variances[1])

    def _mean_count(self) -> Floats:
        if MEAN_COUNT in self.values:
            return self._entry(MEAN_COUNT, ())
        if self.fitted.expected_counts is None:
            raise KeyError("expected_counts")
        means, (values, design) = np.empty(self.lead), self.as_fitted or (self.values, self.design)
        for at in np.ndindex(self.lead):
            draw = {name: np.asarray(value)[at] for name, value in values.items()}
            means[at] = np.average(self.fitted.expected_counts(draw, design), weights=design.frequencies)
        if np.isnan(means).all():
            raise KeyError("expected_counts")
        return means


def resolve_tests(estimands: Mapping[str, "Estimand"], model: Model, design: Design) -> dict[str, Any]:
    """The `against` and `side` of each checked estimand that has a test."""
    tests = {}
    for name, estimand in estimands.items():
        against = (
            default_null(estimand.value, model, design) if estimand.against is None else estimand.against
        )
        if against is not None:
            tests[name] = {"against": against, "side": estimand.side}
        elif estimand.side != "both":
            raise InputError(
                f"estimands.{name}.against is missing: '{estimand.value}' cannot be 0, so say which value "
                f"it is to lie {estimand.side}."
            )
    return tests


def default_null(text: str, model: Model, design: Design) -> float | None:
    """0 for what can fall on both sides of 0, and 1 for the exp of such a quantity.

    What can only touch 0, such as a square, has no test: its interval would never hold 0.
    """
    values = _Probing({}, design, model, model, (_PROBES,)).of(text)
    null = 1.0 if _is_exponential(parse(text)[0]) else 0.0
    return null if (values < null).any() and (values > null).any() else None


def _is_exponential(node: Node) -> bool:
    if node.kind == "brackets" or node.is_operator("*", "/", "^"):
        return all(map(_is_exponential, node.args[:1] if node.value == "^" else node.args))
    return (node.kind, node.value) == ("call", "exp")


class _Probing(Evaluation):
    """Works an estimand out at values of every size and sign that its parameters can take."""

    def _entry(self, name: str, index: tuple[int, ...]) -> Floats:
        parameter = self.model.parameter(name)
        shape = () if index else np.minimum(parameter.shape(self.design), _MOST_ENTRIES).astype(int)
        rng = np.random.default_rng([*name.encode(), *sorted(index)])
        values = np.exp(rng.standard_cauchy((*shape, _PROBES)).clip(-50, 50))
        if parameter.support in ("probability", "correlation"):
            values /= 1 + values
        return values * rng.choice([-1, 1], values.shape) if can_be_zero(parameter, index) else values

    def _mean_count(self) -> Floats:
        return np.geomspace(1e-9, 1e9, _PROBES)
