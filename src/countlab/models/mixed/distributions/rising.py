"""The log of a (a + 1) ... (a + y - 1) / a^y, which negative binomials need, and which is 0 for a Poisson."""

from countlab.kernels.elementary import log, log1p
from countlab.kernels.jit import inlined
from countlab.kernels.lanes import Lanes

_SHIFT = 6.0  # up the recurrence of the Gamma function, after which Stirling's series is good to 1e-11


@inlined
def _product(x: Lanes) -> tuple[Lanes, Lanes]:
    """x (x + 1) ... (x + 5), in pairs, and its derivative."""
    low = x * (x + 5.0)
    middle, high = low + 4.0, low + 6.0
    return low * middle * high, (x + x + 5.0) * (middle * high + low * (middle + high))


@inlined
def _stirling(inverse: Lanes) -> tuple[Lanes, Lanes]:
    """What the series adds to log Gamma(x), and to digamma(x) beyond log(x), given 1 / x."""
    r = inverse * inverse
    value = inverse * (1 / 12 + r * (-1 / 360 + r * (1 / 1260 + r * (-1 / 1680 + r * (1 / 1188)))))
    return value, r * (
        -1 / 12 + r * (1 / 120 + r * (-1 / 252 + r * (1 / 240 - r * (1 / 132))))
    ) - 0.5 * inverse


@inlined
def log_rising(y: Lanes, a: Lanes) -> tuple[Lanes, Lanes]:
    """Its value and its derivative in log(a). No term grows with a, so a large one costs no precision."""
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
