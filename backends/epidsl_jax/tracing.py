"""Problems as pure JAX functions of one member's values: the `Tracer` protocol."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from epidsl.backend import Status
from epidsl.ir import graph
from epidsl.ir.node import Node
from epidsl.ir.problems import Function, Iteration, System
from epidsl.ir.sensitivities import with_sensitivities
from epidsl_jax.emit import Scope, joined
from epidsl_jax.kernels import as_kernel, on_cpu
from epidsl_jax.layout import STIFF, split
from epidsl_jax.machines import Design, design
from epidsl_jax.runs import Schedule

Values = dict[Node, Array]
Traced = Callable[[Mapping[Node, Any]], list[Array]]

_UNBOUNDED = 2**62


def trace_function(function: Function) -> Traced:
    return _of_values(function.parameters, lambda v: Scope(v, True).all(function.outputs))


def trace_iteration(loop: Iteration) -> Traced:
    plan = design(loop)

    def outputs(values: Values) -> list[Array]:
        def solved(arrays: list[Array]) -> Array:
            scope = Scope(dict(zip(values, arrays, strict=True)))
            return _to_the_end(plan, scope, Schedule(jnp.zeros(0), 0, 0.0), 0)[1]

        arrays = lax.stop_gradient(list(values.values()))
        return split(_in_turn(as_kernel(solved, plan.fits_kernel))(arrays), loop.outputs)

    return _of_values(loop.parameters, outputs)


def trace_system(system: System, times: Any, rtol: float) -> Traced:
    schedule = Schedule(np.asarray(times, np.float64), len(times), rtol)
    return _of_values(system.parameters, Trajectory(system, schedule, system.state.size))


class Trajectory:
    """A system's outputs over time. Its derivatives are the outputs of a larger `Trajectory`.

    So derivatives of any order are under the solver's error control, and JAX never has to
    differentiate a loop. The first `block` states are the model's own.
    """

    def __init__(self, system: System, schedule: Schedule, block: int) -> None:
        self._system, self._schedule, self._block = system, schedule, block
        self._outputs = jax.custom_jvp(_in_turn(self._integrate))
        self._outputs.defjvp(self._push, symbolic_zeros=True)
        self._with_jacobian = functools.cache(self._by_each_element)

    def __call__(self, values: Values) -> list[Array]:
        rows = self._outputs([values[node] for node in self._system.parameters])
        return split(rows, self._system.outputs)

    def _integrate(self, arrays: list[Array]) -> Array:
        system = self._system

        def by(plan: Design) -> tuple[Array, Array]:
            def run(arrays: list[Array]) -> tuple[Array, Array]:
                scope = Scope(dict(zip(system.parameters, arrays, strict=True)))
                width = sum(node.size for node in system.outputs)
                rows, summary = _to_the_end(plan, scope, self._schedule, width)
                return rows, summary[0]

            return as_kernel(run, plan.fits_kernel)(arrays)

        result = by(design(system))
        if self._block:
            result = lax.cond(
                result[1] == STIFF, lambda: by(design(system, self._block)), lambda: result
            )
        return jnp.where(result[1] == int(Status.DONE), result[0], np.nan)

    def _push(self, primals: Any, tangents: Any) -> tuple[Array, Array]:
        values = dict(zip(self._system.parameters, primals[0], strict=True))
        changes = {
            node: tangent
            for node, tangent in zip(values, tangents[0], strict=True)
            if not isinstance(tangent, SymbolicZero) and node.size
        }
        moved, change = tuple(changes), joined(changes.values())
        rows, jacobian = self._jacobian(values, moved)
        return rows, (jacobian * change[None, :, None]).sum(1)

    def _jacobian(self, values: Values, moved: tuple[Node, ...]) -> tuple[Array, Array]:
        """The rows of outputs, and their derivatives, of shape (times, elements moved, outputs)."""
        scales, larger = self._with_jacobian(moved)
        sizes = _sizes(values, moved)
        results = larger({**values, scales: sizes})
        half = len(self._system.outputs)
        rows = _side_by_side(results[:half], (self._schedule.count,))
        slopes = _side_by_side(results[half:], (self._schedule.count, len(sizes)))
        return rows, slopes / sizes[None, :, None]

    def _by_each_element(self, moved: tuple[Node, ...]) -> tuple[Node, Trajectory]:
        count = sum(node.size for node in moved)
        scales = graph.placeholder("scales", (count,))
        directions, first = {}, 0
        for node in moved:
            unit = np.eye(count, node.size, -first)
            directions[node] = graph.reshape(scales[:, None] * unit, (count, *node.shape))
            first += node.size
        larger = with_sensitivities(self._system, directions)
        return scales, Trajectory(larger, self._schedule, self._block)


def _sizes(values: Values, moved: Sequence[Node]) -> Array:
    """A typical change for each element, so that its derivatives are of the size of the states."""
    sizes = abs(lax.stop_gradient(joined(values[node] for node in moved)))
    return jnp.where((sizes > 1e-100) & (sizes < np.inf), sizes, 1.0)


def _side_by_side(arrays: Sequence[Array], leading: tuple[int, ...]) -> Array:
    parts = [array.reshape(*leading, array.size // np.prod(leading)) for array in arrays]
    return jnp.concatenate([*parts, jnp.zeros((*leading, 0))], axis=-1)


def _to_the_end(plan: Design, scope: Scope, schedule: Schedule, width: int) -> tuple[Array, Array]:
    machine = plan.machine(scope, schedule)
    rows = jnp.zeros((schedule.count, width))
    run, rows, _, _ = machine.advance(machine.start(), rows, jnp.array(0), jnp.array(_UNBOUNDED))
    return rows, machine.summary(run)


def _in_turn(function: Callable[[list[Array]], Array]) -> Callable[[list[Array]], Array]:
    """On a CPU, `vmap` becomes a loop, in which each member takes only its own steps."""
    return (lambda arrays: sequential_vmap(function)(arrays)) if on_cpu() else function


def _of_values(parameters: Sequence[Node], function: Callable[[Values], list[Array]]) -> Traced:
    compiled = jax.jit(lambda arrays: function(dict(zip(parameters, arrays, strict=True))))

    def traced(values: Mapping[Node, Any]) -> list[Array]:
        return compiled([jnp.asarray(values[node], np.float64) for node in parameters])

    return traced
