"""The effective reproduction number Rt: the next-generation matrix with everything held as it is.

Each flow is split among the infected who cause it, so that F and V times the infected are the flows
themselves. For an SIR model that gives beta S / (gamma N), which is 1 just at the peak.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epidsl.analysis.carriers import generic_point
from epidsl.analysis.reproduction.linearisation import Infection, Step, infection_of
from epidsl.analysis.reproduction.matrices import Matrices
from epidsl.analysis.study import Study
from epidsl.backend import Values, select_members
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.expressions import Array
from epidsl.ir.graph import apply, where
from epidsl.ir.interpreter import evaluate
from epidsl.ir.node import Node, dependents, ordered

_BLOCK_NUMBERS = 2_000_000


def effective_reproduction(study: Study, states: Array, times: Array, values: Values) -> Array:
    """Rt for each member and time. `states` has axes for members, times and the state."""
    infection, equations = infection_of(study), study.equations
    matrices = study.build("effective matrices", lambda: _matrices(infection))
    flat = states.reshape(-1, states.shape[-1])
    numbers = np.full(len(flat), np.nan)
    known = np.flatnonzero(np.isfinite(flat).all(axis=1))
    block = max(1, _BLOCK_NUMBERS // infection.size**2)
    for first in range(0, len(known), block):
        rows = known[first : first + block]
        there = {equations.state: flat[rows], equations.time: times[rows % len(times)]}
        radii = matrices.radii(study, select_members(values, rows // len(times)) | there)[1]
        numbers[rows] = radii.max(axis=1, initial=0.0)
    return numbers.reshape(states.shape[:2])


def _matrices(infection: Infection) -> Matrices:
    equations, change = infection.equations, infection.spread(infection.direction)
    timed = zip(infection.blocks, infection.periods, strict=True)
    periods = {period for step, period in timed if _touches(infection, step)}
    if all(graph.is_zero(step.new) for step in infection.blocks):
        new, rest = _parts(infection, infection.flows, change)
        exits = -rest - _slopes(infection, [equations.drift], change)[0]
    elif len(periods) == 1 and not _touches(infection, infection.flows):
        new, exits = _one_step(infection, periods.pop(), change)
    else:
        raise NotApplicableError(
            "Where new infections come in `every` blocks, Rt needs all moves of the infected to be "
            "in blocks of the same period."
        )
    parts = graph.substitute([new, exits], {equations.recalled: 0.0})
    return Matrices(infection, *(graph.take(part, infection.positions) for part in parts))


def _touches(infection: Infection, step: Step) -> bool:
    ends = np.append(infection.carriers, False)
    return any((ends[arrow.sources] | ends[arrow.targets]).any() for arrow in step.arrows)


def _one_step(infection: Infection, period: Node, change: Node) -> tuple[Node, Node]:
    """F and V over the blocks of this period, each from the state that the last left."""
    equations = infection.equations
    state, born, stayed = equations.state, graph.zeros(change.shape), change
    free = graph.placeholder("change", change.shape)
    variables = equations.mask("variable") & infection.carriers
    for step, own in zip(infection.blocks, infection.periods, strict=True):
        if own is period and step.block is not None:
            new, rest = _parts(infection, step, free)
            assigned = _slopes(infection, [step.block.after], free)[0]
            kept = where(variables, assigned, where(infection.carriers, free + rest, 0))
            gained, stayed = graph.substitute([new, kept], {equations.state: state, free: stayed})
            born = gained + graph.substitute([new + kept], {equations.state: state, free: born})[0]
            (state,) = graph.substitute([step.block.after], {equations.state: state})
    return born, change - stayed


def _parts(infection: Infection, step: Step, change: Node) -> tuple[Node, Node]:
    """The new infections and the other changes that are due to `change`."""
    state = infection.equations.state
    totals = [arrow.total for arrow in step.arrows]
    present = where(infection.carriers, state, 0)
    slopes, tangents = _slopes(infection, totals, change), _slopes(infection, totals, present)
    moved = []
    for arrow, slope, tangent in zip(step.arrows, slopes, tangents, strict=True):
        caused = arrow.total - graph.substitute([arrow.total], {state: infection.cleared(state)})[0]
        # A flow that is not in proportion to the infected gets its chord in place of its tangent.
        is_clear = apply("abs", caused) > 1e-6 * apply("abs", arrow.total) + 1e-200
        slope *= where(is_clear * apply("ne", tangent, 0), caused / tangent, 1)
        moved.append((arrow, slope))
    return infection.gain(moved), infection.other_change(moved)


def _slopes(infection: Infection, outputs: Sequence[Node], change: Node) -> list[Node]:
    """Derivatives in which a factor of something that vanishes without infection is held fixed.

    So the `N` of `I / N` stays put, though it counts `I`.
    """
    equations = infection.equations
    state, live = equations.state, graph.placeholder("live", equations.state.shape)
    varying = dependents(outputs, [state])
    products = [n for n in ordered(outputs) if n in varying and n.op in ("mul", "div", "matmul")]
    factors = list(dict.fromkeys(arg for node in products for arg in node.args if arg in varying))
    point = generic_point(equations, outputs, equations.parameters.defaults)
    point[state] = point[state] * ~infection.carriers
    vanishes = {x: value == 0 for x, value in zip(factors, evaluate(factors, point), strict=True)}
    new = {state: live}
    for node in ordered(outputs):
        args = [new[arg] for arg in node.args]
        if node.op in ("mul", "div", "matmul") and vanishes.keys() >= set(node.args):
            for own, other in ((0, 1), (1, 0)):
                beside = vanishes[node.args[other]]
                held = ~vanishes[node.args[own]] & (beside.all() if node.op == "matmul" else beside)
                args[own] = where(held, node.args[own], args[own])
        new.setdefault(node, graph.rebuild(node, args))
    return graph.substitute(jvp([new[x] for x in outputs], {live: change}), {live: state})
