"""The elementwise operations of a graph, defined by what they do to NumPy arrays.

All values are float64; truth is 1 or 0. Every backend gives each operation this meaning.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from epidsl.ir.expressions import Array


def _divide(a: Array, b: Array) -> Array:
    quotient = a / b
    return quotient if b.all() else np.where((a == 0) & (b == 0), 0.0, quotient)


def _where(condition: Array, a: Array, b: Array) -> Array:
    return np.where(condition != 0, a, b)


def _logistic(x: Array) -> Array:
    return 1.0 / (1.0 + np.exp(-x))


def _truth(test: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *args: test(*args).astype(np.float64)


def _deferred(module: str, name: str, *first: int) -> Callable[..., Array]:
    return lambda *args: getattr(importlib.import_module(module), name)(*first, *args)


COMPARISONS = frozenset({"lt", "le", "eq", "ne"})

RANDOM = frozenset({"uniform", "binomial", "poisson", "gamma"})
"""`uniform(key, counter)`, `binomial(key, counter, n, p)`, `poisson(key, counter, mean)` and
`gamma(key, counter, shape)`. The key and the counter are whole numbers below 2^53. A draw is a pure
function of its arguments, so it cannot depend on how runs are batched, and draws that differ in
key or counter are independent. `uniform` lies strictly between 0 and 1. Parameters outside a
distribution's domain give NaN. Backends agree in distribution, not draw by draw.
"""

ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,  # 0 / 0 is 0
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "neg": np.negative,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "logistic": _logistic,
    "lgamma": _deferred("scipy.special", "gammaln"),
    "digamma": _deferred("scipy.special", "digamma"),
    "trigamma": _deferred("scipy.special", "polygamma", 1),
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    "where": _where,
    "finite": lambda x: np.where(np.isfinite(x), x, 0.0),  # x, or 0 if it is not finite
    **{name: _deferred("epidsl.ir.sampling", name) for name in sorted(RANDOM)},
}
