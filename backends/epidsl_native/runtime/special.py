"""The special functions that the C library lacks (Abramowitz and Stegun, 6.3 and 6.4)."""

import math
from collections.abc import Sequence

from epidsl_native.llvm.control import Variables, forever, give_if, when
from epidsl_native.llvm.routines import shared
from epidsl_native.llvm.values import Real, floor, libm, multiply_add, select

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...
_ASYMPTOTIC_FROM = 12


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """The coefficients start with the constant."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = multiply_add(x, result, coefficient)
    return result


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
