"""Whether draws have so long a tail that their mean and sd say nothing."""

from statistics import NormalDist

import numpy as np

from countlab.data import Floats

_WIDEST = 2.5


def lacks_moments(sd: Floats, lower: Floats, upper: Floats, interval: float = 0.95) -> Floats:
    """True where the sd is many times that of a normal with the same interval.

    The factor is about 1.2 for a lognormal with an sd of 1 on the log scale, and 15 for a Cauchy.
    """
    with np.errstate(invalid="ignore"):
        return sd > _WIDEST * (upper - lower) / (2 * NormalDist().inv_cdf((1 + interval) / 2))
