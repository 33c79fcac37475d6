"""A report names a study's keys, parameters and methods by the study's `labels`, or else in plain words."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property

import pandas as pd

from countlab.report import maths
from countlab.report.numbers import capitalised, listed
from countlab.report.page import Aside, Block, Finding, Passage, Picture, TextTable

FACTORS = "design.factors."
METHODS = "methods."
_SIZES = {"design.groups": "groups", "design.subgroups": "subgroups", "design.observations": "observations"}
_PLURALS = {"person": "people", "child": "children", "fish": "fish", "people": "people"}
_NO_PROSE = re.compile(rf"(?i:{'|'.join(maths.GREEK_NAMES.split())})|\w+[_\dA-Z]\w*|.*]")
"""A name of this form is no word of ours, so it can be replaced wherever it stands in a sentence."""


class _Labels:
    """These are the labels in use, with what is needed to find them in text."""

    def __init__(self, given: Mapping[str, str]):
        self.given = {key: " ".join(label.split()) for key, label in given.items()}

    @cached_property
    def replacements(self) -> dict[str, str]:
        found = {label: label for label in self.given.values() if label}  # No label is replaced again.
        for key, label in self.given.items():
            if key.startswith(METHODS):
                found[f"“{key.removeprefix(METHODS)}”"] = f"“{label}”"
            elif "." not in key.partition("[")[0]:
                found[f"{key}["] = f"{label}["
                if _NO_PROSE.fullmatch(key):
                    found[key] = label
        return found

    @cached_property
    def names(self) -> re.Pattern[str]:
        """This matches a name as a whole word, but not within a dotted key or a scenario's ID."""
        longest_first = sorted(self.replacements, key=len, reverse=True)
        options = (re.escape(each) + (r"(?![\w=])" if each[-1].isalnum() else "") for each in longest_first)
        return re.compile(rf"(?<![\w.{{])(?:{'|'.join(options)})")

    @cached_property
    def formulas(self) -> re.Pattern[str] | None:
        found = {formula for label in self.given.values() for formula in maths.formulas_in(label)}
        return re.compile(rf"(?<!\\)({'|'.join(map(re.escape, sorted(found)))})") if found else None


_NONE = _Labels({})
_LABELS = ContextVar("labels", default=_NONE)


@contextmanager
def using(labels: Mapping[str, str]) -> Iterator[None]:
    """Use a study's labels within this context."""
    token = _LABELS.set(_Labels(labels))
    try:
        yield
    finally:
        _LABELS.reset(token)


def of_key(key: str) -> str:
    """Return the words for a dotted key."""
    labels = _LABELS.get().given
    if key in labels:
        return labels[key]
    if key.startswith(FACTORS):
        return _plural(key.removeprefix(FACTORS))
    first, _, rest = key.partition(".")
    if first == "truth" and rest.startswith("such_that["):
        return rest.removeprefix("such_that[")[:-1]
    if first == "truth" and rest:
        if rest in labels and rest.startswith("b[") and "$" not in labels[rest]:
            return f"effect of {labels[rest]}"
        return f"true {of_parameter(rest).removeprefix('the ')}"
    for method in labels:
        if method.startswith(METHODS) and key.startswith(f"{method}."):
            return f"{labels[method]} {key.removeprefix(f'{method}.').replace('.', ' ')}"
    steps = re.sub(r"^(design\.(covariates\.)?|methods\.|solve\.)", "", key)
    return f"prior {rest}" if first == "priors" and rest else steps.replace(".", " ")


def of_parameter(name: str) -> str:
    """Return the words for a scalar, pool, estimand or test. A vector's label serves each of its entries."""
    labels = _LABELS.get().given
    vector, bracket, index = name.partition("[")
    return labels.get(name, labels.get(vector, vector) + bracket + index)


def of_parameters(names: Iterable[str], most: int = 6) -> str:
    """Return a list of the distinct parameters, such as `a, b and c`."""
    return listed(map(of_parameter, dict.fromkeys(names)), most)


def of_method(name: str) -> str:
    return _LABELS.get().given.get(METHODS + name, name)


def split_at_maths(text: str) -> list[str]:
    """Return plain text and the labels' formulas by turns. No other text is ever taken for mathematics."""
    formulas = _LABELS.get().formulas if "$" in text else None
    return formulas.split(text) if formulas else [text]


def spelled_out(text: str) -> str:
    """Return text with the labels' formulas in plain characters, for where mathematics cannot be set."""
    return "".join(maths.as_text(part) if k % 2 else part for k, part in enumerate(split_at_maths(text)))


def is_count(key: str) -> bool:
    """Say whether a key sets a number of units, such as of sites or rows."""
    return key.startswith(FACTORS) or key in _SIZES


def amount(key: str, number: str) -> str:
    """Return a key's value in words, such as `26 clinics` or `true alpha = 2`."""
    return f"{number} {of_key(key)}" if is_count(key) else f"{of_key(key)} = {number}"


def _plural(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][a-z]{2,}", name):
        return f"levels of {name}"
    if name in _PLURALS:
        return _PLURALS[name]
    if name.endswith(("ss", "x", "ch", "sh")):
        return name + "es"
    if name.endswith("s"):
        return name
    return re.sub(r"(?<=[^aeiou])y$", "ie", name) + "s"


def in_text(text: str) -> str:
    """Return text with the labels of its quoted methods, and of the parameters that prose cannot be."""
    labels = _LABELS.get()
    return labels.names.sub(lambda name: labels.replacements[name[0]], text) if labels.replacements else text


def in_prose(text: str) -> str:
    return spelled_out(in_text(text))


def in_finding(finding: Finding) -> Finding:
    headline = in_text(finding.headline)
    if headline[:1] != finding.headline[:1]:
        headline = capitalised(headline)
    details = tuple(map(in_prose, finding.details))
    return replace(finding, headline=spelled_out(headline), text=in_prose(finding.text), details=details)


def in_block(block: Block) -> Block:
    """Return a block of a page with the labels in its sentences. A table has had them since its export."""
    match block:
        case str():
            return in_prose(block)
        case Finding():
            return in_finding(block)
        case Aside():
            return replace(block, findings=list(map(in_finding, block.findings)))
        case Picture():
            return replace(block, caption=in_prose(block.caption))
        case Passage():
            return replace(block, heading=in_prose(block.heading), text=in_prose(block.text))
        case TextTable():
            columns, *rows = (list(map(spelled_out, row)) for row in (block.columns, *block.rows))
            return replace(block, caption=spelled_out(block.caption), columns=columns, rows=rows)


_NAMING_COLUMNS = {
    **dict.fromkeys(("parameter", "quantity", "partner"), of_parameter),
    **dict.fromkeys(("method", "reference"), of_method),
}


def in_table(table: TextTable) -> TextTable:
    """Return a table with the labels in its caption, and in its columns of parameters and methods."""
    if not _LABELS.get().given:
        return table
    namers = [_NAMING_COLUMNS.get(head.lower(), str) for head in table.columns]
    rows = [[name(cell) for name, cell in zip(namers, row, strict=True)] for row in table.rows]
    return replace(table, caption=in_text(table.caption), rows=rows)


def in_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table's cells for a spreadsheet, with the labels of its parameters and methods."""
    named = [column for column in _NAMING_COLUMNS if column in frame and _LABELS.get().given]
    return frame.assign(**{name: frame[name].map(_NAMING_COLUMNS[name], "ignore") for name in named})
