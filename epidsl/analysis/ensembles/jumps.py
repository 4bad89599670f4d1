"""Flows that move one individual at a time, exactly."""

from __future__ import annotations

import itertools
import math

import numpy as np

from epidsl.analysis.ensembles.process import Process
from epidsl.analysis.ensembles.streams import Stream
from epidsl.ir import graph
from epidsl.ir.entries import Entries
from epidsl.ir.events import Check, Rise, Wake, arrow_check, at_source
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Arrow, Equations
from epidsl.ir.node import Node, reads
from epidsl.ir.timetable import hold_switches

FIRST, LAST = -2, 1
"""Ranks: individuals move before the model's events, and the next move is planned after them."""

_ROUNDING = 1e-12


class Intensities:
    """How often each element of each flow moves someone. No flow takes from an empty compartment."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.totals = {arrow: _intensity(equations, arrow) for arrow in equations.arrows}
        self.entries = [Entries.nonzero(x, equations.terms.patterns) for x in self.totals.values()]
        self.listed = [e.of(x) for e, x in zip(self.entries, self.totals.values(), strict=True)]
        self.least = _fold("min", [graph.smallest(rates) for rates in self.listed])
        self.total = _fold("add", [graph.total(rates) for rates in self.listed])

    def checks(self) -> list[Check]:
        message = "the flow{element} has the rate {value}, but a random jump needs one from 0 up"
        return [
            arrow_check(self.equations, arrow, total, _is_no_rate, message)
            for arrow, total in self.totals.items()
        ]

    def if_sound(self, time: Node) -> Node:
        """NaN, which halts the run, if one of `checks` fails."""
        return where((self.least >= -_ROUNDING) * (self.total < math.inf), time, math.nan)

    def chosen(self, share: Node) -> Node:
        """The number of the element in whose part of the total rate this share falls."""
        before, sums = graph.const(0.0), []
        for rates in self.listed:
            rates = graph.maximum(rates, 0)
            sums.append(before + (graph.cumsum(graph.flatten(rates)) if rates.shape else rates))
            before = graph.item(sums[-1], sums[-1].size - 1)
        return _fold("add", [graph.total(running <= share * before) for running in sums])

    def after(self, chosen: Node) -> Node:
        """The state once that element has moved one individual. Any other number moves nobody."""
        offsets = itertools.accumulate((rates.size for rates in self.listed), initial=0)
        moved = [
            (arrow, entries.spread(apply("eq", chosen, first + np.arange(x.size).reshape(x.shape))))
            for arrow, entries, x, first in zip(
                self.totals, self.entries, self.listed, offsets, strict=False
            )
        ]
        return moved_state(self.equations, moved)


def moved_state(equations: Equations, moved: list[tuple[Arrow, Node]]) -> Node:
    change = equations.change(moved)
    return equations.vector({s: s.of(equations.state) + s.of(change) for s in equations.slots})


def add_exact_jumps(process: Process) -> None:
    flows = Intensities(process.equations)
    process.standing += flows.checks()
    if _changes_between_stops(process, flows.total):
        _by_integrated_hazard(process, flows)
    else:
        _by_waiting_times(process, flows)


def _by_waiting_times(process: Process, flows: Intensities) -> None:
    """Gillespie's direct method. A wait has no memory, so any other stop just draws it anew."""
    time, state = process.equations.time, process.equations.state

    def planned(stream: Stream) -> tuple[Node, Node]:
        wait, share = stream.draw("uniform", (2,))
        wait = flows.if_sound(-apply("log", wait) / graph.maximum(flows.total, 0))
        wait, chosen = graph.substitute(
            [wait, flows.chosen(share)], {time: time + 2 * process.slack}
        )
        return time + wait, chosen

    due, chosen = map(process.cell, planned(process.first_stream()))
    trigger, stream = Wake(due, flows.total), process.stream()
    process.add(FIRST, trigger, flows.after(where(time >= due, chosen, -1)), {})
    process.add(
        LAST, trigger, state, dict(zip((due, chosen), planned(stream), strict=True)), stream
    )


def _by_integrated_hazard(process: Process, flows: Intensities) -> None:
    """Someone moves when the integral of the total rate has used up an exponential draw."""
    hazard = process.cell(-process.first_stream().exponential(()), flows.total)
    stream = process.stream()
    after = flows.after(flows.chosen(stream.draw("uniform", ())))
    process.add(FIRST, _rise(hazard > 0), after, {hazard: -stream.exponential(())}, stream)
    # A guard on the rates themselves would make the solver follow each of them.
    deficit = process.cell(0.0, graph.maximum(-flows.least - _ROUNDING, 0))
    trigger = _rise(deficit > _ROUNDING)
    process.add(LAST, trigger, process.equations.state, {deficit: 0.0}, checks=flows.checks())


def _rise(condition: Node) -> Rise:
    return Rise(condition, graph.placeholder("fired"))


def _changes_between_stops(process: Process, rate: Node) -> bool:
    equations = process.equations
    moving = graph.placeholder("moving", equations.state.shape)
    parts = {
        slot: slot.of(equations.state if graph.is_zero(slot.of(process.rate)) else moving)
        for slot in equations.slots
    }
    marked = graph.substitute([rate], {equations.state: equations.vector(parts)})
    (held,) = hold_switches(marked, equations.time, moving, graph.placeholder("probe")).graphs
    return reads(held, equations.time, moving)


def _intensity(equations: Equations, arrow: Arrow) -> Node:
    if arrow.flow.source is None or arrow.flow.kind == "at":
        return arrow.total
    there = at_source(arrow, equations.value(arrow.flow.source.name))
    return where(there, arrow.total, 0)


def _is_no_rate(x: Node) -> Node:
    return 1 - (x >= -_ROUNDING) * (x < math.inf)


def _fold(op: str, parts: list[Node]) -> Node:
    *_, result = itertools.accumulate(parts, lambda a, b: apply(op, a, b))
    return result
