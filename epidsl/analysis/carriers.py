"""The states that pass infection on, whether or not the model declares them `infected`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.derivatives import jvp, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.interpreter import evaluate
from epidsl.ir.lowering import Equations
from epidsl.ir.node import Node, inputs_of, reads

Mask = NDArray[np.bool_]


def generic_point(
    equations: Equations, graphs: Sequence[Node], given: Mapping[Node, Array]
) -> dict[Node, Array]:
    """Inputs at which nothing vanishes by accident. Matrices keep the zeros that all members share."""
    random = np.random.default_rng(0)
    parameters = equations.parameters
    point = {}
    for node in dict.fromkeys([equations.state, *inputs_of(graphs)]):
        point[node] = np.asarray(random.uniform(0.1, 0.3, node.shape))
        if node is parameters.scenario:
            point[node] = np.zeros(())
        elif node.ndim > 1 and node in given:
            point[node] *= zero_pattern(node, given[node])
    point[equations.state] *= 100
    return point


def zero_pattern(node: Node, value: Array) -> Array:
    """0 where all members have 0, and otherwise 1. NaN, which follows a formula, stays."""
    return np.sign(np.abs(value).reshape(-1, *node.shape).max(axis=0))


def carriers_of(equations: Equations, changes: Sequence[Node]) -> Mask:
    """The infected, and each state that only they fill and that leads back to them.

    Such are bacteria in water, or the recovered who relapse. Without them R0 = 1 would not be the
    threshold. `changes` are the rate of the state and its change in each repeating block.
    """
    infected = equations.infected
    point = generic_point(equations, changes, equations.parameters.defaults)
    generic = point[equations.state]
    weights = graph.placeholder("weights", equations.state.shape)

    def moved(graphs: Sequence[Node], empty: Mask, pushed: Mask) -> Mask:
        at = {equations.state: generic * ~empty, weights: generic * pushed}
        return np.any([x != 0 for x in evaluate(graphs, point | at)], axis=0)

    others = equations.mask("compartment", "variable") & ~infected & ~_susceptible(equations)
    others = _fixed_point(lambda x: x & ~moved(changes, x | infected, x), others)
    if not others.any():
        return infected
    empty = others | infected

    def reached(graphs: Sequence[Node]) -> Mask:
        return _fixed_point(lambda x: x | others & moved(graphs, empty, x), infected)

    leading = reached([vjp([(change, weights)], [equations.state])[0] for change in changes])
    if not (leading & others).any():
        return infected
    return leading & reached(jvp(changes, {equations.state: weights}))


def _susceptible(equations: Equations) -> Mask:
    """The states that hold people from the start, and lose them to the infected by contact."""
    mask = np.zeros(equations.state.size, bool)
    infected = np.append(equations.infected, False)
    for arrow in map(equations.arrow, equations.program.flows + equations.program.moves):
        source = arrow.flow.source
        if source is None or not reads(arrow.amount, equations.state):
            continue
        if not graph.is_zero(equations.slot[source.name].of(equations.initial)):
            mask[arrow.sources[infected[arrow.targets]]] = True
    return mask


def _fixed_point(step: Callable[[Mask], Mask], mask: Mask) -> Mask:
    while not np.array_equal(following := step(mask), mask):
        mask = following
    return mask
