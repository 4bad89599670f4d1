"""Flows that move many individuals in each step.

Those who leave a compartment are a multinomial draw from those who are in it, so no count can fall
below 0. The chances come from the state that is expected halfway through the step, which makes the
mean right to second order.
"""

from __future__ import annotations

from epidsl.analysis.ensembles.jumps import FIRST, LAST, Intensities, moved_state
from epidsl.analysis.ensembles.process import Process
from epidsl.analysis.ensembles.shares import Shares
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.events import Wake, at_source, by_end
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Arrow, Equations, Slot
from epidsl.ir.node import Node

_MOST_CHANGE = 0.03
"""The share by which a flow may change in one step, and the share of a compartment that may leave."""


def add_leaps(process: Process, adaptive: bool) -> None:
    """Every stop ends a leap, so none passes an event, a switch in time or an output time."""
    equations, inputs = process.equations, process.inputs
    time, flows = equations.time, Intensities(equations)
    process.standing += flows.checks()
    wanted = inputs.longest
    if adaptive:
        wanted = graph.minimum(wanted, _MOST_CHANGE / _pace(equations, flows))
    wanted = flows.if_sound(wanted)
    (wanted,) = graph.substitute([wanted], {time: time + 2 * process.slack})
    planned = time + inputs.step_from(time, wanted, process.slack)
    since, due = process.cell(time), process.cell(planned)

    step, stream = time - since, process.stream()
    halftime = since + step / 2
    middle = {equations.state: _halfway(equations, flows, halftime, step), time: halftime}
    then = dict(zip(flows.totals, graph.substitute(flows.totals.values(), middle), strict=True))
    then = {arrow: graph.maximum(total, 0) for arrow, total in then.items()}
    moved = [
        (arrow, entries.spread(stream.draw("poisson", x.shape, entries.of(then[arrow]) * step)))
        for arrow, entries, x in zip(then, flows.entries, flows.listed, strict=True)
        if arrow.flow.source is None
    ]
    for slot in equations.slots:
        if arrows := [
            a for a in then if a.flow.source and equations.slot[a.flow.source.name] is slot
        ]:
            per_flow = _chance_per_flow(equations, slot, then, middle[equations.state], step)
            chances = [then[arrow] * at_source(arrow, per_flow) for arrow in arrows]
            taken = Shares(equations, stream, arrows, chances).multinomial(slot.of(equations.state))
            moved += zip(arrows, taken, strict=True)
    trigger = Wake(due, flows.total)
    process.add(FIRST, trigger, moved_state(equations, moved), {since: time}, stream)
    process.add(LAST, trigger, equations.state, {due: planned})


def _through(equations: Equations, slot: Slot, totals: dict[Arrow, Node]) -> tuple[Node, Node]:
    """The flow into each element of a compartment, and the flow out."""
    return by_end(equations, slot, totals.items(), "target"), by_end(
        equations, slot, totals.items()
    )


def _halfway(equations: Equations, flows: Intensities, when: Node, step: Node) -> Node:
    parts = {slot: slot.of(equations.state) for slot in equations.slots}
    for slot in equations.slots:
        if slot.kind == "compartment":
            through = _through(equations, slot, flows.totals)
            inflow, outflow = graph.substitute(through, {equations.time: when})
            kept = parts[slot] / (1 + outflow / parts[slot] * (step / 2))
            parts[slot] = kept + inflow * (step / 2)
    return equations.vector(parts)


def _chance_per_flow(
    equations: Equations, slot: Slot, totals: dict[Arrow, Node], middle: Node, step: Node
) -> Node:
    """What turns a flow out of the compartment into each present member's chance of taking it.

    Those who arrive during the step cannot leave in it, so the others leave in their place.
    """
    count = slot.of(equations.state)
    inflow, outflow = _through(equations, slot, totals)
    hazard = outflow / slot.of(middle) * step
    leaves = 1 - apply("exp", -hazard)
    arrivals_leave = where(hazard < 1e-4, hazard / 2, 1 - leaves / hazard)
    chance = graph.minimum(leaves + inflow * step * arrivals_leave / graph.maximum(count, 1), 1)
    return where(outflow, chance / outflow, 0)


def _pace(equations: Equations, flows: Intensities) -> Node:
    """The fastest rate at which a compartment empties or a flow changes, relative to its size."""
    motion = {equations.time: graph.const(1.0), equations.state: equations.rate}
    paces = []
    for rates, slopes in zip(flows.listed, jvp(flows.listed, motion), strict=True):
        change = graph.total(apply("finite", apply("abs", slopes)))
        paces.append(change / (graph.total(rates) + apply("sqrt", change)))
    for slot in equations.slots:
        if slot.kind == "compartment":
            outflow = by_end(equations, slot, flows.totals.items())
            paces.append(graph.largest(outflow / slot.of(equations.state)))
    return graph.largest(graph.concat(paces))
