"""Functions that the C library lacks, or has only for one number at a time.

The series for digamma and trigamma are from Abramowitz and Stegun, 6.3 and 6.4.
"""

import math
from collections.abc import Sequence

from epidsl_native.llvm.control import Variables, forever, give_if, when
from epidsl_native.llvm.routines import shared
from epidsl_native.llvm.values import (
    INT,
    REAL,
    Real,
    convert,
    floor,
    greater,
    lesser,
    libm,
    multiply_add,
    select,
)

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
_ASYMPTOTIC_FROM = 12
_HALF_ROOT_2 = 0x3FE6A09E667F3BCD  # its bits
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """The coefficients start with the constant."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = multiply_add(x, result, coefficient)
    return result


def exp(x: Real) -> Real:
    k, rest = _split_exponential(x)
    return _scaled(1 + rest, k)


def expm1(x: Real) -> Real:
    k, rest = _split_exponential(lesser(710.0, greater(-50.0, x)))
    scale = _power_of_two(k)
    return select(k > 60, _scaled(1 + rest, k), multiply_add(scale, rest, scale - 1))


def log_of_normal(x: Real) -> Real:
    """For a finite `x` from 2^-1022 up, as `2^k * m` with `m` within a factor of root 2 of 1."""
    bits = convert("bitcast", x, INT) + ((1023 << 52) - _HALF_ROOT_2)
    m = convert("bitcast", (bits & (2**52 - 1)) + _HALF_ROOT_2, REAL)
    s = (m - 1) / (m + 1)
    series = polynomial(s * s, [2 / n for n in range(1, 22, 2)])
    return multiply_add(convert("sitofp", (bits >> 52) - 1023, REAL), math.log(2), s * series)


def _split_exponential(x: Real) -> tuple[Real, Real]:
    """`exp(x)` is `2^k * (1 + rest)`."""
    x = lesser(710.0, greater(-746.0, x))
    k = floor(x * (1 / math.log(2)) + 0.5)
    small = multiply_add(k, -_LOG2_LOW, multiply_add(k, -_LOG2_HIGH, x))
    series = polynomial(small, [1 / math.factorial(n) for n in range(2, 14)])
    return k, multiply_add(small * small, series, small)


def _scaled(x: Real, k: Real) -> Real:
    half = floor(0.5 * k)  # 2^k itself may be out of range
    return x * _power_of_two(half) * _power_of_two(k - half)


def _power_of_two(k: Real) -> Real:
    return convert("bitcast", convert("bitcast", k + (2.0**52 + 1023), INT) << 52, REAL)


@shared
def digamma(x: Real) -> Real:
    give_if((x <= 0) & (x == floor(x)), select(x == 0, -math.inf, math.nan))
    v = Variables(x=x, total=0.0)
    with when(x < 0):
        v.x, v.total = 1 - x, -math.pi / libm("tan", math.pi * (x - floor(x)))
    with forever() as leave_if:
        leave_if(~(v.x < _ASYMPTOTIC_FROM))
        v.total -= 1 / v.x
        v.x += 1
    small = 1 / (v.x * v.x)
    series = polynomial(small, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    return v.total + libm("log", v.x) - 0.5 / v.x - small * series


@shared
def trigamma(x: Real) -> Real:
    give_if((x <= 0) & (x == floor(x)), math.inf)
    v = Variables(x=select(x < 0, 1 - x, x), total=0.0)
    with forever() as leave_if:
        leave_if(~(v.x < _ASYMPTOTIC_FROM))
        v.total += 1 / (v.x * v.x)
        v.x += 1
    small = 1 / (v.x * v.x)
    result = v.total + 0.5 * small + (1 + small * polynomial(small, _BERNOULLI)) / v.x
    give_if(~(x < 0), result)
    reflected = math.pi / libm("sin", math.pi * (x - floor(x)))
    return reflected * reflected - result
