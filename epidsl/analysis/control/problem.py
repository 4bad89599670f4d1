"""A model's `control` block as graphs of one longer state and one vector of controls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidsl.analysis.control.corners import Corners, rounded
from epidsl.analysis.failures import located
from epidsl.analysis.simulate import plain_dynamics
from epidsl.analysis.study import Study
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.dynamics import Dynamics
from epidsl.ir.events import Clock
from epidsl.ir.expressions import Place
from epidsl.ir.frames import Frame
from epidsl.ir.lowering import Equations, element_name
from epidsl.ir.node import Node, inputs_of, ordered, reads
from epidsl.ir.program import Control
from epidsl.ir.timetable import hold_switches


@dataclass(frozen=True, eq=False)
class Limits:
    """Constraints, element by element. Each says that `excess` is at most 0, or 0 if `equal`.

    `level` is its right side, or its left if only that is fixed.
    """

    excess: Node
    level: Node
    equal: np.ndarray
    labels: tuple[str, ...]
    places: tuple[Place, ...]

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `cost`, a graph of the final state, which is `sign` times the declared objective.

    `state` is the model's state, then each integral so far, then the controls that are `held`: an
    event reads those, so they keep one value from one such event to the next. `rate` and `path` see
    each switch in time as it is at `probe`. `jump` runs the blocks that `flags` marks; its last two
    flags take new held values from `control`, before and after the blocks.

    `exact` is the model with its integrals and nothing else changed, and `shown` its results, for
    the simulation that checks an answer. They and `exact_path` read `control` for every control.
    `nudge` is added to the parameters by which a derivative is wanted.
    """

    time: Node
    probe: Node
    state: Node
    control: Node
    flags: Node
    initial: Node
    rate: Node
    jump: Node
    cost: Node
    sign: float
    path: Limits
    ends: Limits
    low: Node
    high: Node
    declared: Node
    labels: tuple[str, ...]
    names: tuple[str, ...]
    held: np.ndarray
    clocks: tuple[Clock, ...]
    reading: np.ndarray
    next_switch: Node
    exact: Dynamics
    exact_path: Node
    exact_ends: Node
    shown: dict[str, Node]
    integral_floor: Node
    corners: Corners
    nudge: Node

    @property
    def integrals(self) -> slice:
        stop = self.exact.state.size
        return slice(stop - self.integral_floor.size, stop)

    @property
    def size(self) -> int:
        return self.state.size + self.control.size

    @property
    def is_constrained(self) -> bool:
        return bool(len(self.path) or len(self.ends))


def problem_of(study: Study, nudged: tuple[str, ...] = ()) -> Problem:
    block = study.program.control
    if block is None:
        raise NotApplicableError(
            "The model has no `control` block. Add one, such as "
            "`control { choose u in [0, 1]; minimize integral(I + u^2) }`."
        )
    return study.build(
        ("control problem", nudged),
        lambda: _Builder(study.equations, plain_dynamics(study), block, nudged).finish(),
    )


@dataclass(frozen=True)
class _Row:
    """One constraint, for all its elements."""

    left: Node
    right: Node
    relation: str
    labels: Sequence[str]
    place: Place


class _Builder:
    def __init__(
        self, equations: Equations, dynamics: Dynamics, block: Control, nudged: Sequence[str]
    ) -> None:
        self.equations, self.dynamics, self.block = equations, dynamics, block
        self.frames = [Frame().within(lever.over) for lever in block.controls]
        self.control = graph.placeholder("control", (sum(math.prod(f.shape) for f in self.frames),))
        self.rows: list[_Row] = []
        self.labels: list[str] = []
        sources: dict[Node, np.ndarray] = {}
        declared = []
        for lever, frame in zip(block.controls, self.frames, strict=True):
            name = lever.parameter.name
            value = equations.value(name)
            at = frame.flat_positions(lever.parameter.subscripts, value.shape).ravel()
            source = sources.setdefault(value, np.full(value.size, -1))
            source[at] = len(self.labels) + np.arange(len(at))
            self.labels += [
                element_name(name, equations.program.indices_of(name), i) for i in at.tolist()
            ]
            declared.append(graph.take(graph.flatten(value), at))
        values = [equations.value(name) for name in nudged]
        self.nudge = graph.placeholder("nudge", (sum(value.size for value in values),))
        self.nudges = _parts(self.nudge, values)
        self.unchosen, self.chosen = self.new_values({}), self.new_values(sources)
        (self.declared,) = graph.substitute([graph.concat(declared)], self.unchosen)

    def new_values(self, sources: dict[Node, np.ndarray]) -> dict[Node, Node]:
        """The parameters with their nudges, and with controls where `sources` is not -1.

        What is computed from a parameter follows it.
        """
        values = self.equations.parameters.values.values()
        new: dict[Node, Node] = {}
        for node in ordered(values):
            new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
            if node in self.nudges:
                new[node] = new[node] + self.nudges[node]
            if (source := sources.get(node)) is not None:
                taken = graph.reshape(graph.take(self.control, source.clip(0)), node.shape)
                new[node] = graph.where((source >= 0).reshape(node.shape), taken, new[node])
        return {value: new[value] for value in values if new[value] is not value}

    def controlled(self, node: Node) -> Node:
        return graph.substitute([node], self.chosen)[0]

    def varies(self, node: Node) -> bool:
        return reads(node, self.equations.time, self.equations.state, self.control)

    def bounds(self) -> list[Node]:
        """The fixed bounds. One that moves with time, the state or a control joins the constraints."""
        equations, first = self.equations, 0
        sides: tuple[list[Node], list[Node]] = [], []
        for lever, frame in zip(self.block.controls, self.frames, strict=True):
            whole = equations.bounds(lever.parameter.name)
            own = [frame.read(x, lever.parameter.subscripts) for x in whole]
            given = [equations.lower(x, lever.over) for x in lever.range] if lever.range else own
            span = slice(first, first + math.prod(frame.shape))
            for side, relation in enumerate(("ge", "le")):
                bound = graph.flatten(graph.broadcast(self.controlled(given[side]), frame.shape))
                if self.varies(bound):
                    word = ("lower", "upper")[side]
                    labels = [f"the {word} bound of {name}" for name in self.labels[span]]
                    self.rows.append(_Row(self.control[span], bound, relation, labels, lever.place))
                    (bound,) = graph.substitute(
                        [graph.flatten(graph.broadcast(own[side], frame.shape))], self.unchosen
                    )
                sides[side].append(bound)
            first = span.stop
        return [graph.concat(side) for side in sides]

    def add_constraints(self) -> None:
        for item in self.block.constraints:
            frame = Frame().within(item.over)
            left, right = (
                graph.flatten(self.controlled(self.equations.lower(side, item.over)))
                for side in (item.left, item.right)
            )
            labels = [
                f"{item.text} for {frame.labels(element)}" if item.over else item.text
                for element in range(left.size)
            ]
            self.rows.append(_Row(left, right, item.relation, labels, item.place))

    def finish(self) -> Problem:
        equations, block = self.equations, self.block
        self.refuse_triggers()
        low, high = self.bounds()
        self.add_constraints()
        objective = self.controlled(equations.lower(block.objective))
        read = inputs_of([objective, *(x for row in self.rows for x in (row.left, row.right))])
        integrals = [key for key in read if key in equations.integrals]
        finals = {
            key: self.controlled(equations.finals[key]) for key in read if key in equations.finals
        }
        along = [r for r in self.rows if self.varies(r.left - r.right)]
        path, ends = self.limits(along), self.limits([r for r in self.rows if r not in along])

        totals = graph.placeholder("integrals", (sum(key.size for key in integrals),))
        floor = graph.placeholder("integral floor", totals.shape)
        base = self.controlled_dynamics()
        integrands = graph.concat(self.controlled(equations.integrals[key]) for key in integrals)
        exact = base.extended(totals, 0.0, integrands, floor)
        functionals = finals | _parts(totals, integrals)

        def on_exact(*nodes: Node) -> list[Node]:
            return graph.substitute(graph.substitute(nodes, functionals), exact.parts(base, totals))

        sign = 1.0 if block.sense == "minimize" else -1.0
        exact_path, path_level = on_exact(path.excess, path.level)
        exact_ends, end_level = on_exact(graph.concat([sign * objective, ends.excess]), ends.level)
        names = tuple(dict.fromkeys(lever.parameter.name for lever in block.controls))
        results = {name: equations.value(name) for name in names} | equations.results
        shown = on_exact(*graph.substitute(results.values(), self.chosen))

        held = self.read_by(graph.concat(b.after for b in exact.blocks))
        if (self.read_by(exact_ends) & ~held).any():
            raise NotApplicableError(
                f"{located(equations, block.place)}`final` reads a control, whose value at one "
                "instant could be anything at no cost. Use `final` on states, or use `integral`."
            )
        size = exact.state.size
        state = graph.placeholder("state", (size + int(held.sum()),))
        kept = graph.scatter(state[size:], np.flatnonzero(held), len(held))
        longer = {exact.state: state[:size], self.control: graph.where(held, kept, self.control)}
        flags, probe = (
            graph.placeholder("flags", (len(exact.blocks) + 2,)),
            graph.placeholder("probe"),
        )
        rate, excess, path_level, terminal, end_level = graph.substitute(
            [exact.rate, exact_path, path_level, exact_ends, end_level], longer
        )
        # Controls change at mesh points only, but are no constants: hide them with the state.
        moving = graph.placeholder("moving", (state.size + self.control.size,))
        hidden = {state: moving[: state.size], self.control: moving[state.size :]}
        timetable = hold_switches(
            graph.substitute([rate, excess], hidden), exact.time, moving, probe
        )
        rate, excess = graph.substitute(
            timetable.graphs, {moving: graph.concat([state, self.control])}
        )
        jump = self.jump(exact, state, longer, flags, held)
        (rate, excess, terminal, jump), corners = rounded(
            [rate, excess, terminal, jump], [state, self.control]
        )
        return Problem(
            time=exact.time,
            probe=probe,
            state=state,
            control=self.control,
            flags=flags,
            initial=graph.concat([exact.initial, graph.take(self.declared, np.flatnonzero(held))]),
            rate=graph.concat([rate, graph.zeros((state.size - size,))]),
            jump=jump,
            cost=terminal[0],
            sign=sign,
            path=Limits(excess, path_level, path.equal, path.labels, path.places),
            ends=Limits(terminal[1:], end_level, ends.equal, ends.labels, ends.places),
            low=low,
            high=high,
            declared=self.declared,
            labels=tuple(self.labels),
            names=names,
            held=held,
            clocks=tuple(b.trigger for b in exact.blocks if isinstance(b.trigger, Clock)),
            reading=np.array([reads(b.after, self.control) for b in exact.blocks], bool),
            next_switch=timetable.next_switch,
            exact=exact,
            exact_path=exact_path,
            exact_ends=exact_ends,
            shown=dict(zip(results, shown, strict=True)),
            integral_floor=floor,
            corners=corners,
            nudge=self.nudge,
        )

    def refuse_triggers(self) -> None:
        for block in self.dynamics.blocks:
            if not isinstance(block.trigger, Clock):
                raise NotApplicableError(
                    f"{located(self.equations, block.place)}optimal control cannot follow a `when` "
                    "block: the objective jumps where a small change makes it fire or not. Use `at` "
                    "or `every`, or write the response into a rate with `if` or `hill`."
                )

    def controlled_dynamics(self) -> Dynamics:
        """Initial values and the times of events keep the controls' declared values."""
        plain, changed = map(self.dynamics.substituted, (self.unchosen, self.chosen))
        pairs = zip(changed.blocks, plain.blocks, strict=True)
        blocks = tuple(replace(new, trigger=old.trigger) for new, old in pairs)
        return replace(changed, initial=plain.initial, floor=plain.floor, blocks=blocks)

    def limits(self, rows: Sequence[_Row]) -> Limits:
        def level(row: _Row) -> Node:
            changing = (self.equations.state, self.control, *self.equations.integrals)
            on_left = not reads(row.left, *changing, *self.equations.finals)
            return row.left if on_left else row.right

        return Limits(
            graph.concat(
                r.right - r.left if r.relation == "ge" else r.left - r.right for r in rows
            ),
            graph.concat(map(level, rows)),
            np.array([row.relation == "eq" for row in rows for _ in row.labels], bool),
            tuple(label for row in rows for label in row.labels),
            tuple(row.place for row in rows for _ in row.labels),
        )

    def read_by(self, node: Node) -> np.ndarray:
        """Which controls a graph reads."""
        from epidsl.ir.sparsity import jacobian_pattern

        if not reads(node, self.control):
            return np.zeros(self.control.size, bool)
        return np.asarray(jacobian_pattern(node, self.control).sum(axis=0)).ravel() > 0

    def jump(
        self, exact: Dynamics, state: Node, longer: dict[Node, Node], flags: Node, held: np.ndarray
    ) -> Node:
        size, fresh = exact.state.size, graph.take(self.control, np.flatnonzero(held))
        kept = graph.where(flags[-2], fresh, state[size:])
        now = state[:size]
        for position, block in enumerate(exact.blocks):
            (after,) = graph.substitute([block.after], longer)
            (after,) = graph.substitute([after], {state: graph.concat([now, kept])})
            now = graph.where(flags[position], after, now)
        return graph.concat([now, graph.where(flags[-1], fresh, kept)])


def _parts(vector: Node, like: Sequence[Node]) -> dict[Node, Node]:
    """A part of the vector for each node, in its shape."""
    offsets = np.cumsum([0, *(node.size for node in like)]).tolist()
    return {n: graph.part_of(vector, at, n.shape) for n, at in zip(like, offsets, strict=False)}
