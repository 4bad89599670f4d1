"""The compiled problems of the `Backend` protocol."""

from __future__ import annotations

import numpy as np

from epidsl.backend import Evaluator, Integrator, Solution, Values, member_count, select_members
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function, Iteration, System
from epidsl_jax.batches import Program
from epidsl_jax.layout import STIFF, split


def evaluator(problem: Function | Iteration, lanes: int | None = None) -> Evaluator:
    program = Program(problem, lanes=lanes)

    def evaluate(values: Values) -> list[Array]:
        _, summaries = program(values, member_count(values, problem.parameters))
        return split(summaries, problem.outputs)

    return evaluate


def integrator(system: System, lanes: int | None = None) -> Integrator:
    explicit, implicit = Program(system, lanes=lanes), Program(system, stiff=True, lanes=lanes)

    def integrate(values: Values, times: Array, rtol: float) -> Solution:
        rows, summaries = explicit(values, member_count(values, system.parameters), times, rtol)
        if len(stiff := np.flatnonzero(summaries[:, 0] == STIFF)):
            if len(stiff) < len(rows):
                batched = {node: values[node] for node in system.parameters}
                values = select_members(batched, stiff)
            rows[stiff], summaries[stiff] = implicit(values, len(stiff), times, rtol)
        state, memory = split(summaries[:, 2:], (system.state, system.memory))
        status = summaries[:, 0].astype(np.int64)
        return Solution(split(rows, system.outputs), status, summaries[:, 1], state, memory)

    return integrate
