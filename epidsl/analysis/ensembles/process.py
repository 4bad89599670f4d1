"""A random run as `Dynamics`: the model's state, and after it the cells that chance needs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.ensembles.streams import Stream
from epidsl.ir import graph
from epidsl.ir.dynamics import Dynamics
from epidsl.ir.events import Block, Check, Clock, Rise, Wake
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Equations
from epidsl.ir.node import Node, Operand


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a run is given besides the parameters: its key, the longest step, and the output times,
    which are filled up with `inf`.
    """

    key: Node
    longest: Node
    times: Node

    def step_from(self, time: Node, wanted: Node, slack: float) -> Node:
        """A step of at most about `wanted`, such that a whole number of them reach an output time."""
        gap = graph.pick(self.times, graph.search(self.times, time + slack)) - time
        steps = graph.maximum(-apply("floor", 1e-6 - gap / wanted), 1)
        return where(gap < math.inf, gap / steps, wanted)


class Process:
    """Until `finish`, each cell is an input of its own beside the model's state.

    `standing` are checks that no block makes: when one fails, a `Wake` halts the run with the state
    that shows it.
    """

    def __init__(self, equations: Equations, base: Dynamics, inputs: Inputs, slack: float) -> None:
        self.equations, self.base, self.inputs, self.slack = equations, base, inputs, slack
        self.rate = base.rate
        self.standing: list[Check] = []
        self._initial: dict[Node, Node] = {}
        self._rates: dict[Node, Node] = {}
        self._blocks: list[tuple[int, Block, Mapping[Node, Operand]]] = []
        self._counter = self.cell(0.0)

    def cell(self, initial: Operand, rate: Operand = 0.0) -> Node:
        """One more number of state. `initial` may read the time, the state and earlier cells."""
        cell = graph.placeholder("cell")
        start = {self.base.time: self.base.start, self.base.state: self.base.initial}
        (self._initial[cell],) = graph.substitute([graph.const(initial)], start | self._initial)
        self._rates[cell] = graph.const(rate)
        return cell

    def stream(self) -> Stream:
        return Stream(self.inputs.key, self._counter)

    def first_stream(self) -> Stream:
        """For the initial values of cells. No block uses these counters."""
        return Stream(self.inputs.key, graph.const(2.0**53 - 1024))

    def add(
        self,
        rank: int,
        trigger: Clock | Rise | Wake,
        after: Node,
        cells: Mapping[Node, Operand],
        stream: Stream | None = None,
        checks: Sequence[Check] = (),
        block: Block | None = None,
    ) -> None:
        """Blocks run by rising `rank`. The model's own, `block`, have rank 0."""
        counted = {self._counter: self._counter + stream.used} if stream else {}
        made = Block(trigger, after, tuple(checks), block.place if block else None)
        self._blocks.append((rank, made, {**cells, **counted}))

    def finish(self) -> tuple[Dynamics, dict[Node, Node]]:
        """The dynamics, and the changes that carry other graphs over to its state."""
        base, cells = self.base, list(self._initial)
        state = graph.placeholder("state", (base.state.size + len(cells),))
        changes = {base.state: state[: base.state.size]}
        changes |= {cell: state[base.state.size + at] for at, cell in enumerate(cells)}

        def longer(vector: Node, more: Sequence[Operand]) -> Node:
            return graph.concat([*base.split(vector), *more])

        blocks = (
            dataclasses.replace(block, after=longer(block.after, [new.get(c, c) for c in cells]))
            for _, block, new in sorted(self._blocks, key=lambda item: item[0])
        )
        dynamics = dataclasses.replace(
            base,
            state=state,
            shapes=(*base.shapes, *[()] * len(cells)),
            initial=longer(base.initial, list(self._initial.values())),
            rate=longer(self.rate, list(self._rates.values())),
            floor=longer(base.floor, [1.0] * len(cells)),
            multiplies=np.append(base.multiplies, np.zeros(len(cells), bool)),
            blocks=tuple(blocks),
        )
        return dynamics.substituted(changes), changes
