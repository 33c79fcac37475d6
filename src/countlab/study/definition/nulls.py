"""The value that each estimand is tested against."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from countlab.data import Design, Floats
from countlab.errors import InputError
from countlab.measures.quantities import can_be_zero
from countlab.models.interface import Model
from countlab.study.keys.settings import Estimand
from countlab.study.replicates.estimands import Evaluation, parse

_PROBES = 2000
_MOST_ENTRIES = 3  # along each dimension: enough for `max`, `min` and `mean` to differ


def resolve_tests(estimands: Mapping[str, Estimand], model: Model, design: Design) -> dict[str, Any]:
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


def _is_exponential(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
            return _is_exponential(left) and _is_exponential(right)
        case ast.BinOp(left=left, op=ast.Pow()):
            return _is_exponential(left)
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "exp"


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
