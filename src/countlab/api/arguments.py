"""Check the arguments that several functions take."""

from pathlib import Path
from secrets import randbits

from countlab.errors import InputError
from countlab.models.checks import whole_number
from countlab.models.interface import Model
from countlab.models.registry import get_model


def find_model(model: str | Model) -> Model:
    """Return the model that a name or `file.py:name` stands for, or the `Model` itself."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise InputError(f"The model must be a name or a countlab.Model, not a {type(model).__name__}.")
    if ":" not in model:
        return get_model(model)
    from countlab.study.plugins.code import load_model

    return load_model(model, Path())


def choose_seed(seed: int | None) -> int:
    """Return the seed, checked, or a fresh one that can be stored and used again."""
    return randbits(31) if seed is None else whole_number("seed", seed, 0)
