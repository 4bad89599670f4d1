"""The welfare along the steady states, and its exact first and second derivatives."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from epidsl.analysis.games.epidemic import Epidemic
from epidsl.analysis.games.payoffs import magnitude
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian, jvp, vjp
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.problems import Function
from epidsl.ir.vectorize import vectorize


class Planner:
    """Graphs of the steady state's unknown, the point and the epidemic's `seepage`.

    The seepage also rounds off the kinks that are written into the welfare.
    """

    def __init__(self, epidemic: Epidemic, welfare: Node) -> None:
        self.epidemic = epidemic
        self.unknown, self.point = epidemic.problem.unknown, epidemic.space.point
        (self.welfare,) = epidemic.at(_rounded(epidemic, welfare))
        self.multipliers = graph.placeholder("multipliers", self.unknown.shape)
        self.value = Function((self.welfare,))

    @cached_property
    def lagrangian_slopes(self) -> list[Node]:
        """By the unknown and by the point."""
        terms = [(self.welfare, graph.const(1.0)), (self.epidemic.seeping, self.multipliers)]
        return vjp(terms, [self.unknown, self.point])

    @cached_property
    def derivatives(self) -> Function:
        """The gradient and the Hessian by the point, as the state follows it; and the multipliers."""
        x, point, epidemic = self.unknown, self.point, self.epidemic
        by_state, by_point = self.lagrangian_slopes
        if not x.size:
            return Function((by_point, jacobian(by_point, point), graph.zeros((0,))))
        columns = apply("abs", x) + 1e-12 * epidemic.scale
        slopes = jacobian(epidemic.seeping, x) * columns[None, :]
        sizes = graph.total(apply("abs", slopes), [1])
        rows = where(sizes > 0, 1 / sizes, 1.0)
        matrix = slopes * rows[:, None] - np.eye(x.size) * where(sizes > 0, 0.0, 1.0)
        follows = -graph.solve(matrix, jacobian(epidemic.seeping, point) * rows[:, None])
        follows = graph.transpose(follows * columns[:, None])
        (pull,) = vjp([(self.welfare, 1.0)], [x])
        multipliers = -graph.solve(graph.transpose(matrix), pull * columns) * rows
        move, turn = graph.placeholder("move", x.shape), graph.placeholder("turn", point.shape)
        changes = jvp([by_state, by_point], {x: move, point: turn})
        directions = {move: follows, turn: graph.const(np.eye(point.size))}
        of_state, of_point = vectorize(changes, directions)
        hessian = of_state @ graph.transpose(follows) + of_point
        found = graph.substitute([by_point, hessian], {self.multipliers: multipliers})
        return Function((*found, multipliers))


def _rounded(epidemic: Epidemic, welfare: Node) -> Node:
    """With each `min`, `max` and `abs` smooth over a width that is the root of the seepage."""
    equations = epidemic.space.equations
    moving = dependents([welfare], [equations.state, *epidemic.space.changes])
    width, new = apply("sqrt", epidemic.seepage), dict[Node, Node]()
    for node in ordered([welfare]):
        args = [new[arg] for arg in node.args]
        new[node] = exact = graph.rebuild(node, args)
        if node not in moving:
            continue
        if node.op == "amax":
            shape = tuple(1 if axis in node.data else n for axis, n in enumerate(args[0].shape))
            soft = width * apply("abs", exact)
            below = (args[0] - graph.reshape(exact, shape)) / graph.reshape(soft, shape)
            smooth = exact + soft * apply("log", graph.total(apply("exp", below), node.data))
        elif node.op in ("min", "max", "abs") and node in equations.places:
            gap = args[0] if node.op == "abs" else (args[0] - args[1]) / 2
            soft = width * graph.add_all(map(magnitude, args))
            rounding = apply("sqrt", gap * gap + soft * soft) - apply("abs", gap)
            smooth = exact - rounding if node.op == "min" else exact + rounding
        else:
            continue
        new[node] = where((soft > 0) * (soft < math.inf), smooth, exact)
    return new[welfare]
