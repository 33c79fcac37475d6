"""A report names a study's dotted keys and parameters by the study's `labels`, or else in plain words."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from countlab.report.page import Finding

FACTORS = "design.factors."
_LABELS: ContextVar[Mapping[str, str] | None] = ContextVar("labels", default=None)
_SIZES = {"design.groups": "groups", "design.subgroups": "subgroups", "design.observations": "observations"}
_PLURALS = {"person": "people", "child": "children", "fish": "fish", "people": "people"}


@contextmanager
def using(labels: Mapping[str, str]) -> Iterator[None]:
    """Use a study's labels within this context."""
    token = _LABELS.set(labels)
    try:
        yield
    finally:
        _LABELS.reset(token)


def of_key(key: str) -> str:
    """Return the words for a dotted key."""
    labels = _LABELS.get() or {}
    if key in labels:
        return labels[key]
    if key.startswith(FACTORS):
        return _plural(key.removeprefix(FACTORS))
    first, _, rest = key.partition(".")
    if first == "truth" and rest.startswith("such_that["):
        return rest.removeprefix("such_that[")[:-1]
    if first == "truth" and rest:
        return f"effect of {labels[rest]}" if rest in labels else f"true {rest}"
    steps = re.sub(r"^(design\.(covariates\.)?|methods\.|solve\.)", "", key)
    return f"prior {rest}" if first == "priors" and rest else steps.replace(".", " ")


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
    """Return text with the study's words in place of the labels of its parameters."""
    labels = {
        key: words
        for key, words in (_LABELS.get() or {}).items()
        if key.endswith("]") and not key.startswith("truth.")
    }
    pattern = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{pattern})", lambda found: labels[found[0]], text) if labels else text


def in_finding(finding: Finding) -> Finding:
    """Return a finding with the study's words in place of the labels of its parameters."""
    headline = in_text(finding.headline)
    if headline[:1] != finding.headline[:1]:
        headline = headline[:1].upper() + headline[1:]
    return replace(
        finding, headline=headline, text=in_text(finding.text), details=tuple(map(in_text, finding.details))
    )


def of_parameter(label: str) -> str:
    """Return the study's words for a parameter, or else its label."""
    return (_LABELS.get() or {}).get(label, label)
