"""The three questions that a backend answers: a function, an iteration and a system in time.

Each is a few graphs. Their inputs, apart from those that a problem names, are its parameters.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.node import Node, Operand, inputs_of

UNBOUNDED = 1e150
"""A run stalls once a state is larger. Beyond it, a rate times a trough is no longer small."""

TROUGH = 1e-250
"""The floor of a state that is followed all the way down; see `System`."""


@dataclass(frozen=True, eq=False)
class Function:
    outputs: tuple[Node, ...]

    @property
    def graphs(self) -> tuple[Node, ...]:
        return self.outputs

    @cached_property
    def parameters(self) -> tuple[Node, ...]:
        return tuple(inputs_of(self.outputs))


@dataclass(frozen=True, eq=False)
class Iteration:
    """A loop, such as Newton's method, that each member of a batch leaves in its own time.

    The vector `state` starts at `initial`, and becomes `advance` until the scalar `finished` is not
    0, or `limit` times. `finished` is tested first, and should be cheap. Then `outputs` are read.
    """

    state: Node
    initial: Node
    advance: Node
    finished: Node
    limit: int
    outputs: tuple[Node, ...]

    @property
    def graphs(self) -> tuple[Node, ...]:
        return (self.initial, self.advance, self.finished, *self.outputs)

    @cached_property
    def parameters(self) -> tuple[Node, ...]:
        return tuple(node for node in inputs_of(self.graphs) if node is not self.state)


@dataclass(frozen=True, eq=False)
class System:
    """A smooth differential equation between stops, and a jump at each stop.

    Events, switches in rates, discrete time and random runs all reach a backend in this form. The
    vector `state` follows `rate`, and the vector `memory` changes only in jumps. Either may be empty.
    From `start`, `initial_state` and `initial_memory`, a backend repeats:

    1. Evaluate `next_stop`, once. NaN halts the run. A time not after the present means now.
    2. Integrate up to that time, or until an element of `guards` is above 0, if that comes first.
       All are at most 0 when the stretch begins. The stop is then the earliest time, to rounding,
       at which one is strictly above 0. That includes a guard that turns back within one step, which
       shows as a change of sign in its element of `guard_rates`, the derivatives by time.
    3. Record `outputs` at each output time that is more than `slack` before the stop. One that is
       within `slack` of it is recorded after the jump. The run ends with the last output time, and
       `rate` is never evaluated past that.
    4. Replace state and memory by `jump_state` and `jump_memory`, at most `most_stops` times a run.

    In `outputs` only, the input `recalled` is what `remembered` was at the previous output time, and
    0 at the first.

    The error allowed in each state is `rtol * (abs(state) + floor)`. Where `multiplies` is true, a
    count can grow back from a tiny value, so its floor drops to `TROUGH` once it has left 0, or at the
    latest when it passes `1e-20 * floor` or falls. If that stalls the solver, the floors go back up
    for the stretch, and it goes on.
    """

    time: Node
    state: Node
    memory: Node
    recalled: Node
    start: Node
    initial_state: Node
    initial_memory: Node
    floor: Node
    rate: Node
    next_stop: Node
    guards: Node
    guard_rates: Node
    jump_state: Node
    jump_memory: Node
    remembered: Node
    outputs: tuple[Node, ...]
    multiplies: NDArray[np.bool_]
    slack: float
    most_stops: int

    @property
    def graphs(self) -> tuple[Node, ...]:
        return (*(getattr(self, name) for name in _GRAPHS), *self.outputs)

    @cached_property
    def parameters(self) -> tuple[Node, ...]:
        own = {self.time, self.state, self.memory, self.recalled}
        return tuple(node for node in inputs_of(self.graphs) if node not in own)

    @property
    def is_smooth(self) -> bool:
        """Whether it never stops."""
        return graph.number(self.next_stop) == np.inf and not self.guards.size

    def transformed(self, transform: Callable[[tuple[Node, ...]], list[Node]]) -> System:
        new = transform(self.graphs)
        named: dict = dict(zip(_GRAPHS, new, strict=False))
        return dataclasses.replace(self, **named, outputs=tuple(new[len(_GRAPHS) :]))

    def substituted(self, changes: Mapping[Node, Operand]) -> System:
        return self.transformed(lambda graphs: graph.substitute(graphs, changes))


_GRAPHS = (
    "start",
    "initial_state",
    "initial_memory",
    "floor",
    "rate",
    "next_stop",
    "guards",
    "guard_rates",
    "jump_state",
    "jump_memory",
    "remembered",
)


def smooth_system(
    time: Node,
    state: Node,
    start: Operand,
    initial: Node,
    rate: Node,
    floor: Operand,
    outputs: tuple[Node, ...],
    multiplies: NDArray[np.bool_] | None = None,
) -> System:
    """A plain differential equation."""
    nothing = graph.zeros((0,))
    return System(
        time=time,
        state=state,
        memory=graph.placeholder("memory", (0,)),
        recalled=graph.placeholder("recalled", (0,)),
        start=graph.const(start),
        initial_state=initial,
        initial_memory=nothing,
        floor=graph.broadcast(floor, state.shape),
        rate=rate,
        next_stop=graph.const(np.inf),
        guards=nothing,
        guard_rates=nothing,
        jump_state=state,
        jump_memory=nothing,
        remembered=nothing,
        outputs=outputs,
        multiplies=np.zeros(state.size, bool) if multiplies is None else multiplies,
        slack=0.0,
        most_stops=0,
    )
