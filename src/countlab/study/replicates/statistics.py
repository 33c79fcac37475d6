"""A statistic is an expression of one fit's stored results, such as `se(b[x])`. It has no true value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from countlab.data import Floats
from countlab.errors import InputError
from countlab.fits.labels import UNMATCHED_SUFFIX, is_test, parameter_of
from countlab.formula import arithmetic
from countlab.formula.syntax import Node
from countlab.measures.quantities import Scalar
from countlab.study.manifest import Method, Scenario
from countlab.study.sources.evaluation import parse
from countlab.study.storage.choices import p_values
from countlab.study.storage.summaries import ENDS, Summaries

FIT_FIGURES = ("loglik", "aic", "bic", "singular", "converged", "pearson")
_COLUMNS = {"se": "sd", "p": "p_value", "lower": "lower", "upper": "upper", "truth": "truth"}
"""Each of these functions reads a column of `estimates.csv`."""
_CHECKS = {"is.na": np.isnan, "is.finite": np.isfinite}


def evaluate(text: str, read: Callable[[str, str], Any]) -> Any:
    """Work out a statistic. `read` is given a label, and the column of `estimates.csv` that is wanted."""
    tree, labels = parse(text, (*_COLUMNS, *_CHECKS))

    def read_node(node: Node) -> Any:
        if node.kind == "call" and node.value in _CHECKS:
            return 1.0 * _CHECKS[node.value](arithmetic.evaluate(node.arguments("x")["x"], read_node))
        column = "mean"
        if node.kind == "call" and node.value in _COLUMNS:
            if [each.kind for each in node.args] != ["name"]:
                example = "test[x]" if node.value == "p" else "b[x]"
                raise InputError(f"{node.value}() takes one name, as in {node.value}({example}).")
            column, node = _COLUMNS[node.value], node.args[0]
        return read(labels.get(node.value, node.value), column) if node.kind == "name" else None

    return arithmetic.evaluate(tree, read_node)


def label_of_choice(method: str) -> str:
    return f"chosen[{method}]"


def names_of_statistics(scenario: Scenario) -> list[str]:
    """Name the statistics that any of a scenario's methods may have."""
    choices = (label_of_choice(name) for method in scenario.methods.values() for name in method.choose)
    return list(dict.fromkeys([*scenario.statistics, *choices]))


def statistics_of(summaries: Summaries, scenario: Scenario, method: Method) -> dict[str, Floats]:
    """Return each statistic in each of a method's fits. It is NaN where a fit lacks something that it reads.

    One that is NaN in every fit is left out.
    """
    fits, found = summaries.fits, dict[str, Floats]()
    lacking = np.full(len(fits["status"]), np.nan)
    for name in method.choose:
        found[label_of_choice(name)] = np.where(fits["chosen"] == "", np.nan, fits["chosen"] == name)

    def read(label: str, column: str) -> Floats:
        if label in found and column == "mean":
            return found[label]
        if is_test(label) and column == "p_value":
            return p_values(summaries, label)
        name = parameter_of(label)
        for spelling in (label, name + UNMATCHED_SUFFIX + label[len(name) :], label + UNMATCHED_SUFFIX):
            position = summaries.position(spelling)
            if position is not None:
                values = summaries.values[column]
                return (values[0] if column in ENDS else values)[:, position]
        if label not in FIT_FIGURES or column != "mean":
            return lacking
        if label == "converged":
            return (fits["status"] == "ok").astype(float)
        return np.where(fits["status"] == "failed", np.nan, fits[label])

    for name, text in scenario.statistics.items():
        found[name] = np.broadcast_to(evaluate(text, read), lacking.shape)
    return {name: values for name, values in found.items() if not np.isnan(values).all()}


def with_statistics(summaries: Summaries, scenario: Scenario, method: Method) -> Summaries:
    """Add each statistic as a scalar that has only an estimate. It takes the place of any of its name."""
    found = statistics_of(summaries, scenario, method)
    summaries = summaries.select([scalar.label not in found for scalar in summaries.scalars])
    for name, values in found.items():
        summaries = summaries.with_scalar(Scalar(name, "", np.nan), mean=values)
    return summaries
