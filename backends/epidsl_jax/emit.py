"""Graphs as JAX operations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from epidsl.ir import derivatives, graph
from epidsl.ir.node import Node, invariants, ordered
from epidsl.ir.operations import COMPARISONS, RANDOM
from epidsl_jax import indexing, linear, sampling


class Scope:
    """The values of some nodes, from which others are computed, each once.

    If `differentiable`, JAX's derivatives of the results follow the rules of `ir.derivatives`.
    """

    def __init__(self, values: Mapping[Node, Any], differentiable: bool = False) -> None:
        self._values = dict(values)
        self._differentiable = differentiable

    def given(self, values: Mapping[Node, Any]) -> Scope:
        """A scope for the inside of a loop or a branch."""
        return Scope({**self._values, **values}, self._differentiable)

    def frozen(self) -> Scope:
        """The same values, without derivatives."""
        return Scope({node: lax.stop_gradient(value) for node, value in self._values.items()})

    def hoist(self, graphs: Iterable[Node], varying: Iterable[Node]) -> Scope:
        """Computes now what does not read `varying`, so that a loop need not."""
        found = invariants(graphs, varying)
        self.all(node.args[0] if node.op == "broadcast" else node for node in found)
        return self

    def __getitem__(self, node: Node) -> Array:
        return self.all([node])[0]

    def all(self, nodes: Iterable[Node]) -> list[Array]:
        nodes, values = list(nodes), self._values
        for node in ordered(nodes, values):
            if node not in values:
                values[node] = self._compute(node, [values[arg] for arg in node.args])
        return [jnp.asarray(values[node]) for node in nodes]

    def _compute(self, node: Node, args: list[Any]) -> Any:
        if node.op not in _ELEMENTWISE:
            return _rearranged(node, args)
        if self._differentiable and node.op in RANDOM:
            args = lax.stop_gradient(args)
        elif self._differentiable and node.op not in _PLAIN_SLOPES:
            return _with_ir_slopes(node.op, tuple(arg.op == "const" for arg in node.args))(*args)
        return _ELEMENTWISE[node.op](*args)


def joined(arrays: Iterable[Any]) -> Array:
    """The arrays, each flattened, in one float64 vector."""
    parts = [jnp.ravel(array).astype(np.float64) for array in arrays if np.size(array)]
    return lax.concatenate(parts, 0) if parts else jnp.zeros(0)


def _rearranged(node: Node, args: list[Any]) -> Any:
    if node.op == "const":
        return indexing.constant(node.data)
    x, data = args[0], node.data
    match node.op:
        case "reshape":
            return lax.reshape(x, node.shape)
        case "broadcast":
            return lax.broadcast_in_dim(x, node.shape, range(x.ndim))
        case "transpose":
            return lax.transpose(x, data)
        case "item":
            at = [int(index) for index in np.unravel_index(data, x.shape)]
            return lax.reshape(lax.slice(x, at, [index + 1 for index in at]), ())
        case "concat":
            return lax.concatenate([lax.reshape(arg, (arg.size,)) for arg in args], 0)
        case "take":
            return indexing.take(x, data[1], data[0])
        case "scatter":
            return indexing.scatter(x, data[1], node.shape[data[0]], data[0])
        case "sum":
            return lax.reduce_sum(x, data)
        case "amax":
            return largest(x, data)
        case "cumsum":
            return lax.cumsum(x, x.ndim - 1)
        case "matmul" | "solve":
            return getattr(linear, node.op)(*args)
    return {"search": indexing.search, "pick": indexing.pick}[node.op](*args)


def largest(x: Array, axes: tuple[int, ...]) -> Array:
    """XLA's vectorised maximum can drop a NaN."""
    return jnp.where(jnp.isnan(x).any(axes), np.nan, lax.reduce_max(x, axes))


@functools.cache
def _with_ir_slopes(op: str, constants: tuple[bool, ...]) -> Callable[..., Array]:
    """The operation, with slopes that are 0 where they are not finite, to any order."""
    inputs = [graph.placeholder("argument") for _ in constants]
    # In a tie, `min` and `max` follow their first argument unless that is a constant.
    node = graph.apply(op, *(inputs[::-1] if op in ("min", "max") and constants[0] else inputs))
    function = jax.custom_jvp(lambda *args: _ELEMENTWISE[op](*args))

    def push(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        result = function(*args)
        scope = Scope({**dict(zip(inputs, args, strict=True)), node: result}, differentiable=True)
        terms = (
            tangent * finite(scope[derivatives.jvp([node], {by: 1.0})[0]])
            for by, tangent in zip(inputs, tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        )
        return result, jnp.broadcast_to(functools.reduce(jnp.add, terms), result.shape)

    function.defjvp(push, symbolic_zeros=True)
    return function


def _where(condition: Any, then: Any, otherwise: Any) -> Array:
    return jnp.where(lax.ne(condition, 0.0), then, otherwise)


def _divide(a: Any, b: Any) -> Array:
    # The choice also keeps XLA from multiplying by a reciprocal, after which 49 / 49 is not 1.
    return lax.div(a, jnp.where(lax.eq(a, 0.0), jnp.where(lax.eq(b, b), 1.0, b), b))


def finite(x: Any) -> Array:
    return jnp.where(lax.is_finite(x), x, 0.0)


def _truth(test: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    return lambda a, b: lax.convert_element_type(test(a, b), np.float64)


_SAME_IN_LAX = (
    *("add", "sub", "mul", "pow", "min", "max", "neg", "exp", "expm1", "log", "log1p", "sqrt"),
    *("abs", "floor", "sin", "cos", "tan", "tanh", "logistic", "lgamma", "digamma"),
)
_PLAIN_SLOPES = COMPARISONS | {"add", "sub", "neg", "where", "finite", "floor", "trigamma"}

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _SAME_IN_LAX},
    **{name: _truth(getattr(lax, name)) for name in COMPARISONS},
    **{name: getattr(sampling, name) for name in RANDOM},
    "div": _divide,
    "trigamma": lambda x: lax.polygamma(1.0, x),
    "where": _where,
    "finite": finite,
}
