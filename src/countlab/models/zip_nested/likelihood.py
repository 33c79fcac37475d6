"""This compiled likelihood has the zero indicators summed out."""

import numpy as np

from countlab.data import CountData, Floats, Values
from countlab.kernels.elementary import one_minus_exp_minus
from countlab.kernels.jit import entry, inlined, kernel
from countlab.kernels.lanes import Lanes, where
from countlab.models.varying.problem import Nesting, Nuisance, UnitProblem, group_nesting
from countlab.models.varying.rows import UnitRows, fill_terms, lay_out, plain_rate, sum_terms, unit_sums
from countlab.models.varying.state import UnitLikelihood

_FINITE_LOGIT = (1e-300, 1 - 1e-16)  # A draw of p can round to 0 or 1.


@inlined
def terms(log_rate: Lanes, rate: Lanes, total: Lanes, copies: Lanes, p: float) -> tuple[Lanes, Lanes]:
    positive = total > 0.0
    term = where(positive, total * log_rate - copies * rate, 0.0)
    return term, where(positive, p, 1.0 - p * one_minus_exp_minus(rate))


@kernel
def evaluate(likelihood: UnitLikelihood, coefs: Floats) -> None:
    sum_terms(plain_rate, terms, likelihood.rows, coefs, likelihood.nuisance, likelihood.sums)


@entry
def fill(rows: UnitRows, log_rates: Floats, nuisance: Floats) -> None:
    fill_terms(plain_rate, terms, rows, log_rates, nuisance)


def _logit(p: Floats) -> Floats:
    inside = np.clip(p, *_FINITE_LOGIT)
    return np.log(inside) - np.log1p(-inside)


def make_problem(data: CountData, priors: Values) -> UnitProblem:
    rows = lay_out(data, "subgroup")
    positives, sizes = unit_sums(rows, rows.copies * (rows.total > 0)), unit_sums(rows, rows.copies)
    nuisance = Nuisance(
        "p",
        shared=False,
        natural=lambda unconstrained: 1 / (1 + np.exp(-unconstrained)),
        unconstrained=_logit,
        log_density=lambda unconstrained: (
            -priors["p_a"] * np.logaddexp(0, -unconstrained) - priors["p_b"] * np.logaddexp(0, unconstrained)
        ),
        guess=_logit((positives + 1) / (sizes + 2)),
    )
    nestings = (
        Nesting("alpha", "Sigma_alpha", data.design.group_of_subgroup),
        group_nesting(data, "Sigma_beta"),
    )
    return UnitProblem(rows, fill, nestings, priors, nuisance)
