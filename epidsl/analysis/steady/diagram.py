"""What the flow diagram says about steady states, whatever the parameters' values."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.lowering import Arrow, Equations
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.operations import COMPARISONS
from epidsl.ir.sparsity import jacobian_pattern

Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.int64]

_STEPS = COMPARISONS | {"floor"}


def is_discrete(equations: Equations) -> bool:
    program = equations.program
    return bool(program.events) and not program.flows and not program.equations


def arrows_of(equations: Equations) -> tuple[Arrow, ...]:
    """The flows, or the moves of a model in discrete time."""
    if is_discrete(equations):
        return tuple(map(equations.arrow, equations.program.moves))
    return equations.arrows


def links(arrows: tuple[Arrow, ...]) -> tuple[Positions, Positions]:
    """The sources and targets of all the arrows between two compartments."""
    ends = [np.stack([a.sources[a.present], a.targets[a.present]]) for a in arrows]
    pairs = np.concatenate([np.zeros((2, 0), np.int64), *ends], axis=1)
    sources, targets = pairs[:, (pairs >= 0).all(axis=0)]
    return sources, targets


def populations(equations: Equations) -> Positions:
    """A number for each element of the state, shared by the compartments that arrows connect."""
    sources, targets = links(arrows_of(equations))
    group = np.arange(equations.state.size)
    while (group[sources] != group[targets]).any():
        lower = np.minimum(group[sources], group[targets])
        np.minimum.at(group, np.r_[group[sources], group[targets]], np.tile(lower, 2))
        while (group != group[group]).any():
            group = group[group]
    return np.unique(group, return_inverse=True)[1]


def origins(equations: Equations) -> tuple[Positions, Positions]:
    """Pairs of an infected element and the nearest uninfected ones that its cases came from."""
    infected, named = equations.infected, equations.program.infections
    arrows = arrows_of(equations)
    came_from: dict[int, dict[int, None]] = defaultdict(dict)
    sources, targets = links(tuple(a for a in arrows if not named or a.flow.name in named))
    infects = ~infected[sources] & infected[targets]
    for source, target in zip(sources[infects].tolist(), targets[infects].tolist(), strict=True):
        came_from[target][source] = None
    sources, targets = links(arrows)
    onward = defaultdict(list)
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        if infected[source] and infected[target]:
            onward[source].append(target)
    latest = came_from
    while latest:
        reached: dict[int, dict[int, None]] = defaultdict(dict)
        for stage, found in latest.items():
            for target in onward[stage]:
                if target not in came_from:
                    reached[target] |= found
        came_from |= reached
        latest = reached
    pairs = [(stage, source) for stage, found in came_from.items() for source in found]
    stages, homes = np.array(pairs, np.int64).reshape(-1, 2).T
    return stages, homes


def without_infection(equations: Equations) -> Node:
    """The initial state with the infected moved back, to each origin in proportion to its size."""
    initial, size = equations.initial, equations.state.size
    healthy = graph.where(equations.infected, 0.0, initial)
    stages, homes = origins(equations)
    if not stages.size:
        return healthy
    sizes = graph.take(initial, homes)
    together = graph.take(graph.scatter(sizes, stages, size), stages)
    is_first = np.diff(stages, prepend=-1) != 0
    shares = graph.where(together > 0, sizes / together, is_first)
    return healthy + graph.scatter(shares * graph.take(initial, stages), homes, size)


def readers(output: Node, by: Node) -> Any:
    """Which elements of `by` each element of `output` reads, conditions included."""
    active = dependents([output], [by])
    smooth: dict[Node, Node] = {}
    for node in ordered([output]):
        args = [smooth[arg] for arg in node.args]
        is_step = node.op in _STEPS and node in active
        smooth[node] = graph.add_all(args, node.shape) if is_step else graph.rebuild(node, args)
    return jacobian_pattern(smooth[output], by)


def tested(output: Node, by: Node) -> Mask:
    """The elements of `by` that a condition or a kink reads: a slope does not show all they do."""
    kinks = [n for n in ordered([output]) if n.op in _STEPS or n.op in ("min", "max", "amax")]
    if not kinks:
        return np.zeros(by.size, bool)
    return np.asarray(readers(graph.concat(kinks), by).sum(axis=0) > 0)


def collectors(equations: Equations, rate: Node) -> Mask:
    """The elements that have no effect on any other, nor on themselves. None is infected."""
    if is_discrete(equations):
        # A map reads every element, if only to carry it over.
        changes = [arrow.total for arrow in arrows_of(equations)]
        assigned = {a.target.name for e in equations.program.events for a in e.assignments}
        changes += [equations.slot[name].of(rate) for name in assigned]
        is_read = readers(graph.concat(changes), equations.state).sum(axis=0) > 0
        is_read[links(arrows_of(equations))[0]] = True
        return ~is_read & ~equations.infected & ~equations.mask("moved")
    pattern = readers(rate, equations.state).T.astype(np.int64)
    matters = np.ones(equations.state.size, bool)
    while True:
        still = (pattern @ matters > 0) | equations.infected
        if (still == matters).all():
            return ~matters
        matters = still


def constants(equations: Equations) -> Mask:
    """The variables that nothing changes."""
    program = equations.program
    changed = {equation.target.name for equation in program.equations}
    if is_discrete(equations):
        changed = {a.target.name for event in program.events for a in event.assignments}
    mask = np.zeros(equations.state.size, bool)
    for slot in equations.slots:
        mask[slot.span] = slot.kind == "variable" and slot.name not in changed
        if slot.kind == "moved":
            mask[slot.span] = not is_discrete(equations)
    return mask
