"""Detect draws that have so long a tail that their mean and sd say nothing."""

from statistics import NormalDist

import numpy as np

from countlab.data import Floats

_LARGEST_SD_RATIO = 2.5


def lacks_moments(sd: Floats, lower: Floats, upper: Floats, interval: float = 0.95) -> Floats:
    """Return true where the sd is many times that of a normal with the same interval.

    The factor is about 1.2 for a lognormal with an sd of 1 on the log scale, and 15 for a Cauchy.
    """
    with np.errstate(invalid="ignore"):
        return sd > _LARGEST_SD_RATIO * (upper - lower) / (2 * NormalDist().inv_cdf((1 + interval) / 2))
