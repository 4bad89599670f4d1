"""Running a system, one member after another, from stop to stop."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epidsl.backend import Solution, Status, Values, member_count, select_members
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.interpreter import Interpreter, members_first, members_last
from epidsl.ir.node import Node, invariants
from epidsl.ir.problems import System
from epidsl_scipy.lockstep import Lockstep, blank_solution, is_random
from epidsl_scipy.routines import Routine, compile_routine, suits_scalars


class CompiledSystem:
    def __init__(self, system: System) -> None:
        self.system = system
        self.variables = (system.time, system.state, system.memory)
        self.jump = graph.concat([system.jump_state, system.jump_memory])
        self.watch = graph.concat([system.guards, system.guard_rates])
        moving = [system.rate, system.next_stop, self.jump, self.watch, system.remembered]
        self.constants = invariants([*moving, *system.outputs], [*self.variables, system.recalled])
        first = [system.start, system.initial_state, system.initial_memory, system.floor]
        self.prepare = Interpreter(system.parameters, [*first, *self.constants])
        leaves = [*self.variables, *self.constants]
        self.remember = Interpreter(leaves, [system.remembered])
        self.read = Interpreter([system.recalled, *leaves], system.outputs)
        self._binders: dict[Node, Callable[[Sequence[Array]], Routine]] = {}

    def __call__(self, values: Values, times: Array, rtol: float) -> Solution:
        system, members = self.system, member_count(values, self.system.parameters)
        if not system.state.size and (members > 1 or not self._jumps_in_scalars):
            return self._lockstep(values, times, rtol)
        if self._is_random:
            solution = self._lockstep(values, times, rtol)
            alone = np.flatnonzero(solution.status == Status.STALLED)
        else:
            solution, alone = blank_solution(system, members, len(times)), np.arange(members)
        for member in alone:
            run = _Run(self, select_members(values, member), times, rtol)
            solution.status[member], solution.time[member] = run.finish(), run.time
            solution.state[member], solution.memory[member] = run.state, run.memory
            for stored, output in zip(solution.outputs, run.outputs(), strict=True):
                stored[member] = members_first(output, output.shape[-1])
                stored[member, run.recorded :] = np.nan
        return solution

    def routine(self, output: Node, constants: Sequence[Array]) -> Routine:
        if output not in self._binders:
            self._binders[output] = compile_routine(self.variables, self.constants, output)
        return self._binders[output](constants)

    @functools.cached_property
    def jacobian(self) -> tuple[Any, Interpreter]:
        from epidsl.ir.sparsity import sparse_jacobian

        found = sparse_jacobian(self.system.rate, self.system.state)
        return found, Interpreter([*self.variables, *self.system.parameters], [found.values])

    @functools.cached_property
    def _jumps_in_scalars(self) -> bool:
        return suits_scalars([self.jump], self.constants)

    @functools.cached_property
    def _is_random(self) -> bool:
        return is_random(self.system)

    @functools.cached_property
    def _lockstep(self) -> Lockstep:
        return Lockstep(self.system)


class _Run:
    def __init__(self, compiled: CompiledSystem, values: Values, times: Array, rtol: float) -> None:
        self.compiled, self.times, self.rtol = compiled, times, rtol
        self.parameters = [members_last(node, values[node]) for node in compiled.system.parameters]
        start, state, memory, floor, *self.constants = compiled.prepare(*self.parameters)
        self.time = start.item()
        self.state, self.memory, self.floor = state[:, 0], memory[:, 0], floor[:, 0]
        self.states = np.zeros((len(times), len(state)))
        self.memories = np.zeros((len(times), len(memory)))
        self.recorded = 0

    def finish(self) -> Status:
        system, times = self.compiled.system, self.times
        end, slack = float(times[-1]), system.slack
        if not system.is_smooth:
            next_stop = self.compiled.routine(graph.flatten(system.next_stop), self.constants)
            jump = self.compiled.routine(self.compiled.jump, self.constants)
        for _ in range(system.most_stops + 1):
            stop = (
                math.inf if system.is_smooth else next_stop(self.time, self.state, self.memory)[0]
            )
            if not np.isfinite(self.state).all():
                return Status.STALLED
            if stop != stop:
                return Status.HALTED
            stop = max(float(stop), self.time)
            upto = len(times) if stop > end + slack else times.searchsorted(stop - slack)
            status, stop = self._advance(stop, end, max(int(upto), self.recorded))
            if status != Status.DONE or self.recorded == len(times):
                return status
            self.time = stop
            after = np.asarray(jump(stop, self.state, self.memory), dtype=float)
            self.state, self.memory = after[: len(self.state)], after[len(self.state) :]
        return Status.TOO_MANY_STOPS

    def outputs(self) -> list[Array]:
        arrays = (self.times, self.states.T, self.memories.T, *self.constants)
        recalled = np.zeros((self.compiled.system.recalled.size, len(self.times)))
        if recalled.size:
            (remembered,) = self.compiled.remember(*arrays)
            recalled[:, 1:] = np.broadcast_to(remembered, recalled.shape)[:, :-1]
        return self.compiled.read(recalled, *arrays)

    def _advance(self, stop: float, end: float, upto: int) -> tuple[Status, float]:
        """Go on to the stop or to a guard, recording on the way. Returns the time of the stop."""
        rows, status = slice(self.recorded, upto), Status.DONE
        self.states[rows], self.memories[rows] = self.state, self.memory
        if self.state.size and min(stop, end) > self.time:
            from epidsl_scipy.stretches import Stretch

            system = self.compiled.system
            stretch = Stretch(self._rate, self._watch, self._jacobian, self.memory, self.rtol)
            reached = stretch.integrate(
                self.time,
                self.state,
                min(stop, end),
                self.times[rows],
                self.states[rows],
                self.floor,
                system.multiplies,
            )
            self.time, self.state = stretch.time, stretch.state
            if reached != "end":
                stop = self.time
                upto = max(self.recorded, int(self.times.searchsorted(stop - system.slack)))
                status = Status.STALLED if reached == "stall" else status
        self.recorded = upto
        return status, stop

    @functools.cached_property
    def _rate(self) -> Routine:
        return self.compiled.routine(self.compiled.system.rate, self.constants)

    @functools.cached_property
    def _watch(self) -> Routine | None:
        watch = self.compiled.watch
        return self.compiled.routine(watch, self.constants) if watch.size else None

    def _jacobian(self, t: float, y: Array) -> Any:
        from scipy.sparse import csc_matrix

        found, evaluate = self.compiled.jacobian
        (values,) = evaluate(np.array([t]), y[:, None], self.memory[:, None], *self.parameters)
        entries = np.nan_to_num(values[:, 0], posinf=0.0, neginf=0.0)
        return csc_matrix((entries, (found.rows, found.columns)), shape=(len(y), len(y)))
