"""These functions write a commented study file to start from, for a common design or for a model."""

import re
from pathlib import Path
from typing import Any

from countlab.errors import InputError
from countlab.formula.frames import INTERCEPT
from countlab.models.interface import Model
from countlab.models.structure import has_trials, takes_terms
from countlab.study.definition import study_text as text

NAMED = {path.stem: path for path in sorted(Path(__file__).with_name("starters").glob("*.yaml"))}
"""These are the commented studies of common designs."""


def named_study(name: str, replicates: int | None) -> str | None:
    """Return the study of a common design, or None if there is none of that name."""
    path = NAMED.get(name.lower().replace("-", "_"))
    if path is None:
        return None
    study = path.read_text(encoding="utf-8")
    return re.sub(r"(?m)^replicates: \d+", f"replicates: {replicates}", study) if replicates else study


def starter_formula(model: Model) -> str:
    counts = "y | trials(n)" if has_trials(model) else "y"
    return f"{counts} ~ treated + (1 | site)"


def starter_design(model: Model) -> dict[str, Any]:
    if takes_terms(model):
        columns: dict[str, Any] = {"treated": {"distribution": "bernoulli", "per": "site", "balanced": True}}
        if has_trials(model):
            columns["n"] = {"value": 12}
        return {"factors": {"site": 10}, "observations": 10, "covariates": columns}
    design = {f"{grouping}s": size for grouping, size in zip(model.levels, (10, 4), strict=False)}
    design["observations"] = (100, 20, 15)[len(model.levels)]
    return design


def plain_study(model: Model, reference: str, replicates: int | None) -> str:
    """Return a study of how well a model recovers its parameters. The file names it by `reference`."""
    if not model.example_truth:
        raise InputError(f"Model '{model.name}' has no example_truth to write a starter study from.")
    design = starter_design(model)
    head = {"title": f"How well does {model.name} recover its parameters?", "model": reference}
    if takes_terms(model):
        head["formula"] = starter_formula(model)
        if model.has_zero_part:
            head["zero"] = "~ 1"
        notes = {"factors": "a row for each combination of their levels", "observations": "rows in each"}
        labels = {"b": [INTERCEPT, "treated"], "sigma": ["1|site"], "zero_b": [INTERCEPT]}
        truth = text.by_label(model.example_truth, labels)
        priors = {}
        key, size = "factors.site", design["factors"]["site"]
    else:
        notes = {"observations": "rows in each " + (model.levels[-1] if model.levels else "data set")}
        truth = dict(model.example_truth)
        priors = dict(model.example_priors)
        key, size = next(iter(design.items()))
    return "".join(
        [
            text.opening(head, replicates or text.REPLICATES),
            text.block("design", "The size of each data set.", design, notes),
            text.truth_block(model, "The values that generate the data.", truth),
            text.priors_block(model, priors),
            text.grid_block({f"design.{key}": [size, 3 * size]}),
            text.closing(),
        ]
    )
