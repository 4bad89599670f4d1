"""The steady-state problem with the strategies at a point of their cube."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epidsl.analysis.games.space import Space
from epidsl.analysis.steady import SteadyProblem, diagram, origins, root_finder
from epidsl.analysis.steady.stability import linearised
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.expressions import Array, Place
from epidsl.ir.node import Node, inputs_of, reads
from epidsl.ir.problems import Function, Iteration

_MOST_STEPS = 300


class Epidemic:
    """Graphs of the problem's `unknown` and `held`, and of the space's `point`.

    The input `seepage` lets a trace of infection in from outside. That rounds off the kink at herd
    immunity, and is 0 except on the way to an optimum.
    """

    def __init__(self, problem: SteadyProblem, space: Space) -> None:
        self.problem, self.space, self.size = problem, space, problem.size
        self.seepage = graph.placeholder("seepage")
        self.guess = graph.placeholder("guess", problem.unknown.shape)
        self.patience = graph.placeholder("patience")
        # A game need not have an epidemic, and then there is nothing to solve.
        (
            self.residual,
            self.turnover,
            self.scale,
            self.first_scale,
            self.start,
            self.low,
            self.high,
        ) = (
            space.played(getattr(problem, name))[0] if self.size else graph.zeros((0,))
            for name in ("residual", "turnover", "scale", "first_scale", "start", "low", "high")
        )
        self.slopes, self.period = space.played(*linearised(problem).outputs)

    def at(self, *nodes: Node) -> list[Node]:
        """Graphs of the model's state, as graphs of the unknown and the point."""
        return self.space.played(*self.problem.at(nodes))

    def check_settles(self, node: Node, place: Place) -> None:
        equations, collectors = self.problem.equations, self.problem.collectors
        if collectors.any() and reads(node, equations.state):
            is_read = np.asarray(diagram.readers(node, equations.state).sum(axis=0) > 0)
            if (unsettled := np.flatnonzero(is_read & collectors)).size:
                raise NotApplicableError(
                    f"{place}: this reads `{equations.label(int(unsettled[0]))}`, which only collects "
                    "and so has no steady value. Read the flow into it instead."
                )

    @cached_property
    def seeping(self) -> Node:
        """`residual`, with the seepage."""
        if not self.size:
            return self.residual
        return self.residual + self._seep_rate * (self._seeps @ self.problem.unknown)

    @cached_property
    def finder(self) -> Iteration:
        """Follows the flow from `guess`, with a first step of `patience` times the quickest change."""
        problem, added = self.problem, self._seep_rate * self._seeps
        return root_finder(
            problem.unknown,
            self.seeping,
            self.guess,
            self.scale,
            self.low,
            self.high,
            first_step=self.patience / problem.pace,
            jacobian=self.space.played(problem.jacobian)[0] + added,
            limit=_MOST_STEPS,
            outputs=(self.slopes + added, self.scale, self.period),
            terms=self.turnover,
        )

    @cached_property
    def setting(self) -> Function:
        """At a point: the start, the scale, the bounds, and the strategies' whole arrays."""
        frame = (self.start, self.first_scale, self.low, self.high)
        return Function((*frame, *self.space.changes.values()))

    @cached_property
    def inputs(self) -> list[Node]:
        """All that the steady states at a point depend on."""
        return inputs_of([self.residual, self.period, *self.setting.outputs])

    @property
    def _seep_rate(self) -> Node:
        return self.seepage * self.problem.pace

    @cached_property
    def _seeps(self) -> Array:
        """A rate of 1 from the susceptible to the infected; with none declared, along each contact."""
        equations, positions = self.problem.equations, self.problem.positions
        if equations.infected.any():
            targets, sources = origins(equations)
        else:
            contacts = (a for a in equations.arrows if reads(a.amount, equations.state))
            sources, targets = diagram.links(tuple(contacts))
        known = np.isin(sources, positions) & np.isin(targets, positions)
        sources, targets = (np.searchsorted(positions, ends[known]) for ends in (sources, targets))
        matrix = np.zeros((self.size, self.size))
        np.add.at(matrix, (targets, sources), 1.0)
        np.add.at(matrix, (sources, sources), -1.0)
        return matrix
