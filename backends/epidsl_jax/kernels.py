"""Control flow that suits the device.

On a CPU, XLA dispatches each operation of a loop on its own, which costs a small model far more than
its arithmetic. There a whole loop is marked to become one native function, and members take turns.
An accelerator runs members side by side instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from epidsl.ir.node import Node, ordered

Carry = TypeVar("Carry")

LARGEST_ARRAY = 2048
"""Past this many elements, XLA's threaded and library routines win, and cannot be in a kernel."""

LARGEST_SOLVE = 32
"""Larger matrices go to LAPACK."""


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def fits_kernel(graphs: Iterable[Node]) -> bool:
    return all(
        node.size <= LARGEST_ARRAY
        and (node.op != "solve" or node.shape[1] <= LARGEST_SOLVE)
        and (node.op != "matmul" or node.size * node.args[0].shape[2] <= 4 * LARGEST_ARRAY)
        for node in ordered(graphs)
        if node.args or node.ndim > 1
    )


def as_kernel(function: Callable[..., Any], fits: bool = True) -> Callable[..., Any]:
    """The same function, as one piece of native code. It must call no library and not scatter."""
    if not (fits and on_cpu()):
        return function

    def kernel(*args: Any) -> Any:
        # The mark is the one that XLA's own pass puts on tiny loops. It is only a hint.
        results, tree = jax.tree.flatten(jax.jit(lambda *args: function(*args))(*args))
        marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return tree.unflatten(marked)

    return kernel


def each(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`function` along the first axis, where it has loops or branches of its own."""
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    return as_kernel(lambda *arrays: lax.map(lambda row: function(*row), arrays))(*arrays)


def in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """On a CPU, `vmap` of it becomes a loop, in which each member takes only its own steps."""
    return (lambda arrays: sequential_vmap(function)(arrays)) if on_cpu() else function


def when(condition: Any, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """An update in place: unlike `lax.cond`, this copies no large array that passes through."""
    return lax.while_loop(lambda c: c[0], lambda c: (False, update(c[1])), (condition, carry))[1]
