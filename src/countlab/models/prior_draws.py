"""Draw from a model's prior, for the checks of how much it matters."""

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.models.interface import Model
from countlab.models.structure import takes_terms


def population_draws(
    model: Model, priors: Values, design: Design, count: int, seed: int
) -> dict[str, Floats]:
    """Return an array (draw, ...) for each population-level parameter, or none if the model cannot draw."""
    model = model.bind(design, priors)
    rng = np.random.default_rng(seed)
    if model.draw_prior is None:
        return {}
    # The priors of a formula model look at all rows.
    small = design if takes_terms(model) or design.factors is not None else _one_unit(design)
    draws = [model.at_full_shape(model.draw_prior(priors, small, rng), small) for _ in range(count)]
    names = (each.name for each in model.parameters if each.level == "population" and each.is_given)
    return {name: np.array([draw[name] for draw in draws]) for name in names}


def prior_keys(model: Model, parameter: str) -> list[str]:
    """Return the keys of the settings that shape a parameter's prior."""
    return [prior.key for prior in model.priors if parameter in prior.parameters]


def _one_unit(design: Design) -> Design:
    """Return a design with one row in one unit.

    Population-level priors do not depend on the units, and drawing for thousands of them is slow.
    """
    first = np.zeros(1, dtype=np.int64)
    group, subgroup = (None if index is None else first for index in (design.group, design.subgroup))
    groups, subgroups = design.groups[:1], design.subgroups[:1]
    return Design(design.X[:1], design.offset[:1], design.coefs, group, groups, subgroup, subgroups)
