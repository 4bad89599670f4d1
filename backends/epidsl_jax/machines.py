"""Each kind of problem as the work on one member: something to start, advance and sum up."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from epidsl.ir.problems import Function, Iteration, System
from epidsl_jax.emit import Scope, joined
from epidsl_jax.kernels import as_kernel
from epidsl_jax.layout import Problem
from epidsl_jax.runs import Runner, Schedule
from epidsl_jax.stepping import Method

_UNBOUNDED = 2**62


class Machine(Protocol):
    def start(self) -> Any: ...

    def advance(self, run: Any, rows: Array, row: Array, budget: Array) -> tuple[Any, ...]:
        """The same four after some work, which may fill `rows` from `row` on."""

    def is_over(self, run: Any) -> Any: ...

    def summary(self, run: Any) -> Array: ...


Design = Callable[[Scope, Schedule], Machine]


def design(problem: Problem, stiff_block: int = 0) -> Design:
    """With a `stiff_block`, which `Implicit` explains, a system gets the implicit method."""
    if isinstance(problem, Function):
        return lambda scope, _: Evaluation(problem, scope)
    if isinstance(problem, Iteration):
        return lambda scope, _: Loop(problem, scope)
    return functools.partial(Runner, problem, _method(problem, stiff_block))


def to_the_end(
    problem: Iteration | System, schedule: Schedule, arrays: list[Array], stiff_block: int = 0
) -> tuple[Array, Array]:
    """One member's rows of outputs over time and its summary, without a pause."""

    def work(arrays: list[Array]) -> tuple[Array, Array]:
        scope = Scope(dict(zip(problem.parameters, arrays, strict=True)))
        machine = design(problem, stiff_block)(scope, schedule)
        rows = jnp.zeros((schedule.count, sum(node.size for node in problem.outputs)))
        run, rows, *_ = machine.advance(machine.start(), rows, jnp.array(0), jnp.array(_UNBOUNDED))
        return rows, machine.summary(run)

    return as_kernel(work)(arrays)


def _method(system: System, stiff_block: int) -> Method | None:
    if not system.state.size:
        return None
    if stiff_block:
        from epidsl_jax.implicit import Implicit

        return Implicit(system, stiff_block)
    from epidsl_jax.explicit import Explicit

    return Explicit(system)


class Evaluation:
    def __init__(self, function: Function, scope: Scope) -> None:
        self._function, self._scope = function, scope

    def start(self) -> tuple[()]:
        return ()

    def advance(self, run: tuple[()], rows: Array, row: Array, budget: Array) -> tuple[Any, ...]:
        return run, rows, row, budget - 1

    def is_over(self, run: tuple[()]) -> bool:
        return True

    def summary(self, run: tuple[()]) -> Array:
        return joined(self._scope.all(self._function.outputs))


class Loop:
    """Its run is the state and the number of rounds made."""

    def __init__(self, loop: Iteration, scope: Scope) -> None:
        self._loop, self._scope = loop, scope.hoist(loop.graphs, [loop.state])

    def start(self) -> tuple[Array, Array]:
        return self._scope[self._loop.initial], jnp.zeros((), int)

    def advance(self, run: Any, rows: Array, row: Array, budget: Array) -> tuple[Any, ...]:
        last = run[1] + budget
        run = lax.while_loop(
            lambda run: ~self.is_over(run) & (run[1] < last),
            lambda run: (self._at(run)[self._loop.advance], run[1] + 1),
            run,
        )
        return run, rows, row, last - run[1] - 1

    def is_over(self, run: tuple[Array, Array]) -> Array:
        return (self._at(run)[self._loop.finished] != 0) | (run[1] >= self._loop.limit)

    def summary(self, run: tuple[Array, Array]) -> Array:
        return joined(self._at(run).all(self._loop.outputs))

    def _at(self, run: tuple[Array, Array]) -> Scope:
        return self._scope.given({self._loop.state: run[0]})
