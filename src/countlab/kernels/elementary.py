"""These elementary functions work on lanes, since the C library's do not vectorise.

exp and log are right to within a few units in the last place.
"""

import math

from countlab.kernels.jit import inlined
from countlab.kernels.lanes import Lanes, binary_exponent, nearest_integer, power_of_two, where

# log(2) is held in two parts, the first short enough that its multiples are exact.
_LOG2_HIGH = 0.693145751953125
_LOG2_LOW = 1.4286068203094173e-06
_LOG2_E = 1 / math.log(2)
_SQRT_TWO = math.sqrt(2)
_INVERSE_FACTORIALS = tuple(1 / math.factorial(k) for k in range(2, 14))
_INVERSE_ODDS = tuple(1 / k for k in range(3, 27, 2))


@inlined
def _polynomial(x: Lanes, c: tuple[float, ...]) -> Lanes:
    """Evaluate twelve terms by Estrin's scheme, whose steps overlap where Horner's wait on each other."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


@inlined
def _reduce(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return k and e such that exp(x) = 2**k * (1 + e)."""
    k = nearest_integer(x * _LOG2_E)
    rest = x - k * _LOG2_HIGH - k * _LOG2_LOW
    return k, rest + rest * rest * _polynomial(rest, _INVERSE_FACTORIALS)


@inlined
def exp(x: Lanes) -> Lanes:
    k, excess = _reduce(where(x > 710.0, 710.0, where(x < -746.0, -746.0, x)))
    half = nearest_integer(0.5 * k)  # Two factors reach both infinity and the subnormal numbers.
    return (1.0 + excess) * power_of_two(half) * power_of_two(k - half)


@inlined
def one_minus_exp_minus(x: Lanes) -> Lanes:
    """Return 1 - exp(-x) for x >= 0, accurately however small x is."""
    k, excess = _reduce(where(x > 40.0, -40.0, 0.0 - x))
    scale = power_of_two(k)
    return (1.0 - scale) - scale * excess


@inlined
def log(x: Lanes) -> Lanes:
    small = x < 1.0
    # The scaling keeps subnormal and huge numbers within the range of `power_of_two`.
    scaled = x * where(small, 2.0**64, 0.25)
    k = binary_exponent(scaled * _SQRT_TWO)
    mantissa = scaled * power_of_two(0.0 - k)
    k += where(small, -64.0, 2.0)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    twice, square = s + s, s * s
    result = k * _LOG2_HIGH + (twice + (twice * square * _polynomial(square, _INVERSE_ODDS) + k * _LOG2_LOW))
    result = where(x < math.inf, result, x)
    return where(x > 0.0, result, where(x < 0.0, math.nan, x - math.inf))


@inlined
def move_exponent_to_log(log_part: Lanes, product: Lanes) -> tuple[Lanes, Lanes]:
    """Move the product's power of two into `log_part`, and return both.

    The sum log_part + log(product) stays as it is, and the product then lies from 1 to 2, so it cannot
    overflow. This costs far less than a log.
    """
    exponent = binary_exponent(product)
    return log_part + math.log(2) * exponent, product * power_of_two(0.0 - exponent)


@inlined
def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x) for x >= 0."""
    rounded = 1.0 + x
    return log(rounded) + where(x < 0.5, x - (rounded - 1.0), 0.0)


@inlined
def logistic(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return log(1 + exp(x)), the probability p whose log odds are x, and 1 - p."""
    positive = x > 0.0
    odds = exp(where(positive, 0.0 - x, x))
    larger = 1.0 / (1.0 + odds)
    smaller = odds * larger
    log_total = where(positive, x, 0.0) + log1p(odds)
    return log_total, where(positive, larger, smaller), where(positive, smaller, larger)


@inlined
def log_gamma(x: Lanes) -> Lanes:
    """Return log Gamma(x) for x from 1e-30 to 1e30, by Stirling's series at x + 8."""
    pair = x * (x + 7.0)
    # This is x (x + 1) ... (x + 7), with its factors taken in pairs.
    product = pair * (pair + 6.0) * (pair + 10.0) * (pair + 12.0)
    x = x + 8.0
    inverse = 1.0 / x
    r = inverse * inverse
    series = 1 / 12 + r * (-1 / 360 + r * (1 / 1260 + r * (-1 / 1680 + r * (1 / 1188 - r * (691 / 360360)))))
    return (x - 0.5) * log(x) - x + 0.5 * math.log(2 * math.pi) + series * inverse - log(product)
