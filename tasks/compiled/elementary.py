"""exp, log, sin and cos as branch-free polynomials, because a call to libm stops vectorisation.

The coefficients are Chebyshev interpolants, of the least degree whose error is below rounding.
`exp` and `log` are within 2 units in the last place over all doubles, and treat zero, infinities and
NaN as IEEE 754 does.
"""

import math

import numpy as np

from scrflow.tasks.compiled.jit import inline
from scrflow.tasks.compiled.lanes import Lanes, bits_of, float_of, fma, where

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

# (exp(r) - 1 - r) / r^2 in r; and in the square, (2 atanh(s) - 2 s) / s^3, (sin(a) - a) / a^3 and (cos(a) - 1) / a^2.
_EXP = (
    2.510038549551032e-08, 2.7620088445409746e-07, 2.7557268459997064e-06, 2.4801521295954376e-05,
    0.00019841269863053618, 0.0013888888917213717, 0.008333333333330062, 0.04166666666662413,
    0.16666666666666669, 0.5000000000000001,
)  # fmt: skip
_ATANH = (
    0.14616576421644387, 0.15331711346672997, 0.18182889433757515, 0.22222211130560726,
    0.28571428626001427, 0.3999999999989945, 0.666666666666667,
)  # fmt: skip
_SIN = (
    1.5918129294866608e-10, -2.5051131845003624e-08, 2.755731610255244e-06, -0.00019841269836758574,
    0.008333333333330948, -0.16666666666666666,
)  # fmt: skip
_COS = (
    -1.1367998654022494e-11, 2.0875886738047052e-09, -2.7557315566341895e-07, 2.480158729369346e-05,
    -0.0013888888888880775, 0.04166666666666664, -0.5,
)  # fmt: skip


@inline
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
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
def _shifted_exp(x: Lanes, rounder: Lanes) -> Lanes:
    """exp(x) 2^shift, where `rounder` is _ROUNDER + 1023 + shift."""
    rounded = fma(x, _LOG2_E, rounder)
    n = rounded - rounder
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x))
    power = float_of(bits_of(rounded) << _MANTISSA_BITS)
    return fma(fma(r * r, polynomial(r, _EXP), r), power, power)


@inline
def exp(x: Lanes) -> Lanes:
    x = min(max(x, -760.0), 720.0)
    # Scaling by 2^(n + shift) and then by 2^-shift overflows to infinity, and underflows gradually.
    rounder = where(x < 0.0, _ROUNDER + 1023 + 128, _ROUNDER + 1023 - 128)
    return _shifted_exp(x, rounder) * where(x < 0.0, 2.0**-128, 2.0**128)


@inline
def quick_exp(x: Lanes) -> Lanes:
    """The bits of `exp` for results from 4e-308 to 1e308. Below, it falls to 0 sooner; above, it is not finite."""
    return _shifted_exp(min(max(x, -709.0), 710.0), _ROUNDER + 1023)


@inline
def log_scaled(x: Lanes, power: Lanes) -> Lanes:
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
def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    result = log_scaled(where(subnormal, x * 2.0**54, x), where(subnormal, -54.0, 0.0))
    return where(x < 0.0, math.nan, where(x == 0.0, -math.inf, where(x < math.inf, result, x)))


@inline
def sin_cos(angle: Lanes) -> tuple[Lanes, Lanes]:
    """For an angle within pi / 4 of zero."""
    square = angle * angle
    return fma(angle * square, polynomial(square, _SIN), angle), fma(square, polynomial(square, _COS), 1.0)
