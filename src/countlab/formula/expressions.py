"""Evaluate one factor of a formula. The functions listed here are all that a formula can call."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from countlab.data import Categories, Floats
from countlab.errors import InputError, suggest
from countlab.formula.columns import Column, ModelFrame
from countlab.formula.refusals import refuse_call
from countlab.formula.syntax import Node
from countlab.io.cells import to_number
from countlab.io.labels import composed

MAX_DEGREE = 10

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_PLAIN = {name: getattr(np, name) for name in _NUMPY} | {"I": np.positive, "offset": np.positive}
CATEGORICAL = ("C", "factor", "as.factor")
FUNCTIONS = (*_PLAIN, "scale", "center", "poly", *CATEGORICAL)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def check_functions(node: Node) -> None:
    if node.kind == "call":
        refuse_call(node)
        name = node.value.removeprefix("np.")
        if name not in FUNCTIONS:
            raise InputError(f"A formula cannot call '{node.value}'. It can call: {', '.join(FUNCTIONS)}.")
        if name in CATEGORICAL:
            _reference(node)
        elif name == "poly":
            poly_settings(node)
        elif len(node.args) != 1:
            raise InputError(f"In '{node.label}', {name}() takes one argument.")
    for arg in node.args:
        check_functions(arg)


def _reference(call: Node) -> str | None:
    match call.args:
        case [Node("name")]:
            return None
        case [Node("name"), Node("operator", "=", [Node("name", "ref"), Node("text" | "number", level)])]:
            return level
    raise InputError(f"Write '{call.label}' as C(column) or C(column, ref='level').")


def poly_settings(call: Node) -> tuple[int, bool]:
    """The degree, and whether the powers are raw."""
    named = dict(
        arg.label.partition("=")[::2] if arg.is_operator("=") else ("degree", arg.label)
        for arg in call.args[1:]
    )
    unclear = len(named) != len(call.args) - 1
    degree, raw = named.pop("degree", "1"), named.pop("raw", "F")
    degrees = map(str, range(1, MAX_DEGREE + 1))
    if named or unclear or degree not in degrees or raw not in ("TRUE", "True", "T", "FALSE", "False", "F"):
        raise InputError(
            f"Write '{call.label}' as poly(x, 2) or poly(x, 2, raw=TRUE), with one covariate and a degree "
            f"from 1 to {MAX_DEGREE}."
        )
    return int(degree), raw[0] == "T"


def uses(node: Node) -> Iterator[tuple[str, bool]]:
    """Each column that a call reads, and whether as labels."""
    if (node.kind == "call" and node.value in CATEGORICAL) or _compares_text(node):
        yield node.names[0], True
    elif node.kind == "name":
        yield node.value, False
    elif not node.is_operator("="):
        for arg in node.args:
            yield from uses(arg)


class Evaluator:
    """Evaluates factors on rows.

    `learned` holds each factor's levels, centre and scale, or polynomials. It is filled from the fitted
    data, and given back with `frozen` so that new rows are coded alike.
    """

    def __init__(self, rows: ModelFrame, learned: dict[str, Any], frozen: bool):
        self.rows, self.learned, self.frozen = rows, learned, frozen
        self._values: dict[Node, Column] = {}

    def factor(self, node: Node) -> Column:
        """Categories, numbers, or for `poly` a matrix."""
        if node not in self._values:
            with np.errstate(all="ignore"):
                self._values[node] = self._evaluate(node)
        return self._values[node]

    def _evaluate(self, node: Node) -> Column:
        if node.kind == "name":
            text = node.label in self.learned if self.frozen else self.rows.is_text(node.value)
            return self._categories(node) if text else self._finite(node)
        if node.value in CATEGORICAL:
            return self._categories(node)
        return self._poly(node) if node.value == "poly" else self._finite(node)

    def _poly(self, call: Node) -> Floats:
        x, (degree, raw) = self._finite(call.args[0]), poly_settings(call)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        if call.label not in self.learned:
            if (distinct := len(np.unique(x))) <= degree:
                raise InputError(
                    f"'{call.label}' needs more than {degree} distinct values, and '{call.args[0].label}' "
                    f"has {distinct}. Lower the degree, or take the term out."
                )
            self.learned[call.label] = _learn_recurrence(x, degree)
        return _polynomials(x, **self.learned[call.label])

    def _finite(self, node: Node) -> Floats:
        values = np.broadcast_to(np.asarray(self._numbers(node), dtype=float), self.rows.count)
        if not np.isfinite(values).all():
            raise InputError(
                f"'{node.label}' is not a finite number in {self.rows.describe(~np.isfinite(values))}. "
                "Correct or remove them, or change the term: a logarithm needs values above 0."
            )
        return values

    def _numbers(self, node: Node) -> Any:
        if node.kind == "number":
            return float(node.value)
        if node.kind == "name":
            return self.rows.numbers(node.value)
        if _compares_text(node):
            codes, labels = self.rows.categories(node.args[0].value)
            same = np.array([composed(label) == composed(node.args[1].value) for label in labels])
            return (same == (node.value == "=="))[codes].astype(float)
        if node.kind == "operator" and node.value in _OPERATORS:
            return np.asarray(_OPERATORS[node.value](*map(self._numbers, node.args)), dtype=float)
        if node.kind in ("sign", "brackets"):
            return (-1 if node.value == "-" else 1) * self._numbers(node.args[0])
        name = node.value.removeprefix("np.")
        if node.kind == "call" and name in _PLAIN:
            return _PLAIN[name](self._numbers(node.args[0]))
        if node.kind == "call" and name in ("scale", "center"):
            values = self._finite(node.args[0])
            if node.label not in self.learned:
                spread = values.std(ddof=1) if name == "scale" and np.ptp(values) else 1
                self.learned[node.label] = {"center": float(values.mean()), "scale": float(spread)}
            return (values - self.learned[node.label]["center"]) / self.learned[node.label]["scale"]
        raise InputError(f"In the formula, '{node.label}' stands where a number is needed.")

    def _categories(self, node: Node) -> Categories:
        codes, labels = self.rows.categories(node.names[0])
        if node.label not in self.learned:
            self.learned[node.label] = {"levels": _levels(node, labels)}
        levels = self.learned[node.label]["levels"]
        if labels == levels:
            return Categories(codes, levels)
        position = {level: k for k, level in enumerate(levels)}
        found = np.array([position.get(label) or find_level(label, levels) for label in labels])
        if (unseen := found[codes] < 0).any():
            k = codes[unseen][0]
            raise InputError(
                f"'{node.names[0]}' is '{labels[k]}' in {self.rows.describe(codes == k)}, "
                f"a level that the fit never saw. {suggest(labels[k], levels)}"
            )
        return Categories(found[codes], levels)


def _levels(node: Node, labels: list[str]) -> list[str]:
    column = node.names[0]
    if len(labels) == 1:
        raise InputError(f"'{column}' is constant: always '{labels[0]}'. Take it out of the formula.")
    reference = _reference(node) if node.kind == "call" else None
    first = 0 if reference is None else find_level(reference, labels)
    if first < 0:
        raise InputError(f"Column '{column}' has no level '{reference}'. {suggest(reference, labels)}")
    return [labels[first], *labels[:first], *labels[first + 1 :]]


def find_level(label: str, levels: list[str]) -> int:
    """The one level that is the same text or the same number in another spelling, or -1."""
    if label in levels:
        return levels.index(label)
    text, number = composed(label), to_number(label, ".")
    same = [
        k
        for k, level in enumerate(levels)
        if composed(level) == text or (number is not None and to_number(level, ".") == number)
    ]
    return same[0] if len(same) == 1 else -1


def _compares_text(node: Node) -> bool:
    return node.is_operator("==", "!=") and [arg.kind for arg in node.args] == ["name", "text"]


def _learn_recurrence(x: Floats, degree: int) -> dict[str, list[float]]:
    """The shifts and norms of Forsythe's (1957) recurrence, which gives R's orthonormal polynomials."""
    recurrence: dict[str, list[float]] = {"shifts": [], "norms": [len(x) ** 0.5]}
    before, current = np.zeros(len(x)), np.full(len(x), len(x) ** -0.5)
    for _ in range(degree):
        shift = float(x @ current**2)
        following = (x - shift) * current - recurrence["norms"][-1] * before
        norm = float(np.linalg.norm(following))
        recurrence["shifts"].append(shift)
        recurrence["norms"].append(norm)
        before, current = current, following / norm
    return recurrence


def _polynomials(x: Floats, shifts: list[float], norms: list[float]) -> Floats:
    """A column for each degree from 1."""
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, shift in enumerate(shifts):
        columns.append(((x - shift) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])
