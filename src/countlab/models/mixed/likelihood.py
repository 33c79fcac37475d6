"""The log likelihood of the coefficients x and its gradient, for any distribution and form."""

from typing import NamedTuple

from countlab.data import Floats, Ints
from countlab.kernels.addresses import call_for_pair
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import WIDTH, lanes, raw
from countlab.models.mixed import forms
from countlab.models.mixed.rows import Rows, Terms
from countlab.models.mixed.sparse.corner import dot


class Likelihood(NamedTuple):
    """The model is chosen at run time, so that one compilation serves all. An absent part has no rows."""

    distribution: int  # the address of its `evaluate`
    truncated: bool
    parts: tuple[Rows, Rows]
    zero_rows: Ints
    tally: Floats


@kernel
def predict(rows: Rows, x: Floats, predictor: Floats) -> None:
    count, X = len(rows.total), raw(lanes(rows.X))
    for block in range(count // WIDTH):
        total = raw(lanes(rows.offset))[block]
        for coef in range(len(rows.X)):
            total += X[coef * (count // WIDTH) + block] * raw(x)[rows.first + coef]
        raw(lanes(predictor))[block] = total
    for start in range(0, rows.Z.size, max(count, 1)):
        for row in range(count):
            raw(predictor)[row] += raw(rows.Z)[start + row] * raw(x)[raw(rows.place)[start + row]]


@kernel
def add_gradient(rows: Rows, score: Floats, gradient: Floats) -> None:
    count = len(rows.total)
    for coef in range(len(rows.X)):
        raw(gradient)[rows.first + coef] += dot(rows.X, coef * (count // WIDTH), score, 0, count // WIDTH)
    for start in range(0, rows.Z.size, max(count, 1)):
        for row in range(count):
            raw(gradient)[raw(rows.place)[start + row]] += raw(rows.Z)[start + row] * raw(score)[row]


@kernel
def evaluate(likelihood: Likelihood, terms: tuple[Terms, Terms], dispersion: float) -> tuple[float, float]:
    """From both parts' predictors, fill their scores. Returns the value and its score in log(dispersion)."""
    rows, zero_part = likelihood.parts
    value, score = call_for_pair(likelihood.distribution, (rows, terms[0], dispersion, likelihood.tally))
    value += forms.evaluate_zero_part(zero_part, terms[1])
    zeros, zeros_score = forms.add_zeros(rows, terms[0], likelihood.truncated, likelihood.zero_rows, terms[1])
    return value + zeros, score + zeros_score
