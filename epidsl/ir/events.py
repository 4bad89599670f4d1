"""An event block as a jump in the state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from epidsl.ir import graph
from epidsl.ir.expressions import Draw, Place, Ref
from epidsl.ir.frames import Frame
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Arrow, Equations, Slot, element_name
from epidsl.ir.node import Node
from epidsl.ir.program import Assignment, At, Event, Every, When

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Check:
    """A run halts where `failed` is not 0. `message` has `{value}` and `{element}` filled in, the
    latter from `frame`, or as an element of `slot`.
    """

    failed: Node
    value: Node
    message: str
    place: Place | None
    frame: Frame = field(default_factory=Frame)
    slot: Slot | None = None

    def describe(self, element: int, value: float) -> str:
        if self.slot is not None:
            name = element_name(self.slot.name, self.slot.indices, element)
        else:
            name = f" for {self.frame.labels(element)}" if self.frame.over else ""
        return self.message.format(element=name, value=f"{value:.6g}")


@dataclass(frozen=True, eq=False)
class Clock:
    """Due at `first`, and then every `period` if there is one."""

    first: Node
    period: Node | None = None


@dataclass(frozen=True, eq=False)
class Rise:
    """Due where `condition` becomes true. The block reads which elements did from `fired`."""

    condition: Node
    fired: Node


@dataclass(frozen=True, eq=False)
class Wake:
    """Due at every stop. It asks for one at `time`, a graph of the part of the state that has no
    rate, and wherever a switch in `watched` flips with time alone. A `time` of NaN halts the run.
    """

    time: Node
    watched: Node


@dataclass(frozen=True, eq=False)
class Block:
    """`after` is the whole state after the block, as a graph of the state before it."""

    trigger: Clock | Rise | Wake
    after: Node
    checks: tuple[Check, ...] = ()
    place: Place | None = None


class Outcomes:
    """What `chance` and `~` come to: here, their expected values."""

    def draw(self, distribution: str, args: Sequence[Node], frame: Frame) -> Node:
        a, b = args[0], args[-1]
        match distribution:
            case "LogNormal":
                return apply("exp", a + b * b / 2)
            case "Binomial":
                return a * b
            case "Beta":
                return a / (a + b)
            case "Gamma":
                return a / b
            case "Exponential":
                return 1 / a
            case "Uniform":
                return (a + b) / 2
        return a

    def by_chance(self, arrows: Sequence[Arrow], chances: Sequence[Node]) -> list[Node]:
        """How many take each of the moves out of one compartment."""
        return [
            where(chance, arrow.total, 0) for arrow, chance in zip(arrows, chances, strict=True)
        ]


def lower_event(equations: Equations, event: Event, outcomes: Outcomes) -> Block:
    trigger = _trigger(equations, event)
    checks: list[Check] = []
    arrows = [equations.arrow(move) for move in event.moves]
    amounts = {a: where(_fires(event, trigger, a.frame), a.amount, 0) for a in arrows}
    for arrow, amount in amounts.items():
        what = "chance" if arrow.flow.kind == "chance" else "number to move"
        message = f"the {what}{{element}} is {{value}}, which is below 0"
        margin = _ROUNDING if arrow.flow.kind == "chance" else 0.0
        checks.append(Check(amount < -margin, amount, message, arrow.flow.place, arrow.frame))
    for name in dict.fromkeys(a.flow.source.name for a in arrows if a.flow.source):
        leaving = {a: x for a, x in amounts.items() if a.flow.source and a.flow.source.name == name}
        amounts |= _competing(equations, equations.slot[name], leaving, outcomes, checks)
    moved = list(amounts.items())
    change = equations.change(moved)
    parts = {slot: slot.of(equations.state) + slot.of(change) for slot in equations.slots}
    for slot in {equations.slot[a.flow.source.name] for a in arrows if a.flow.source}:
        # Emptying a compartment must leave 0, not a rounding error below it.
        parts[slot] = graph.maximum(parts[slot], graph.minimum(slot.of(equations.state), 0))
    for name, amount in equations.by_name(moved).items():
        if name in equations.slot:
            parts[equations.slot[name]] = amount
    for assignment in event.assignments:
        slot, frame = equations.slot[assignment.target.name], Frame().within(assignment.over)
        fires = _fires(event, trigger, frame)
        parts[slot] = _assigned(equations, assignment, frame, fires, parts[slot], outcomes)
    return Block(trigger, equations.vector(parts), tuple(checks), event.place)


def _trigger(equations: Equations, event: Event) -> Clock | Rise:
    match event.trigger:
        case At(time):
            return Clock(equations.lower(time))
        case Every(period, first):
            length = equations.lower(period)
            return Clock(equations.lower(first) if first else equations.start + length, length)
        case When(condition, over):
            frame = Frame().within(over)
            holds = graph.broadcast(equations.terms.truth(condition, frame), frame.shape)
            return Rise(holds, graph.placeholder("fired", frame.shape))


def _fires(event: Event, trigger: Clock | Rise, frame: Frame) -> Node:
    """Which elements of a statement take part when its block runs."""
    if not isinstance(event.trigger, When) or not isinstance(trigger, Rise):
        return graph.const(1.0)
    shared = [variable for variable in event.trigger.over if variable.name in frame.positions]
    others = [axis for axis, variable in enumerate(event.trigger.over) if variable not in shared]
    return frame.read(graph.largest(trigger.fired, others), shared) if shared else graph.const(1.0)


def _competing(
    equations: Equations,
    slot: Slot,
    amounts: dict[Arrow, Node],
    outcomes: Outcomes,
    checks: list[Check],
) -> dict[Arrow, Node]:
    """The numbers that leave one compartment: first by chance, then totals out of what is left."""

    def source(arrow: Arrow) -> Ref:
        assert arrow.flow.source is not None
        return arrow.flow.source

    def by_source(values: dict[Arrow, Node]) -> Node:
        deposit = equations.terms.deposit
        parts = (deposit(x, source(a).subscripts, slot.shape, a.frame) for a, x in values.items())
        return graph.add_all(parts, slot.shape)

    chances = {a: x for a, x in amounts.items() if a.flow.kind == "chance"}
    totals = {a: x for a, x in amounts.items() if a not in chances}
    moved: dict[Arrow, Node] = {}
    if chances:
        together, place = by_source(chances), next(iter(chances)).flow.place
        message = "the chances of leaving `{element}` add up to {value}, which is more than 1"
        checks.append(Check(together > 1 + _ROUNDING, together, message, place, slot=slot))
        taken = outcomes.by_chance(list(chances), list(chances.values()))
        moved = dict(zip(chances, taken, strict=True))
    if totals:
        left = graph.maximum(slot.of(equations.state) - by_source(moved), 0)
        wanted = by_source(totals)
        for arrow, amount in totals.items():
            asked, there = (arrow.frame.read(x, source(arrow).subscripts) for x in (wanted, left))
            moved[arrow] = where(asked <= there, amount, amount / asked * there)
    return moved


def _assigned(
    equations: Equations,
    assignment: Assignment,
    frame: Frame,
    fires: Node,
    old: Node,
    outcomes: Outcomes,
) -> Node:
    terms, written = equations.terms, assignment.value
    if isinstance(written, Draw):
        args = [terms.lower(arg, frame) for arg in written.args]
        value = outcomes.draw(written.distribution, args, frame)
        equations.places.setdefault(value, assignment.place)
    else:
        value = terms.lower(written, frame)
    fires = fires * np.asarray(terms.present(frame, assignment.target), float)
    subscripts = assignment.target.subscripts
    new = terms.deposit(where(fires, value, 0), subscripts, old.shape, frame)
    return where(terms.deposit(fires, subscripts, old.shape, frame), new, old)
