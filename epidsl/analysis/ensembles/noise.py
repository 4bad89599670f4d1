"""Itô noise, added halfway through each step while the solver follows the drift (Strang splitting)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.ensembles.process import Process
from epidsl.analysis.ensembles.streams import Stream
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.events import Check, Wake
from epidsl.ir.frames import Frame
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Equations, Slot
from epidsl.ir.node import Node, dependents
from epidsl.ir.operations import ELEMENTWISE
from epidsl.ir.program import Equation

_RANK = -1
_MOST_RELAXATION = 0.15
"""A variable's own rate of change times the step. The error in its variance is a sixth of the square."""

_MOST_CURVATURE = 0.02
_FINEST_FOR_DRIFT, _FINEST_FOR_NOISE = 1e-4, 0.1
"""The shortest steps, as shares of the longest. Near 0 a square root would ask for ever shorter ones."""


@dataclass(frozen=True, eq=False)
class _Term:
    """One equation's noise `size`, in its frame. `own` is the element that it acts on."""

    equation: Equation
    frame: Frame
    slot: Slot
    own: Node
    size: Node

    @property
    def is_local(self) -> bool:
        """Whether each element's size reads that element and no other."""
        readers = dependents([self.size], [self.own]) - {self.own}
        return all(node.op in ELEMENTWISE or node.op == "broadcast" for node in readers)

    def vanishes_at(self, value: Node | float) -> Node:
        if not self.is_local:
            return graph.const(0.0)
        return apply("eq", graph.substitute([self.size], {self.own: value})[0], 0)

    def slope(self) -> Node:
        """Of the size by the element itself; 0 if that is constant, for then a step is exact."""
        own = graph.placeholder("own", self.own.shape)
        (slope,) = jvp(graph.substitute([self.size], {self.own: own}), {own: 1.0})
        is_straight = slope not in dependents([slope], [own])
        return graph.const(0.0) if is_straight else graph.substitute([slope], {own: self.own})[0]


def noisy_slots(equations: Equations) -> list[Slot]:
    names = (e.target.name for e in equations.program.equations if e.noise is not None)
    return [equations.slot[name] for name in dict.fromkeys(names)]


def add_noise(process: Process, adaptive: bool) -> None:
    equations, inputs = process.equations, process.inputs
    time, state = equations.time, equations.state
    terms = [_term(equations, e) for e in equations.program.equations if e.noise is not None]
    wanted = _sound_step(equations, terms, inputs.longest) if adaptive else inputs.longest
    begins, step = process.cell(time), process.cell(inputs.step_from(time, wanted, process.slack))
    middle, ends = begins + step / 2, begins + step
    is_due, stream = time + process.slack >= middle, process.stream()
    parts, checks = {slot: slot.of(state) for slot in equations.slots}, []
    for term in terms:
        slot, subscripts, frame = term.slot, term.equation.target.subscripts, term.frame
        present = graph.const(equations.terms.present(frame, term.equation.target))
        new = where(present, _shaken(equations, term, step, stream), 0)
        new, written = (
            equations.terms.deposit(x, subscripts, slot.shape, frame) for x in (new, present)
        )
        parts[slot] = where(is_due, where(written, new, parts[slot]), parts[slot])
        failed = is_due * present * (1 - (apply("abs", term.size) < math.inf))
        message = "the noise{element} is {value}. A range such as `in [0, inf]` holds a variable in"
        checks.append(
            Check(
                graph.broadcast(failed, frame.shape), term.size, message, term.equation.place, frame
            )
        )
    cells = {
        begins: where(is_due, ends, begins),
        step: where(is_due, inputs.step_from(ends, wanted, process.slack), step),
    }
    process.add(
        _RANK, Wake(middle, graph.const(0.0)), equations.vector(parts), cells, stream, checks
    )


def within_ranges(equations: Equations) -> Node:
    """The state as results show it: in half a step the drift can carry a variable out of its range."""
    parts = {slot: slot.of(equations.state) for slot in equations.slots}
    for slot in noisy_slots(equations):
        if equations.program.declarations[slot.name].range is not None:
            parts[slot] = _clipped(parts[slot], *equations.bounds(slot.name))
    return equations.vector(parts)


def _term(equations: Equations, equation: Equation) -> _Term:
    assert equation.noise is not None
    frame = Frame().within(equation.over)
    own, size = (equations.terms.lower(x, frame) for x in (equation.target, equation.noise))
    return _Term(equation, frame, equations.slot[equation.target.name], own, size)


def _shaken(equations: Equations, term: _Term, step: Node, stream: Stream) -> Node:
    """Noise that vanishes at 0 acts by a log-normal factor, with the mean and variance of its step."""
    own, normal = term.own, stream.normal(term.frame.shape)
    spread = term.size * apply("sqrt", step)
    variance = graph.minimum(apply("abs", spread / own), 1e100) ** 2
    variance = variance if graph.is_zero(term.slope()) else apply("log1p", variance)
    factor = apply("exp", apply("sqrt", variance) * normal - variance / 2)
    new = where(term.vanishes_at(0.0), own * factor, own + spread * normal)
    if equations.program.declarations[term.slot.name].range is None:
        return new
    subscripts = term.equation.target.subscripts
    low, high = (term.frame.read(end, subscripts) for end in equations.bounds(term.slot.name))
    # An end at which the noise vanishes absorbs; any other reflects.
    new = where((new < low) * (1 - term.vanishes_at(low)), 2 * low - new, new)
    new = where((new > high) * (1 - term.vanishes_at(high)), 2 * high - new, new)
    return _clipped(new, low, high)


def _clipped(x: Node, low: Node, high: Node) -> Node:
    return graph.minimum(graph.maximum(x, low), high)


def _sound_step(equations: Equations, terms: list[_Term], longest: Node) -> Node:
    def steepest(slopes: Node) -> Node:
        return graph.largest(apply("finite", apply("abs", slopes)))

    step = longest
    for slot in noisy_slots(equations):
        # Uneven signs keep the terms of a diffusion from cancelling.
        signs = np.where(np.cos(np.arange(slot.size) ** 2.0) > 0, 1.0, -1.0).reshape(slot.shape)
        nudge = {equations.state: equations.vector({slot: graph.const(signs)})}
        pace = steepest(jvp([slot.of(equations.drift)], nudge)[0])
        step = _clipped(_MOST_RELAXATION / pace, _FINEST_FOR_DRIFT * longest, step)
    for term in terms:
        limit = _MOST_CURVATURE / steepest(term.slope()) ** 2
        step = _clipped(limit, _FINEST_FOR_NOISE * longest, step)
    return step
