"""Problems as pure JAX functions of one member's values: the `Tracer` protocol."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epidsl.ir.node import Node
from epidsl.ir.problems import Function, Iteration, System
from epidsl_jax.emit import Scope
from epidsl_jax.kernels import in_turn
from epidsl_jax.layout import split
from epidsl_jax.machines import to_the_end
from epidsl_jax.runs import Schedule
from epidsl_jax.trajectories import Trajectory, Values

Traced = Callable[[Mapping[Node, Any]], list[Array]]


def trace_function(function: Function) -> Traced:
    return _compiled(
        function.parameters, lambda values: Scope(values, differentiable=True).all(function.outputs)
    )


def trace_iteration(loop: Iteration) -> Traced:
    def summary(arrays: list[Array]) -> Array:
        return to_the_end(loop, Schedule(np.zeros(0), 0, 0.0), arrays)[1]

    def outputs(values: Values) -> list[Array]:
        return split(in_turn(summary)(lax.stop_gradient(list(values.values()))), loop.outputs)

    return _compiled(loop.parameters, outputs)


def trace_system(system: System, times: Any, rtol: float) -> Traced:
    schedule = Schedule(np.asarray(times, np.float64), len(times), rtol)
    return _compiled(system.parameters, Trajectory(system, schedule, system.state.size))


def _compiled(parameters: Sequence[Node], function: Callable[[Values], list[Array]]) -> Traced:
    """Calls outside `jit` then compile once."""
    compiled = jax.jit(lambda arrays: function(dict(zip(parameters, arrays, strict=True))))
    return lambda values: compiled([_float64(values[node]) for node in parameters])


def _float64(value: Any) -> Any:
    is_traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
    return (jnp if is_traced else np).asarray(value, np.float64)
