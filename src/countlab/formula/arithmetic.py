"""Evaluate the arithmetic of formulas, estimands and designs. It works as R's does, and runs no code."""

from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import numpy as np

from countlab.errors import InputError, suggest
from countlab.formula.syntax import TRUTHS, Node


def _unless_missing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a comparison or negation that gives a missing value where an argument is missing."""

    def apply(*values: Any) -> Any:
        return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, function(*values))

    return apply


def _and(left: Any, right: Any) -> Any:
    """Return false if either side is false, even if the other is missing."""
    return np.where((left == 0) | (right == 0), 0.0, np.abs(np.sign(left) * np.sign(right)))


def _or(left: Any, right: Any) -> Any:
    """Return true if either side is true, even if the other is missing."""
    return np.where((np.abs(left) > 0) | (np.abs(right) > 0), 1.0, np.abs(left) + np.abs(right))


def _log(x: Any, base: Any = None) -> Any:
    """Return the logarithm, which is exact for powers of the bases 2 and 10."""
    if base is None:
        return np.log(x)
    return np.where(base == 10, np.log10(x), np.where(base == 2, np.log2(x), np.log(x) / np.log(base)))


_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
LOGICAL_OPERATORS = (*_COMPARISONS, "&", "&&", "|", "||", "!")
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    **{operator: _unless_missing(function) for operator, function in _COMPARISONS.items()},
    **dict.fromkeys(("&", "&&"), _and),
    **dict.fromkeys(("|", "||"), _or),
}
_UNARY_OPERATORS: dict[str, Callable[..., Any]] = {
    "-": np.negative,
    "+": np.positive,
    "!": _unless_missing(np.logical_not),
}
_NUMPY = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor")
_FUNCTIONS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "log": (_log, ("x", "base")),
    **{name: (getattr(np, name), ("x",)) for name in _NUMPY},
    "ceiling": (np.ceil, ("x",)),
    "round": (lambda x, digits=0: np.rint(x * 10.0**digits) / 10.0**digits, ("x", "digits")),
    "expit": (lambda x: 1 / (1 + np.exp(-x)), ("x",)),
    "logit": (lambda x: np.log(x / (1 - x)), ("x",)),
    "ifelse": (
        lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
        ("test", "yes", "no"),
    ),
    "pmin": (lambda *each: reduce(np.minimum, each), ()),
    "pmax": (lambda *each: reduce(np.maximum, each), ()),
    "I": (np.positive, ("x",)),
}
"""Each function has the names of its arguments. One without any takes as many as it is given."""

FUNCTIONS = tuple(_FUNCTIONS)


def evaluate(node: Node, read: Callable[[Node], Any]) -> Any:
    """Return the value of an expression as floats.

    `read` is asked about each node first. It returns the value of a name, or None to leave the node to us.
    """
    if (value := read(node)) is not None:
        return value
    if node.kind == "number":
        return np.float64(TRUTHS.get(node.value, node.value))
    if node.kind == "brackets":
        return evaluate(node.args[0], read)
    function, arguments = _operation(node)
    values = [evaluate(each, read) for each in arguments]
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(*values), dtype=float)
    except ValueError:
        raise InputError(f"'{node.label}' combines values of different shapes.") from None


def constant(node: Node) -> float | None:
    """Return the value of an expression of numbers and `pi`, or None for any other."""
    try:
        return float(evaluate(node, lambda each: np.pi if each == Node("name", "pi") else None))
    except InputError:
        return None


def check_calls(node: Node, further: Collection[str] = ()) -> None:
    """Refuse a call of anything but the functions here and some `further` ones, or with wrong arguments."""
    if node.kind == "call" and function_name(node) not in further:
        if function_name(node) not in _FUNCTIONS:
            raise InputError(
                f"There is no function '{node.value}'. {suggest(node.value, [*FUNCTIONS, *further])}"
            )
        _operation(node)
    for argument in node.args:
        check_calls(argument, further)


def function_name(call: Node) -> str:
    """Return the name of the function that is called, without any `np.` before it."""
    return call.value.removeprefix("np.")


def _operation(node: Node) -> tuple[Callable[..., Any], tuple[Node, ...]]:
    """Return the function that a node applies, and its arguments in that function's order."""
    if node.kind == "sign":
        return _UNARY_OPERATORS[node.value], node.args
    if node.kind == "operator" and node.value in _OPERATORS:
        return _OPERATORS[node.value], node.args
    if node.kind != "call" or function_name(node) not in _FUNCTIONS:
        raise InputError(f"'{node.label}' stands where a number is needed.")
    function, names = _FUNCTIONS[function_name(node)]
    if not names:  # pmin and pmax take any number of arguments
        names = tuple(map(str, range(max(1, len(node.args)))))
        return function, tuple(node.arguments(*names).values())
    given = node.arguments(*names)
    if function_name(node) == "ifelse" and len(given) < len(names):
        raise InputError(f"In '{node.label}', ifelse() takes the arguments {', '.join(names)}.")
    return function, tuple(given[name] for name in names if name in given)
