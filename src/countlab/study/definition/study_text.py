"""These functions write the pieces of a commented study file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from countlab.models.interface import Model

REPLICATES = 100
_OPENING = """\
# Run this study with `countlab run`, or see first what it will cost with `countlab plan`.
{head}
seed: 1
replicates: {replicates}  # {note}
"""
_CLOSING = """
mcmc: {mcmc}
interval: 0.95
traces: none  # or keep the draws of every fit: `population` or `all`
"""


def opening(head: Mapping[str, Any], replicates: int, solves: bool = False) -> str:
    """Return the file's first lines. `head` has the title, the model, and any formulas and tests."""
    note = "data sets in each scenario; 100 give a 95% coverage to within about 4 points"
    return _OPENING.format(
        head="\n".join(_entry(key, value) for key, value in head.items() if value),
        replicates=replicates,
        note="the most fits to spend; four times as many halve the answer's error" if solves else note,
    )


def closing(solves: bool = False) -> str:
    return _CLOSING.format(mcmc="{chains: 2, draws: 500}" if solves else "{chains: 4, draws: 1000}")


def by_label(truth: Mapping[str, Any], labels: Mapping[str, Any]) -> dict[str, Any]:
    """Return a truth in which each parameter that has `labels` is a mapping from them to its values."""
    return {
        name: dict(zip(labels[name], value, strict=True)) if name in labels else value
        for name, value in truth.items()
    }


def truth_block(model: Model, about: str, truth: Mapping[str, Any]) -> str:
    return block("truth", about, truth, {p.name: p.description for p in model.parameters})


def priors_block(model: Model, priors: Mapping[str, Any]) -> str:
    about = "Changes to the default priors, which `countlab models` lists."
    return block("priors", about, priors, {prior.key: prior.description for prior in model.priors})


def grid_block(grid: Mapping[str, Any]) -> str:
    return block("grid", "Each combination of these values is a scenario. Any dotted key will do.", grid, {})


def block(name: str, about: str, entries: Mapping[str, Any], notes: Mapping[str, str]) -> str:
    """Return a block of entries under the comment `about`, each with its note."""
    lines = ["", *map(_comment, about.split("\n")), f"{name}:" if entries else f"{name}: {{}}"]
    lines += [
        f"  {_entry(key, value)}  {_comment(notes.get(key, ''))}".rstrip() for key, value in entries.items()
    ]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> str:
    return text and "# " + "".join(char if char.isprintable() else " " for char in text)


def _entry(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_.]+', key) else _flow(key)}: {_flow(value)}"


def _flow(value: Any) -> str:
    """Return a value as YAML on one line."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_flow(key)}: {_flow(each)}' for key, each in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow, value))}]"
    plain = value if isinstance(value, str) else np.asarray(value).tolist()
    quoted = '"' if isinstance(plain, str) and not re.fullmatch(r"[A-Za-z_]+", plain) else None
    listed = yaml.safe_dump(
        [plain], default_flow_style=True, default_style=quoted, width=10**9, allow_unicode=True
    )
    return listed.strip()[1:-1]
