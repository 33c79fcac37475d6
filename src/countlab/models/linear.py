"""The estimator `linear` fits this normal linear model in place of any other."""

from functools import partial

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Values
from countlab.models.interface import Model
from countlab.models.structure import DeclaredParameter, Predictor

_MEANING = "coefficients, on the scale of the formula's left side"
_B = DeclaredParameter(
    "b", ("coef",), description=_MEANING, role="coefficient", predictor=Predictor("count", "", "identity")
)


def _mean(values: Values, design: Design) -> Floats:
    return design.X @ values["b"] + design.offset


def _draw(sd: float, values: Values, design: Design, rng: Generator) -> Floats:
    return rng.normal(_mean(values, design), sd if design.weights is None else sd / np.sqrt(design.weights))


def linear_model(sd: float = 1.0, design: Design | None = None) -> Model:
    """Return the linear model with this residual sd. It is the same for every design."""
    return Model(
        "linear",
        (_B,),
        partial(_draw, sd),
        expected_counts=_mean,
        description="Linear regression",
        for_design=partial(linear_model, sd),
    )


LINEAR = linear_model()
