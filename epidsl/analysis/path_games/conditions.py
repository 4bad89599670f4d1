"""The conditions of equilibrium: the population and the players forward, their costates backward."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.failures import located
from epidsl.analysis.path_games.players import Player, fortunes, reachable
from epidsl.analysis.simulate import may_be_infinite, plain_dynamics
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import Course
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.derivatives import gradient, jacobian, vjp
from epidsl.ir.dynamics import Dynamics
from epidsl.ir.events import Clock
from epidsl.ir.frames import Frame
from epidsl.ir.node import Node, reads
from epidsl.ir.problems import Function
from epidsl.ir.sparsity import jacobian_pattern
from epidsl.ir.terms import LoweringError
from epidsl.ir.timetable import hold_switches

MOST_KNOTS = 16_384
WHOLE, PAYOFFS = "<whole>", "<payoffs>"


@dataclass(frozen=True, eq=False)
class Linearised:
    """A vector function of a point, and the entries of its Jacobian that can be other than 0."""

    function: Function
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]


class Conditions:
    """A `point` holds the `forward` states of the population and the players, the players' costates,
    and the strategies. `motion` gives the rates of the first two, and then each player's gain from
    raising its own strategy. Where `frozen` is 1, the population plays `crowd` instead.

    `jumps` has, for each block, the forward states after it and the costates before it. `ends` has
    the costates' final values and then the payoffs. `course` runs the model itself, under paths that
    are straight between `knots`.
    """

    def __init__(self, study: Study, names: Sequence[str], reach: float) -> None:
        self.equations = equations = study.equations
        assert study.program.path_game is not None
        self.game = study.program.path_game
        self.found = fortunes(equations, self.game)
        self._lay_out_strategies(names)
        count = len(self.labels)
        crowd, own = (graph.placeholder(name, (count,)) for name in ("crowd", "own"))
        lengths = [len(player.followed) for player in self.players]
        chances = graph.placeholder("chances", (sum(lengths),))
        per_player = [
            self._as_player(player, chances[stop - length : stop], crowd, own)
            for player, length, stop in zip(
                self.players, lengths, np.cumsum(lengths).tolist(), strict=True
            )
        ]
        payoffs, rate, *after = (graph.concat(column) for column in zip(*per_player, strict=True))
        plain, as_crowd = plain_dynamics(study), self._playing(crowd)
        population = replace(plain.substituted(as_crowd), initial=plain.initial, floor=plain.floor)
        self._refuse_what_has_no_costate(population, [*after, payoffs], crowd, own, rate)
        first = np.concatenate([np.arange(length) == 0 for length in lengths])
        floor = np.where(
            np.concatenate([p.followed < equations.state.size for p in self.players]), 1e-9, 1e-12
        )
        dynamics = population.extended(chances, first, rate, floor)
        merged = dynamics.parts(population, chances)
        blocks = (
            replace(block, after=graph.concat([block.after[: population.state.size], moved]))
            for block, moved in zip(dynamics.blocks, graph.substitute(after, merged), strict=True)
        )
        dynamics = replace(dynamics, blocks=tuple(blocks))
        shown = {name: equations.value(name) for name in self.positions} | equations.results
        shown = dict(
            zip(
                shown,
                graph.substitute(graph.substitute(shown.values(), as_crowd), merged),
                strict=True,
            )
        )
        (payoffs,) = graph.substitute([payoffs], merged)
        self._state_conditions(dynamics, payoffs, chances.size, crowd, own)
        self._prepare_course(
            dynamics, shown | {WHOLE: dynamics.state, PAYOFFS: payoffs}, crowd, own, reach, study
        )

    def _lay_out_strategies(self, names: Sequence[str]) -> None:
        equations, frame = self.equations, Frame().within(self.game.over)
        self.positions: dict[str, NDArray[np.int64]] = {}
        self.labels: list[str] = []
        starts: dict[int, tuple[int, list[int]]] = {}
        owners: dict[int, int] = {}
        limits: list[list[Node]] = []
        for choice in (c for c in self.game.choices if c.strategy.parameter.name in names):
            lever, name = choice.strategy, choice.strategy.parameter.name
            value = equations.value(name)
            numbers = self.positions.setdefault(name, np.full(value.size, -1))
            ranges = [frame.read(x, lever.parameter.subscripts) for x in equations.bounds(name)]
            ranges = (
                [equations.terms.lower(x, frame) for x in lever.range] if lever.range else ranges
            )
            ranges = [
                graph.broadcast(x, frame.shape)
                for x in (*ranges, frame.read(value, lever.parameter.subscripts))
            ]
            elements = frame.flat_positions(lever.parameter.subscripts, value.shape).flat
            for cell, (at, start) in enumerate(
                zip(elements, equations.positions(choice.start, frame).flat, strict=True)
            ):
                if numbers[at] < 0:
                    numbers[at] = len(self.labels)
                    self.labels.append(name)
                    limits.append([graph.item(x, cell) for x in ranges])
                    starts.setdefault(int(start), (cell, []))[1].append(int(numbers[at]))
                if owners.setdefault(int(numbers[at]), int(start)) != start:
                    raise LoweringError(
                        f"individuals who start in different places need a `{name}` each",
                        lever.place,
                    )
        self.players = [
            Player(start, cell, strategies, reachable(self.found, start, cell))
            for start, (cell, strategies) in starts.items()
        ]
        self.limits = Function(tuple(graph.concat(column) for column in zip(*limits, strict=True)))

    def _playing(self, strategies: Node) -> dict[Node, Node]:
        changes = {}
        for name, numbers in self.positions.items():
            value = self.equations.value(name)
            played = graph.reshape(graph.take(strategies, numbers.clip(0)), value.shape)
            changes[value] = graph.where((numbers >= 0).reshape(value.shape), played, value)
        return changes

    def _as_player(self, player: Player, chances: Node, crowd: Node, own: Node) -> list[Node]:
        found = self.found
        is_own = np.isin(np.arange(own.size), player.strategies)
        changes = self._playing(graph.where(is_own, own, crowd))
        changes[found.own] = graph.scatter(chances, player.followed, found.own.size)
        vectors = (graph.take(node, player.followed) for node in (found.rate, *found.after))
        return graph.substitute([graph.item(found.payoff, player.element), *vectors], changes)

    def _refuse_what_has_no_costate(
        self, population: Dynamics, instants: list[Node], crowd: Node, own: Node, rate: Node
    ) -> None:
        where = located(self.equations, self.game.place)
        if not all(isinstance(block.trigger, Clock) for block in population.blocks):
            raise NotApplicableError(
                f"{where}a game over time cannot have `when` blocks. Use `at`, or a smooth rate."
            )
        if reads(graph.concat([*instants, *(b.after for b in population.blocks)]), crowd, own):
            raise NotApplicableError(
                f"{where}a strategy over time can act in flows and `integral`, not in events or `final`."
            )
        unread = np.flatnonzero(jacobian_pattern(rate, own).sum(axis=0) == 0)
        if unread.size:
            raise LoweringError(
                f"`{self.labels[unread[0]]}` changes neither the payoff nor the individual's rates",
                self.game.place,
            )

    def _state_conditions(
        self, dynamics: Dynamics, payoffs: Node, followed: int, crowd: Node, own: Node
    ) -> None:
        state, self.forward = dynamics.state, dynamics.state.size
        costates = graph.placeholder("costates", (followed,))
        self.point = graph.placeholder("point", (self.forward + followed + own.size,))
        self.crowd, self.frozen = graph.placeholder("crowd", own.shape), graph.placeholder("frozen")
        packed = graph.unpacked(self.point, [state, costates, own])
        packed[crowd] = graph.where(self.frozen, self.crowd, packed[own])

        def linearised(*parts: Node) -> Linearised:
            (vector,) = graph.substitute([graph.concat(parts)], packed)
            rows, columns = (
                x.astype(np.int64) for x in jacobian_pattern(vector, self.point).nonzero()
            )
            entries = graph.take(
                graph.flatten(jacobian(vector, self.point)), rows * self.point.size + columns
            )
            return Linearised(Function((vector, entries)), rows, columns)

        def pulled_back(vector: Node) -> list[Node]:
            by_state, by_own = vjp([(vector[-followed:], costates)], [state, own])
            return [by_state[-followed:], by_own]

        by_chances, gain = pulled_back(dynamics.rate)
        self.motion = linearised(dynamics.rate, -by_chances, gain)
        self.jumps = [
            linearised(block.after, pulled_back(block.after)[0]) for block in dynamics.blocks
        ]
        self.ends = linearised(gradient(graph.total(payoffs), state)[-followed:], payoffs)
        clocks = [block.trigger for block in dynamics.blocks if isinstance(block.trigger, Clock)]
        times = (x for c in clocks for x in (c.first, math.inf if c.period is None else c.period))
        self.outset = Function((dynamics.initial, graph.concat(times)))
        self.probe = graph.placeholder("probe")
        moving = graph.substitute([dynamics.rate], packed)
        self.next_switch = Function(
            (hold_switches(moving, dynamics.time, self.point, self.probe).next_switch,)
        )

    def _prepare_course(
        self,
        dynamics: Dynamics,
        outputs: dict[str, Node],
        crowd: Node,
        own: Node,
        reach: float,
        study: Study,
    ) -> None:
        self.knots = graph.placeholder("knots", (MOST_KNOTS,))
        self.paths = graph.placeholder("paths", (2, own.size, MOST_KNOTS))
        row = graph.search(self.knots, dynamics.time) - 1
        before, after = (graph.pick(self.knots, row + step) for step in (0, 1))
        offsets = row + MOST_KNOTS * np.arange(2 * own.size).reshape(2, own.size)
        low, high = (graph.pick(graph.flatten(self.paths), offsets + step) for step in (0, 1))
        now = low + (high - low) / (after - before) * (dynamics.time - before)
        played = {crowd: now[0], own: now[1]}
        outputs = dict(zip(outputs, graph.substitute(outputs.values(), played), strict=True))
        self.course = Course(
            dynamics.substituted(played),
            outputs,
            reach,
            unchecked=may_be_infinite(study) | {PAYOFFS},
        )
