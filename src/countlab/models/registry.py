"""Find a model by name: one of ours, or one that an installed package offers."""

from functools import cache
from importlib import import_module
from importlib.metadata import entry_points

from countlab.errors import InputError, suggest
from countlab.models.interface import Model

BUILT_IN = ("zip", "ztp", "ztnb", "zip_nested", "poisson_glmm")
ENTRY_POINT_GROUP = "countlab.models"


def model_names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]))


@cache
def get_model(name: str) -> Model:
    if name in BUILT_IN:
        return import_module(f"countlab.models.{name}").MODEL
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        model = entry.load()
        if not isinstance(model, Model):
            raise InputError(f"The entry point '{name}' ({entry.value}) is not a countlab.Model.")
        return model
    raise InputError(f"There is no model '{name}'. {suggest(name, model_names())}")
