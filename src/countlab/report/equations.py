"""These functions put the equations of `truth.such_that` into words."""

from collections.abc import Mapping
from typing import Any

from countlab.formula.syntax import Node
from countlab.report import words
from countlab.report.numbers import listed, setting
from countlab.study.sources.evaluation import parse


def contrast(left: str, value: Any, is_binomial: bool) -> str:
    """Return a ratio or a difference of two rates in words, or nothing for any other left side."""
    tree, _ = parse(left)
    if not (tree.is_operator("/", "-") and all(each[:2] == ("call", "rate") for each in tree.args)):
        return ""
    kind = "ratio" if tree.value == "/" else "difference"
    return f"a {'risk' if is_binomial else 'rate'} {kind} of {setting(value)}"


def assumption(left: str, value: Any, is_binomial: bool, has_exposure: bool) -> str:
    """Return an equation as a protocol would state it, or as it stands if it has no usual name."""
    tree, _ = parse(left)
    number = setting(value)
    if named := contrast(left, value, is_binomial):
        first, second = (_settings(each) or "all rows" for each in tree.args)
        return f"{named} for {first} against {second}"
    if tree.kind != "call" or tree.value not in ("rate", "icc", "cv"):
        return f"{left} = {number}"
    groupings = (each.label.replace(" / ", "/") for each in tree.args if not each.is_operator("="))
    groups = listed(words.of_key(words.FACTORS + name) for name in groupings)
    phrase = {
        "rate": f"a mean {'probability' if is_binomial else 'rate'} of {number}",
        "icc": f"an intraclass correlation (ICC) of {number} within {groups or 'rows'}",
        "cv": f"a coefficient of variation of {number} between {groups}",
    }[tree.value]
    if has_exposure and tree.value == "rate" and not is_binomial:
        phrase += " for each unit of exposure"
    return f"{phrase} where {_settings(tree)}" if _settings(tree) else phrase


def assignments(values: Mapping[str, Any]) -> str:
    return listed((f"{left} = {setting(value)}" for left, value in values.items()), len(values))


def _settings(call: Node) -> str:
    pairs = (each.args for each in call.args if each.is_operator("="))
    return listed(
        f"{name.label} is {value.value if value.kind == 'text' else value.label}" for name, value in pairs
    )
