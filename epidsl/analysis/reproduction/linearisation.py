"""How a few infected multiply: new infections and all other changes, to first order."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.carriers import carriers_of
from epidsl.analysis.study import Study
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.dynamics import live_events
from epidsl.ir.events import Block, Outcomes, lower_event
from epidsl.ir.lowering import Arrow, Equations
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.operations import COMPARISONS
from epidsl.ir.program import Event, Every

_FEW = 1e-100


@dataclass(frozen=True, eq=False)
class Step:
    """The flows, or one `every` block. `new` and `rest` are like the state, and add up to its rate
    or to its value after the block. `new` holds the new infections.
    """

    arrows: tuple[Arrow, ...]
    new: Node
    rest: Node
    block: Block | None = None


class Infection:
    """The part of a model that R0 is about. `positions` are the states that carry infection."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.flows = self._flows()
        repeating = [(x, x.trigger) for x in live_events(equations) if isinstance(x.trigger, Every)]
        self.blocks = tuple(self._block(event) for event, _ in repeating)
        self.periods = [equations.lower(every.period) for _, every in repeating]
        self.steps = (self.flows, *self.blocks)
        changes = [equations.rate, *(s.new + s.rest - equations.state for s in self.blocks)]
        self.carriers = carriers_of(equations, changes)
        self.positions = np.flatnonzero(self.carriers)
        self.size = len(self.positions)
        self.direction = graph.placeholder("direction", (self.size,))

    def infects(self, arrow: Arrow) -> NDArray[np.bool_]:
        """The elements of a flow that are new infections."""
        infected = np.append(self.equations.infected, False)  # the last stands for outside
        if named := self.equations.program.infections:
            return infected[arrow.targets] & (arrow.flow.name in named)
        return infected[arrow.targets] & ~infected[arrow.sources]

    def gain(self, moved: Sequence[tuple[Arrow, Node]]) -> Node:
        """What the state gains by new infections, when each arrow carries the given amounts."""
        new = [(a, x) for a, x in moved if self.infects(a).any()]
        return self.equations.change(
            [(_without(a, "source"), graph.where(self.infects(a), x, 0)) for a, x in new]
        )

    def other_change(self, moved: Sequence[tuple[Arrow, Node]]) -> Node:
        """The change in the state apart from `gain`."""
        parts = [(a, graph.where(self.infects(a), 0, x)) for a, x in moved]
        parts += [(_without(a, "target"), graph.where(self.infects(a), x, 0)) for a, x in moved]
        return self.equations.change([(a, x) for a, x in parts if not graph.is_zero(x)])

    def spread(self, vector: Node) -> Node:
        """A vector over the carriers as one like the state, with structural zeros elsewhere."""
        parts = {}
        for slot in self.equations.slots:
            first, last = np.searchsorted(self.positions, [slot.span.start, slot.span.stop])
            at = self.positions[first:last] - slot.offset
            parts[slot] = graph.reshape(
                graph.scatter(vector[first:last], at, slot.size), slot.shape
            )
        return self.equations.vector(parts)

    def cleared(self, state: Node, level: float = 0.0) -> Node:
        """A state with every carrier at this level."""
        return self.equations.vector(
            {
                slot: graph.where(
                    self.carriers[slot.span].reshape(slot.shape), level, slot.of(state)
                )
                for slot in self.equations.slots
            }
        )

    def linearised(self, outputs: Sequence[Node], change: Node) -> list[Node]:
        """How graphs of the state respond to a change in it, where nobody is infected.

        Conditions are read as with a few infected, so `beta * I if I > 0 else 0` has its slope.
        """
        state = self.equations.state
        nearby = graph.placeholder("nearby", state.shape)
        slopes = jvp(_deciding_at(outputs, state, nearby), {state: change})
        return graph.substitute(
            slopes, {state: self.cleared(state), nearby: self.cleared(state, _FEW)}
        )

    def products(self, step: Step) -> list[Node]:
        """The linear maps of `new` and `rest` among the carriers, applied to `direction`."""
        parts = self.linearised([step.new, step.rest], self.spread(self.direction))
        return [graph.take(part, self.positions) for part in parts]

    @cached_property
    def secants(self) -> tuple[tuple[Arrow, ...], Node]:
        """The arrows that take roots of the state, and whether each has an infinite slope.

        A slope is infinite if it still grows as the infected go from 1e-100 to 1e-200. That tells
        `I^0.9` from `I * sqrt(I)`, whose strict derivative is not a number either.
        """
        state, ends = self.equations.state, np.append(self.carriers, False)
        arrows, verdicts = [], []
        for arrow in (arrow for step in self.steps for arrow in step.arrows):
            touches = ends[arrow.sources] | ends[arrow.targets]
            varying = dependents([arrow.total], [state])
            if not touches.any() or not any(n.op in ("pow", "sqrt", "log") for n in varying):
                continue
            total = _without_empty_groups(arrow.total, state, self.cleared(state))
            zero, coarse, fine = (
                graph.substitute([total], {state: self.cleared(state, level)})[0]
                for level in (0.0, _FEW, _FEW**2)
            )
            coarse, fine = graph.apply("abs", coarse - zero), graph.apply("abs", fine - zero)
            arrows.append(arrow)
            verdicts.append(graph.largest((fine / _FEW > 1.001 * coarse) * touches))
        return tuple(arrows), graph.concat(verdicts)

    def _flows(self) -> Step:
        equations = self.equations
        moved = [(arrow, arrow.total) for arrow in equations.arrows]
        return Step(equations.arrows, self.gain(moved), self.other_change(moved) + equations.drift)

    def _block(self, event: Event) -> Step:
        arrows = tuple(map(self.equations.arrow, event.moves))
        block = lower_event(self.equations, event, Outcomes())
        moved = []
        for arrow in arrows:
            total = arrow.total
            if arrow.flow.kind == "total" and arrow.flow.source is not None:
                there = self.equations.terms.lower(arrow.flow.source, arrow.frame)
                total = graph.where(there > 0, total, 0)
            moved.append((arrow, total))
        new = self.gain(moved)
        return Step(arrows, new, block.after - new, block)


def infection_of(study: Study) -> Infection:
    if not study.program.infected:
        raise NotApplicableError(
            "R0 needs to know which compartments carry infection. Add a line such as `infected E, I`."
        )
    return study.build("infection", lambda: Infection(study.equations))


def _without(arrow: Arrow, end: str) -> Arrow:
    changes: dict = {end: None, "name": None}
    return dataclasses.replace(arrow, flow=dataclasses.replace(arrow.flow, **changes))


def _deciding_at(outputs: Sequence[Node], state: Node, nearby: Node) -> list[Node]:
    """The outputs, with each comparison, `min` and `max` decided at another state."""
    varying = dependents(outputs, [state])
    nodes = ordered(outputs)
    there = dict(zip(nodes, graph.substitute(nodes, {state: nearby}), strict=True))
    new: dict[Node, Node] = {}
    for node in nodes:
        args = [new[arg] for arg in node.args]
        if node in varying and node.op in COMPARISONS:
            new[node] = there[node]
        elif node in varying and node.op in ("min", "max"):
            first, last = (there[arg] for arg in node.args)
            if node.args[0] not in varying:  # a tie goes to what varies
                first, last, args = last, first, args[::-1]
            new[node] = graph.where(first <= last if node.op == "min" else last <= first, *args)
        else:
            new[node] = graph.rebuild(node, args)
    return [new[node] for node in outputs]


def _without_empty_groups(output: Node, state: Node, cleared: Node) -> Node:
    """With `I / N` at 0 wherever nobody would be there but the infected."""
    new: dict[Node, Node] = {}
    for node in ordered([output]):
        new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
        if node.op == "div":
            (divisor,) = graph.substitute([node.args[1]], {state: cleared})
            new[node] = graph.where(divisor, new[node], 0)
    return new[output]
