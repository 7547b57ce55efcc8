"""exp, log, sin and cos as branch-free polynomials, because a call to libm stops vectorisation.

The coefficients are those of the Taylor series, cut where the next term is below rounding error.
`exp` and `log` are within 2 units in the last place over all doubles, and treat zero, infinities and
NaN as IEEE 754 does.
"""

import math

import numpy as np

from scrflow.tasks.compiled.jit import bits_of, float_of, fma, inline

_LN2 = math.log(2.0)
_LN2_REMAINDER = 2.3190468138462996e-17  # ln 2 less the nearest double
_LN2_HIGH = round(_LN2 * 2**32) / 2**32  # short enough that its product with an exponent is exact
_LN2_LOW = (_LN2 - _LN2_HIGH) + _LN2_REMAINDER
_LOG2_E = 1.0 / _LN2
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which is left in the low bits
_MANTISSA_BITS = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)
_ONE = np.float64(1.0).view(np.uint64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)

_EXP = tuple(1.0 / math.factorial(n) for n in range(13, 1, -1))
_ATANH = tuple(2.0 / n for n in range(21, 1, -2))
_SIN = tuple((-1.0) ** (n // 2) / math.factorial(n) for n in range(15, 1, -2))
_COS = tuple((-1.0) ** (n // 2) / math.factorial(n) for n in range(16, 0, -2))


@inline
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Highest power first. Even and odd powers run as two chains, which halves the latency."""
    square = x * x
    count = len(coefficients)
    first, second = coefficients[0], coefficients[1]
    for i in range(2, count - 1, 2):
        first = fma(first, square, coefficients[i])
        second = fma(second, square, coefficients[i + 1])
    if count % 2:
        return fma(second, x, fma(first, square, coefficients[count - 1]))
    return fma(first, x, second)


@inline
def _power_of_two(rounded: float) -> float:
    """2^n, given n + _ROUNDER."""
    return float_of((bits_of(rounded) << _MANTISSA_BITS) + _ONE)


@inline
def exp(x: float) -> float:
    x = -760.0 if x < -760.0 else x
    x = 720.0 if x > 720.0 else x
    n = fma(x, _LOG2_E, _ROUNDER) - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    near_one = 1.0 + fma(r * r, polynomial(r, _EXP), r)
    # Scaling in two halves overflows to infinity, and underflows gradually, with no special case.
    half = fma(n, 0.5, _ROUNDER)
    return near_one * _power_of_two(half) * _power_of_two(n - (half - _ROUNDER) + _ROUNDER)


@inline
def log_scaled(x: float, power: float) -> float:
    """log(x 2^power), for a finite x of at least 2^-1022."""
    shifted = bits_of(x) + (_ONE - _ROOT_HALF)
    exponent = float_of((shifted >> _MANTISSA_BITS) | _TWO_TO_52) - (2.0**52 + 1023.0 - power)
    f = float_of((shifted & _MANTISSA) + _ROOT_HALF) - 1.0
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f, which keeps the leading term exact.
    s = f / (2.0 + f)
    square = s * s
    correction = fma(s, fma(square, polynomial(square, _ATANH), -f), exponent * _LN2_LOW)
    return fma(exponent, _LN2_HIGH, f + correction)


@inline
def log(x: float) -> float:
    subnormal = x < 2.0**-1022
    result = log_scaled(x * 2.0**54 if subnormal else x, -54.0 if subnormal else 0.0)
    result = result if x < math.inf else x
    result = -math.inf if x == 0.0 else result
    return math.nan if x < 0.0 else result


@inline
def sin_cos(angle: float) -> tuple[float, float]:
    """For an angle within pi / 4 of zero."""
    square = angle * angle
    return fma(angle * square, polynomial(square, _SIN), angle), fma(square, polynomial(square, _COS), 1.0)
