"""The instructions for each elementwise operation. Truth stays a flag until it is used as a number.

Nothing is reordered or contracted, so a node has the same value in every stage that computes it.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from epidsl.ir import graph
from epidsl.ir.node import Node
from epidsl_native.llvm.values import (
    FLAG,
    Flag,
    Real,
    floor,
    is_finite,
    libm,
    real,
    select,
    sqrt,
)
from epidsl_native.runtime import sampling, special


def _divide(a: Real, b: Real) -> Real:
    return select((a == 0) & (b == 0), 0.0, a / b)


def maximum(a: Real, b: Real) -> Real:
    return select((a > b) | (a != a), a, b)


_INLINE: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    "div": _divide,
    "min": lambda a, b: select((a < b) | (a != a), a, b),
    "max": maximum,
    "sqrt": sqrt,
    "abs": abs,
    "floor": floor,
    "finite": lambda x: select(is_finite(x), x, 0.0),
}

_FROM_C = ("pow", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "lgamma")
_CALLED: dict[str, Callable[..., Any]] = {
    **{op: functools.partial(libm, op) for op in _FROM_C},
    "logistic": lambda x: 1 / (1 + libm("exp", -x)),
    "digamma": special.digamma,
    "trigamma": special.trigamma,
    "uniform": sampling.uniform,
    "binomial": sampling.binomial,
    "poisson": sampling.poisson,
    "gamma": sampling.gamma,
}

_INLINE_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "exp": special.exp,
    "expm1": special.expm1,
    "logistic": lambda x: 1 / (1 + special.exp(-x)),
}

_POWERS: dict[float | None, Callable[[Real], Real]] = {
    -1: lambda x: 1 / x,
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
}


def is_inline(node: Node) -> bool:
    """Whether it is a few instructions, which also work on vectors."""
    if node.op == "pow":
        return graph.number(node.args[1]) in _POWERS
    if node.op in _INLINE_ON_ARRAYS:
        return bool(node.shape)
    return node.op in _INLINE or node.op == "where"


def as_flag(value: Any) -> Flag:
    return value if value.kind == FLAG else value != 0


def compute(node: Node, args: Sequence[Any]) -> Any:
    op = node.op
    if op == "where":
        return select(as_flag(args[0]), real(args[1]), real(args[2]))
    if op in ("mul", "min", "max") and args[0].kind == args[1].kind == FLAG:
        return args[0] | args[1] if op == "max" else args[0] & args[1]
    if op == "sub" and args[1].kind == FLAG and graph.number(node.args[0]) == 1:
        return ~args[1]
    args = [real(arg) for arg in args]
    if op == "div" and any(map(graph.number, node.args)):
        return args[0] / args[1]
    if op == "pow" and is_inline(node):
        return _POWERS[graph.number(node.args[1])](args[0])
    if op in _INLINE_ON_ARRAYS and node.shape:
        return _INLINE_ON_ARRAYS[op](*args)
    return (_INLINE.get(op) or _CALLED[op])(*args)
