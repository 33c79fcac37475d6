"""One part's rows as the compiled likelihoods see them."""

from typing import NamedTuple

from countlab.data import Floats, Ints


class Rows(NamedTuple):
    """Equal rows are merged. The padding has no copies, and zeros for covariates."""

    X: Floats  # (coef, row), of coefficients whose priors are standard normal
    offset: Floats
    Z: Floats  # (varying coefficient, row)
    place: Ints  # the same shape: where each row's effect lies in x
    first: int  # where the part's fixed coefficients start in x
    copies: Floats
    total: Floats  # of the copies' counts, or in a zero part how many are zeros for certain
    trials: Floats  # of each copy; empty without any
    zeros: int  # how many blocks at the start hold counts of 0, set apart


class Terms(NamedTuple):
    """What a pass works out for each row. A score is a derivative of the log likelihood."""

    predictor: Floats
    score: Floats  # in the linear predictor
    log_zero: Floats
    zero_score: Floats
    zero_dispersion_score: Floats  # in the log dispersion


class Dispersions(NamedTuple):
    """A block of rows has its entries at `block * stride`. The stride is 0 where one value serves all."""

    value: Floats
    log: Floats
    score: Floats  # in the log dispersion
    stride: int
