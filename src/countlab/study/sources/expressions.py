"""An expression in a study's design may use a formula's arithmetic on its columns, and `median`."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from countlab.data import Floats
from countlab.errors import InputError, suggest
from countlab.formula import arithmetic
from countlab.formula.columns import ModelFrame
from countlab.formula.expressions import PI, Evaluator
from countlab.formula.syntax import Node, parse
from countlab.io.labels import fold

_SUMMARIES: dict[str, Callable[..., Any]] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}


class DesignExpression:
    """This expression may read the `known` columns. Its messages start with the study's `key`.

    One that is `of_data_set` is true or false of all rows together, and reads columns only in summaries.
    """

    def __init__(self, text: str, key: str, known: Collection[str], of_data_set: bool = False):
        self.text, self.key = text, key
        self._spelt = {fold(name): name for name in known} | {name: name for name in known}
        try:
            self.tree = parse(text, "expression")
            arithmetic.check_calls(self.tree, ["median", *(_SUMMARIES if of_data_set else ())])
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        for name in self.tree.names:
            if name != PI and not {name, fold(name)} & self._spelt.keys():
                raise InputError(
                    f"{key} reads '{name}', which the design does not make. {suggest(name, known)}"
                )
        self.reads = self.columns_of(self.tree)
        if of_data_set and (bare := self.columns_of(_without_summaries(self.tree))):
            raise InputError(
                f"{key} is about a whole data set, so it must read '{bare[0]}' through sum, mean, min or "
                f"max, as in sum({bare[0]}) == 0."
            )
        if of_data_set and not self.is_logical:
            raise InputError(f"{key} must be true or false, as sum(y) <= 2 is, and '{text}' is a number.")

    def columns_of(self, node: Node) -> list[str]:
        """Return the columns that a node reads, as the design spells them."""
        found = (self._spelt.get(name) or self._spelt.get(fold(name)) for name in node.names)
        return list(dict.fromkeys(filter(None, found)))

    @property
    def is_logical(self) -> bool:
        tree = self.tree
        while tree.kind == "brackets":
            tree = tree.args[0]
        return tree.kind in ("operator", "sign") and tree.value[0] in "<>=!&|"

    def values(
        self, rows: ModelFrame, units: Callable[[list[str]], tuple[ModelFrame, Any]] | None = None
    ) -> Floats:
        """Return a value for each row.

        A median counts each unit once. For that, `units` takes the names of some columns, and gives a table
        and its first row for each unit that they vary over.
        """
        try:
            values = np.broadcast_to(self._evaluate(self.tree, rows, units), rows.count)
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.key} must be a finite number, but '{self.text}' gives "
                f"{values[~np.isfinite(values)][0]}."
            )
        return values

    def _evaluate(self, tree: Node, rows: ModelFrame, units: Any) -> Any:
        evaluator = Evaluator(rows, {}, frozen=False)

        def read(node: Node) -> Any:
            if (node.kind, node.value) == ("call", "median"):
                inner = node.arguments("x")["x"]
                table, chosen = units(self.columns_of(inner)) if units else (rows, slice(None))
                return np.median(np.broadcast_to(self._evaluate(inner, table, units), table.count)[chosen])
            if node.kind == "call" and node.value in _SUMMARIES:
                of_rows = self._evaluate(node.arguments("x")["x"], rows, units)
                return _SUMMARIES[node.value](np.broadcast_to(of_rows, rows.count))
            if node.is_operator("==", "!=") and [arg.kind for arg in node.args] == ["name", "text"]:
                name, level = (arg.value for arg in node.args)
                levels = rows.categories(name).levels
                if level not in levels:
                    raise InputError(f"'{name}' has no level '{level}'. {suggest(level, levels[:100])}")
            return evaluator.read(node)

        return arithmetic.evaluate(tree, read)


def _without_summaries(node: Node) -> Node:
    is_summary = node.kind == "call" and node.value in ("median", *_SUMMARIES)
    return node._replace(args=() if is_summary else tuple(map(_without_summaries, node.args)))
