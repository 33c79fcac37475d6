"""These kernels give the zero-truncated Poisson likelihood."""

from countlab.data import CountData, Floats, Values
from countlab.kernels.elementary import one_minus_exp_minus
from countlab.kernels.jit import entry, inlined, kernel
from countlab.kernels.lanes import Lanes, where
from countlab.models.varying.problem import UnitProblem, group_nesting
from countlab.models.varying.rows import UnitRows, fill_terms, lay_out, plain_rate, sum_terms
from countlab.models.varying.state import UnitLikelihood

_TINY_LOG_RATE = -40.0  # Below this, the probability of a positive count rounds to the rate.


@inlined
def terms(log_rate: Lanes, rate: Lanes, total: Lanes, copies: Lanes, unused: float) -> tuple[Lanes, Lanes]:
    tiny = log_rate < _TINY_LOG_RATE
    term = (total - where(tiny, copies, 0.0)) * log_rate - copies * rate
    return term, where(tiny, 1.0, 1.0 / one_minus_exp_minus(rate))


@kernel
def evaluate(likelihood: UnitLikelihood, coefs: Floats) -> None:
    sum_terms(plain_rate, terms, likelihood.rows, coefs, likelihood.nuisance, likelihood.sums)


@entry
def fill(rows: UnitRows, log_rates: Floats, nuisance: Floats) -> None:
    fill_terms(plain_rate, terms, rows, log_rates, nuisance)


def make_problem(data: CountData, priors: Values) -> UnitProblem:
    return UnitProblem(lay_out(data, "group"), fill, (group_nesting(data),), priors)
