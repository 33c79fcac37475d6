"""Find a model by name: one of ours, or one that an installed package offers."""

from functools import cache
from importlib import import_module
from importlib.metadata import entry_points

from countlab.errors import InputError, suggest
from countlab.models.interface import Model

BUILT_IN = ("zip", "ztp", "ztnb", "zip_nested", "poisson_glmm")
FORMS = ("", "truncated_", "zero_inflated_", "hurdle_")
DISTRIBUTIONS = ("poisson", "negbinomial", "negbinomial1", "binomial", "betabinomial", "compois")
"""These name the files in mixed/distributions."""
FORMULA_MODELS = tuple(form + name for form in FORMS for name in DISTRIBUTIONS)
_ALIASES = {"nbinom2": "negbinomial", "nbinom1": "negbinomial1"}  # These are glmmTMB's names.
ENTRY_POINT_GROUP = "countlab.models"


def model_names() -> list[str]:
    return list(
        dict.fromkeys([*FORMULA_MODELS, *BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)])
    )


@cache
def get_model(name: str) -> Model:
    if name in BUILT_IN:
        return built_in_model(name)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        model = entry.load()
        if not isinstance(model, Model):
            raise InputError(f"The entry point '{name}' ({entry.value}) is not a countlab.Model.")
        return model
    # Ours come after the entry points, so that a user's model keeps a name that it had before ours came.
    if (ours := _without_alias(name)) in FORMULA_MODELS:
        return built_in_model(ours)
    if name.startswith("quasi"):
        raise InputError(
            f"'{name}' is a way to fit, and no model. Write the model "
            f"'{name.removeprefix('quasi').strip('_-')}' "
            "with estimator='quasi', or use 'negbinomial1', whose variance is also a multiple of the mean."
        )
    raise InputError(f"There is no model '{name}'. {suggest(name, model_names())}")


def built_in_model(name: str) -> Model:
    """Return one of `BUILT_IN` or `FORMULA_MODELS`, even if an installed package offers that name too."""
    if name in BUILT_IN:
        return import_module(f"countlab.models.{name}").MODEL
    distribution = import_module(f"countlab.models.mixed.distributions.{name.rpartition('_')[2]}")
    return import_module("countlab.models.mixed.model").formula_models(distribution.DISTRIBUTION)[name]


def is_users(model: Model) -> bool:
    """Return whether a model is none of ours, though it may have one of our names."""
    return not (model.for_design or (model.name in BUILT_IN and model is built_in_model(model.name)))


@cache  # Every scenario asks, and the installed packages are slow to search.
def is_ours(name: str) -> bool:
    """Return whether a name stands for a model that comes with countlab."""
    offered = entry_points(group=ENTRY_POINT_GROUP, name=name)
    return name in BUILT_IN or (_without_alias(name) in FORMULA_MODELS and not offered)


def _without_alias(name: str) -> str:
    form, joint, distribution = name.rpartition("_")
    return form + joint + _ALIASES.get(distribution, distribution)
