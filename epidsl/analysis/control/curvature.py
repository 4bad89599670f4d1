"""Exact first and second derivatives of a whole run. A step's variables are its controls and then
its first state.
"""

from __future__ import annotations

import numpy as np

from epidsl.analysis.control.chain_rule import Chain, derivatives_of
from epidsl.analysis.control.steps import Steps
from epidsl.analysis.control.transcription import Run, Transcription
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function
from epidsl.ir.unroll import operation_count, unrolled

_MOST_COMPILED = 1000
"""A step's variables times the operations of the rates."""


class Expansion:
    """`transitions` is the Jacobian of each step's last state, and `hessians` are of the steps'
    Lagrangians. `path` and `ends` are the Jacobians of the constraints in their own units.
    `by_state` and `final_hessian` are by the final state, of the cost and of the Lagrangian.

    With `by_points`, the problem may have inputs that differ among the scheme's points.
    """

    def __init__(
        self, on: Transcription, run: Run, costates: Array, prices: Array, by_points: bool = False
    ) -> None:
        problem, build = on.problem, on.member.study.build
        whole = None if by_points else build((on.steps, "whole"), lambda: _whole_step(on.steps))
        self._steps = (
            Chain(on, run, costates, prices)
            if whole is None
            else _Whole(on, run, costates, prices, *whole)
        )
        self.transitions, self.path = self._steps.transitions, on.blended(self._steps.path)
        self.hessians, self.gradients = self._steps.hessians, self._steps.gradients
        last = build(
            (problem, "last"),
            lambda: derivatives_of(
                problem, graph.concat([problem.cost, problem.ends.excess]), False
            ),
        )
        weights = np.concatenate([[1.0], on.scattered(prices / on.sizes)[1]])
        given = {last.point: run.states[-1], last.weights: weights, problem.time: on.mesh.times[-1]}
        slopes, bends = on.member.evaluate(last.both, given)
        self.by_state, self.ends, self.final_hessian = slopes[0, 0], slopes[0, 1:], bends[0]


class _Whole:
    """A small model's steps, differentiated in one compiled function."""

    def __init__(
        self,
        on: Transcription,
        run: Run,
        costates: Array,
        prices: Array,
        point: Node,
        function: Function,
    ) -> None:
        self._on, self._function = on, function
        self._at = {**on.columns, point: np.concatenate([run.controls, run.states[:-1]], axis=1)}
        self.transitions, self.path, self.hessians = self._evaluate(costates, prices)[:3]

    def gradients(self, costates: Array, prices: Array) -> tuple[Array, Array]:
        by_mean, by_rise = self._evaluate(costates, prices)[3:]
        return by_mean, by_rise

    def _evaluate(self, costates: Array, prices: Array) -> list[Array]:
        on = self._on
        weights = {
            on.steps.costate: costates[1:],
            on.steps.prices: on.scattered(prices / on.sizes)[0],
        }
        return on.member.evaluate(self._function, self._at | weights)


def _whole_step(steps: Steps) -> tuple[Node, Function] | None:
    problem, count = steps.problem, steps.mean.size
    point = graph.placeholder("point", (count + steps.before.size,))
    work = operation_count([problem.rate, problem.path.excess, problem.jump])
    if not steps.scheme.is_explicit or point.size * work > _MOST_COMPILED:
        return None
    graphs = [steps.after, steps.excess, *steps.slopes([steps.mean, steps.before, steps.rise])]
    parts = {steps.mean: point[:count], steps.before: point[count:]}
    after, excess, by_mean, by_state, by_rise = graph.substitute(graphs, parts)
    jacobians = [jacobian(x, point) for x in (after, excess, graph.concat([by_mean, by_state]))]
    return point, Function(tuple(unrolled([*jacobians, by_mean, by_rise])))
