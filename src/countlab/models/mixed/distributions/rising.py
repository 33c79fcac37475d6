"""Compute the log of a (a + 1) ... (a + y - 1) / a^y, which negative binomials need."""

from countlab.kernels.elementary import log, log1p
from countlab.kernels.jit import inlined
from countlab.kernels.lanes import Lanes

_SHIFT = 6.0  # After this many steps up the Gamma function's recurrence, Stirling's series is good to 1e-11.


@inlined
def _product(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return x (x + 1) ... (x + 5), with its factors taken in pairs, and its derivative."""
    low = x * (x + 5.0)
    middle, high = low + 4.0, low + 6.0
    return low * middle * high, (x + x + 5.0) * (middle * high + low * (middle + high))


@inlined
def _stirling(inverse: Lanes) -> tuple[Lanes, Lanes]:
    """Return what Stirling's series adds to log Gamma(x), and to digamma(x) beyond log(x), given 1 / x."""
    r = inverse * inverse
    value = inverse * (1 / 12 + r * (-1 / 360 + r * (1 / 1260 + r * (-1 / 1680 + r * (1 / 1188)))))
    derivative = (
        r * (-1 / 12 + r * (1 / 120 + r * (-1 / 252 + r * (1 / 240 - r * (1 / 132))))) - 0.5 * inverse
    )
    return value, derivative


@inlined
def log_rising(y: Lanes, a: Lanes) -> tuple[Lanes, Lanes]:
    """Return the log of a (a + 1) ... (a + y - 1) / a^y, and its derivative in log(a).

    It tends to 0 in the Poisson limit. No term grows with a, so a large one costs no precision.
    """
    below, below_derivative = _product(a)
    above, above_derivative = _product(a + y)
    inverse, per_below = 1.0 / (a + _SHIFT), 1.0 / below
    low, low_derivative = _stirling(inverse)
    high, high_derivative = _stirling(1.0 / (a + y + _SHIFT))
    growth = log1p(y * inverse)
    value = (a + y + _SHIFT - 0.5) * growth + y * (log(1.0 + _SHIFT / a) - 1.0) + high - low
    derivative = (
        growth + high_derivative - low_derivative + below_derivative * per_below - above_derivative / above
    )
    return value - log(above * per_below), a * derivative - y
