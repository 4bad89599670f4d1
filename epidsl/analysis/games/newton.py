"""The joint system of steady state and indifference, and two compiled ways to solve it.

Solving both at once keeps the problem smooth where the steady state is not, a hair short of
elimination.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from epidsl.analysis.games.epidemic import Epidemic
from epidsl.analysis.games.payoffs import Payoffs
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian
from epidsl.ir.graph import apply, is_nan, largest, maximum, minimum, smallest, where
from epidsl.ir.node import Node, inputs_of
from epidsl.ir.problems import Function, Iteration

_SMALL = 1e-13
_ROUNDING = 4e-16
_FLOOR = 1e-12


class JointSystem:
    """`unknown` is the steady state's, followed by the point. Both solvers begin at `start`."""

    def __init__(self, epidemic: Epidemic, payoffs: Payoffs) -> None:
        self.epidemic, self.payoffs, space = epidemic, payoffs, epidemic.space
        self.states, self.size = epidemic.size, epidemic.size + space.size
        self.unknown = graph.placeholder("joint", (self.size,))
        self.start = graph.placeholder("start", (self.size,))
        self.free = graph.placeholder("free", (space.size,))
        self.gain_unit = graph.placeholder("gain unit", (space.size,))
        self.point = self.unknown[self.states :]
        gain, size = epidemic.problem.at([payoffs.gain, payoffs.size])
        self.survey = Function((gain, size))
        self.rest, self.gain, self.gain_size = self.joined(epidemic.residual, gain, size)
        scale, turnover, low, high = self.joined(
            epidemic.scale, epidemic.turnover, epidemic.low, epidemic.high
        )
        ones = np.ones(space.size)
        self._scale = graph.concat([scale, ones])
        self._terms = graph.concat([turnover, self.gain_size])
        self._low, self._high = graph.concat([low, 0 * ones]), graph.concat([high, ones])
        is_count = epidemic.problem.is_count
        sizes = apply("abs", self.unknown[: self.states]) + np.where(is_count, _FLOOR, 1e-3) * scale
        self._weights = graph.concat([sizes, ones])

    def joined(self, *nodes: Node) -> list[Node]:
        """Graphs of the steady state's unknown and of the point, as graphs of `unknown`."""
        epidemic = self.epidemic
        parts = {
            epidemic.problem.unknown: self.unknown[: self.states],
            epidemic.space.point: self.point,
        }
        return graph.substitute(nodes, parts)

    @cached_property
    def inputs_by_choice(self) -> list[tuple[list[Node], list[int]]]:
        """What the gains of each `choose` read, and its coordinates."""
        found = []
        for play in self.epidemic.space.plays:
            at = list(range(play.strategies[0].span.start, play.strategies[-1].span.stop))
            found.append((inputs_of(graph.take(x, at) for x in self.survey.outputs), at))
        return found

    @cached_property
    def slopes(self) -> Node:
        return jacobian(graph.concat([self.rest, self.gain]), self.unknown)

    @cached_property
    def on_face(self) -> Iteration:
        """Newton's method, in which the coordinates that are not `free` stay as they start.

        The outputs are the last point, whether it is a root, and `findings` there.
        """
        state = graph.placeholder("newton", (self.size + 1,))
        moves = graph.concat([np.ones(self.states), self.free])
        residual = where(moves, graph.concat([self.rest, self.gain]), 0)
        sizes = self._row_sizes
        # The shift lets it settle somewhere on a continuum of roots.
        shift = where(sizes > 0, np.where(np.arange(self.size) < self.states, 1e-15, _SMALL), 1.0)
        matrix = where(moves[:, None] * moves[None, :], self._scaled(self.slopes, sizes), 0)
        matrix -= np.eye(self.size) * where(moves, shift, 1.0)
        scaled = apply("finite", residual / sizes)
        step = -graph.solve(matrix, scaled) * self._weights * moves
        error = largest(apply("abs", residual) / sizes)
        is_finite = graph.total(apply("abs", step)) < math.inf
        length = self._longest(step)
        # One more step follows the first small residual, and the second ends the search.
        smalls = state[-1] + where(error <= _ROUNDING, 2.0, error <= _SMALL)
        is_lost = (1 - is_finite * (length > 1e-7) * (error < math.inf)) * (error > _SMALL)
        moved = minimum(maximum(self.unknown + length * step, self._low), self._high)
        stays = maximum(smalls >= 2, 1 - is_finite)
        after = graph.concat(
            [where(stays, self.unknown, moved), where(is_lost + is_nan(error), -1, smalls)]
        )
        found = where(apply("abs", self.unknown) < 1e-22 * self._scale, 0, self.unknown)
        advance, *outputs = graph.substitute(
            [after, found, state[-1] >= 2, *self._findings], {self.unknown: state[:-1]}
        )
        finished = maximum(state[-1] >= 2, state[-1] < 0)
        return Iteration(
            state, graph.concat([self.start, 0.0]), advance, finished, 40, tuple(outputs)
        )

    @cached_property
    def along_path(self) -> Iteration:
        """A primal-dual interior-point method, which finds the face itself (Wright, 1997).

        Its barrier is weighted so that the path begins at `start`. The outputs are the last point,
        and for each coordinate -1, 0 or 1: at its low end, free or at its high end.
        """
        count, point = self.point.size, self.point
        state = graph.placeholder("path", (self.size + 2 * count + 1,))
        up, down = state[self.size : self.size + count], state[self.size + count : -1]
        barrier, gain = state[-1], self.gain / self.gain_unit
        cushion = 0.1 * apply("abs", gain) + 1e-3
        pushes = [maximum(-gain, 0) + cushion, maximum(gain, 0) + cushion]
        first_up, first_down, below, above = graph.substitute(
            [*pushes, point * pushes[0], (1 - point) * pushes[1]], {self.unknown: self.start}
        )
        aim_up, aim_down = barrier * below / point, barrier * above / (1 - point)
        stiffness = graph.concat(
            [np.zeros(self.states), (up / point + down / (1 - point)) * self.gain_unit]
        )
        residual = graph.concat([self.rest, (gain + aim_up - aim_down) * self.gain_unit])
        sizes = self._row_sizes + stiffness
        matrix = self._scaled(self.slopes - np.eye(self.size) * stiffness, sizes)
        matrix -= np.eye(self.size) * where(sizes > 0, 1e-15, 1.0)
        step = -graph.solve(matrix, apply("finite", residual / sizes)) * self._weights
        move = step[self.states :]
        pushed = graph.concat([up, down])
        change = (
            graph.concat([aim_up - up * move / point, aim_down + down * move / (1 - point)])
            - pushed
        )
        gaps, toward = (
            graph.concat([point, 1 - point, pushed]),
            graph.concat([-move, move, -change]),
        )
        length = minimum(self._longest(step), smallest(where(toward > 0, 0.9 * gaps / toward, 1)))
        moved = minimum(maximum(self.unknown + length * step, self._low), self._high)
        lowered = barrier * where(length > 0.95, 0.3, where(length > 0.5, 0.7, 1))
        after = where(
            length > 1e-8,
            graph.concat([moved, pushed + length * change, lowered]),
            graph.concat([state[:-1], 0.0]),
        )
        ends = (1 - point < down) - (point < up)
        advance, *outputs = graph.substitute(
            [after, self.unknown, ends], {self.unknown: state[: self.size]}
        )
        initial = graph.concat([self.start, first_up, first_down, 0.5])
        return Iteration(state, initial, advance, barrier < 1e-11, 200, tuple(outputs))

    @cached_property
    def _row_sizes(self) -> Node:
        """What each equation's residual should be small against."""
        return graph.total(apply("abs", self.slopes) * self._weights[None, :], [1]) + self._terms

    def _scaled(self, matrix: Node, sizes: Node) -> Node:
        return matrix * self._weights[None, :] * apply("finite", 1 / sizes)[:, None]

    def _longest(self, step: Node) -> Node:
        """The part of a step that stays in bounds. A count keeps a tenth, so that infection lasts."""
        is_point = np.arange(self.size) >= self.states
        gap = where(step < 0, self.unknown - self._low, self._high - self.unknown)
        distance = apply("abs", step)
        crosses = distance > 1.001 * gap + np.where(is_point, 1e-12, 1e-10) * self._scale
        crosses *= maximum(is_point, gap > 1e-14 * self._scale)
        return smallest(where(crosses, np.where(is_point, 1.0, 0.9) * gap / distance, 1.0))

    @property
    def _findings(self) -> tuple[Node, ...]:
        """The gains, their sizes, their slopes along the steady states, and what judges stability."""
        epidemic, states = self.epidemic, self.states
        scaled = self._scaled(self.slopes, self._row_sizes)
        along = self.slopes[states:, states:]
        if states:
            follows = graph.solve(
                scaled[:states, :states] - 1e-18 * np.eye(states), scaled[:states, states:]
            )
            along -= (self.slopes[states:, :states] * self._weights[None, :states]) @ follows
        space = epidemic.space
        return (
            self.gain,
            self.gain_size,
            apply("finite", along),
            *self.joined(
                space.levels, space.reach, epidemic.scale, epidemic.slopes, epidemic.period
            ),
        )
