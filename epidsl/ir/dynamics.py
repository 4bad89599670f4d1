"""How a model's state moves in time: its rates, its events, and how closely to follow each element."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.events import Block, Clock, Outcomes, Rise, Wake, lower_event
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Equations
from epidsl.ir.node import Node, Operand, Shape, dependents, ordered
from epidsl.ir.operations import ELEMENTWISE
from epidsl.ir.program import Event

_KEEP_ZERO = frozenset(
    {"add", "sub", "neg", "abs", "min", "max", "expm1", "log1p", "sin", "tan", "tanh", "finite"}
)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A model in time, before `hybrid.assemble` makes a `System` of it.

    `shapes` divides the state vector into arrays. The other fields are as in `System`.
    """

    time: Node
    state: Node
    shapes: tuple[Shape, ...]
    start: Node
    initial: Node
    rate: Node
    floor: Node
    multiplies: NDArray[np.bool_]
    blocks: tuple[Block, ...]
    recalled: Node
    remembered: Node

    def split(self, vector: Node) -> list[Node]:
        parts, offset = [], 0
        for shape in self.shapes:
            parts.append(graph.part_of(vector, offset, shape))
            offset += parts[-1].size
        return parts

    def live_blocks(self) -> tuple[Block, ...]:
        """Without those that change nothing, as `c ~ Poisson(n)` does in a plain run if `c = n`."""
        changed = [
            {
                at: new
                for at, (new, old) in enumerate(
                    zip(self.split(block.after), self.split(self.state), strict=True)
                )
                if new is not old
            }
            for block in self.blocks
        ]
        first = self.split(self.initial)
        moves = {at for at, rate in enumerate(self.split(self.rate)) if not graph.is_zero(rate)}
        moves |= {at for parts in changed for at, new in parts.items() if new is not first[at]}
        return tuple(
            block
            for block, parts in zip(self.blocks, changed, strict=True)
            if not parts or moves.intersection(parts) or block.checks
        )

    def substituted(self, changes: Mapping[Node, Operand]) -> Dynamics:
        """With other values for some inputs: a parameter that becomes a function of time, say."""

        def new(node: Node) -> Node:
            return graph.substitute([node], changes)[0]

        def new_block(block: Block) -> Block:
            match block.trigger:
                case Clock(first, period):
                    trigger: Clock | Rise | Wake = Clock(
                        new(first), None if period is None else new(period)
                    )
                case Rise(condition, fired):
                    trigger = Rise(new(condition), fired)
                case Wake(time, watched):
                    trigger = Wake(new(time), new(watched))
            checks = (
                dataclasses.replace(c, failed=new(c.failed), value=new(c.value))
                for c in block.checks
            )
            return Block(trigger, new(block.after), tuple(checks), block.place)

        at_start = {self.time: self.start}
        initial, floor = graph.substitute([new(self.initial), new(self.floor)], at_start)
        return dataclasses.replace(
            self,
            initial=initial,
            floor=floor,
            rate=new(self.rate),
            remembered=new(self.remembered),
            blocks=tuple(map(new_block, self.blocks)),
        )

    def extended(self, added: Node, initial: Operand, rate: Operand, floor: Operand) -> Dynamics:
        """With the input `added` as more state at the end, which no block changes.

        Graphs of the old state carry over by `graph.substitute(graphs, longer.parts(self, added))`.
        """
        state = graph.placeholder("state", (self.state.size + added.size,))

        def longer(vector: Node, more: Operand) -> Node:
            return graph.concat([*self.split(vector), graph.broadcast(more, added.shape)])

        extended = dataclasses.replace(
            self,
            state=state,
            shapes=(*self.shapes, added.shape),
            initial=longer(self.initial, initial),
            rate=longer(self.rate, rate),
            floor=longer(self.floor, floor),
            multiplies=np.append(self.multiplies, np.zeros(added.size, bool)),
            blocks=tuple(dataclasses.replace(b, after=longer(b.after, added)) for b in self.blocks),
        )
        return extended.substituted(extended.parts(self, added))

    def parts(self, shorter: Dynamics, added: Node) -> dict[Node, Node]:
        size = shorter.state.size
        return {
            shorter.state: self.state[:size],
            added: graph.part_of(self.state, size, added.shape),
        }


def dynamics_of(equations: Equations, outcomes: Outcomes | None = None) -> Dynamics:
    outcomes = outcomes or Outcomes()
    return Dynamics(
        time=equations.time,
        state=equations.state,
        shapes=tuple(slot.shape for slot in equations.slots),
        start=graph.const(equations.start),
        initial=equations.initial,
        rate=equations.rate,
        floor=_floors(equations),
        multiplies=_multiplying(equations),
        blocks=tuple(lower_event(equations, e, outcomes) for e in equations.program.events),
        recalled=equations.recalled,
        remembered=equations.counters,
    )


def live_events(equations: Equations) -> tuple[Event, ...]:
    """The events that can change anything while parameters are constant and chance is averaged."""
    dynamics = dynamics_of(equations)
    live, events = dynamics.live_blocks(), equations.program.events
    return tuple(e for e, block in zip(events, dynamics.blocks, strict=True) if block in live)


def _floors(equations: Equations) -> Node:
    """Sizes below which a state is negligible, from the model's own scale."""
    horizon = equations.program.horizon
    span = horizon.end - horizon.start if horizon else 1.0
    at_start: dict[Node, Operand] = {
        equations.state: equations.initial,
        equations.time: equations.start,
    }
    sizes = apply("abs", equations.initial)

    def reach(part: Node) -> Node:
        """A scale for what starts at 0, from how fast it leaves it."""
        growth = apply("finite", apply("abs", graph.substitute([part], at_start)[0]))
        return 1e-3 * graph.minimum(where(growth, growth * span, 1), 1)

    count = int(equations.mask("compartment").sum())
    counts = sizes[:count]
    most = graph.largest(counts)
    least = graph.maximum(graph.smallest(where(counts, counts, math.inf)), 1e-15 * most)
    unit = where(most > 0, least, reach(graph.largest(equations.rate[:count])))
    parts = dict.fromkeys(equations.slots, unit)
    for slot in equations.slots:
        if slot.kind == "variable":
            parts[slot] = where(slot.of(sizes), slot.of(sizes), reach(slot.of(equations.rate)))
    return 1e-3 * equations.vector(parts)


def _multiplying(equations: Equations) -> NDArray[np.bool_]:
    """The states whose rates shrink with them, and so keep their digits however small they get.

    Between two waves the infected can fall to 1e-60, and when the next one comes depends on that.
    """
    slots = equations.slots
    parts = [graph.placeholder(slot.name, slot.shape) for slot in slots]
    rates = [slot.of(equations.rate) for slot in slots]
    rates = graph.substitute(rates, {equations.state: graph.concat(parts)})
    vanishing = _vanishing(rates, parts)
    stateful = dependents(rates, parts)
    # `1 - (1 - p)^I` is all rounding error when I is tiny.
    cancelling = [n for n in stateful if n.op == "log" or n.op == "pow" and n.args[1] in stateful]
    rough = dependents(rates, cancelling)
    # So is `1 - logistic(x)` when x is large, and a compartment that it feeds never settles.
    curved = dependents(rates, (n for n in stateful if n.op in ("exp", "logistic", "tanh")))
    saturated = dependents(rates, (n for n in curved if n.op == "sub" and graph.number(n.args[0])))
    drained = {
        arrow.flow.source.name
        for arrow in equations.arrows
        if arrow.flow.source
        and arrow.flow.kind == "total"
        and not shrinks_with_source(equations, arrow.total, arrow.flow.source.name)
    }
    mask = np.zeros(equations.state.size, bool)
    for slot, part, rate in zip(slots, parts, rates, strict=True):
        if part in vanishing and slot.kind != "counter":
            is_noisy = slot.kind == "compartment" and rate in saturated
            mask[slot.span] = equations.infected[slot.span] if is_noisy else True
        elif rate not in rough and slot.name not in drained:
            mask[slot.span] = equations.infected[slot.span]
    return mask


def shrinks_with_source(equations: Equations, total: Node, source: str) -> bool:
    """Whether a flow is sure to stop when the compartment that it leaves is empty."""
    slot = equations.slot[source]
    state = equations.state
    emptied = [state[: slot.offset], graph.zeros(slot.shape), state[slot.span.stop :]]
    return graph.is_zero(graph.substitute([total], {state: graph.concat(emptied)})[0])


def _vanishing(rates: list[Node], parts: list[Node]) -> set[Node]:
    """The largest set of parts whose rates are products of them, term by term."""
    order = ordered(rates)
    readers = defaultdict(list)
    for node in order:
        for arg in node.args:
            readers[arg].append(node)
    for rate, part in zip(rates, parts, strict=True):
        readers[rate].append(part)
    rate_of = dict(zip(parts, rates, strict=True))
    zero = {*order, *parts}
    pending = [*parts, *reversed(order)]
    while pending:
        node = pending.pop()
        if node in zero and not (
            rate_of[node] in zero if node in rate_of else _is_zero(node, zero)
        ):
            zero.remove(node)
            pending += readers[node]
    return zero.intersection(parts)


def _is_zero(node: Node, zero: set[Node]) -> bool:
    inside = [arg in zero for arg in node.args]
    match node.op:
        case "const" | "input" | "search":
            return graph.is_zero(node)
        case "mul" | "matmul":
            return any(inside)
        case "div" | "pick":
            return inside[0]
        case "pow":
            return inside[0] and (graph.number(node.args[1]) or 0) >= 1
        case "where" | "solve":
            return all(inside[1:])
    return all(inside) and (node.op in _KEEP_ZERO or node.op not in ELEMENTWISE)
