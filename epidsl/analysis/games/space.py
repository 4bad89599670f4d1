"""The strategies in play, as a point of the unit cube.

A share maps to it linearly, a range without end by a ladder over many decades, and exclusive options
by stick-breaking: each coordinate is the part that its option takes of what the earlier ones left.
So every game is one problem on a box, whose faces are where a strategy is at an end of its range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.study import Study
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.frames import Frame
from epidsl.ir.graph import apply, where
from epidsl.ir.lowering import Equations, element_name
from epidsl.ir.node import Node, dependents
from epidsl.ir.problems import Function
from epidsl.ir.program import Choice, Lever
from epidsl.ir.terms import LoweringError
from epidsl.results.batches import SCENARIO
from epidsl.results.settings import known_name, suggestion

_BEYOND_RATES = 100
_LAST_STRETCH = math.log(1e5)


@dataclass(frozen=True, eq=False)
class Strategy:
    """One lever of a `choose`. Its nodes have the shape of the `choose`'s subscripts.

    `level` is finite: at the top of a ladder it stands for `inf`. `reach` is its slope by its own
    coordinate. `takes_rest` is 1 for a share that only the other shares limit, not its own range.
    """

    lever: Lever
    span: slice
    positions: np.ndarray
    coordinate: Node
    level: Node
    reach: Node
    low: Node
    high: Node
    takes_rest: Node

    @property
    def name(self) -> str:
        return self.lever.parameter.name


@dataclass(frozen=True, eq=False)
class Play:
    """A `choose`, and those of its strategies that are in play. `rest` is the last option's share."""

    choice: Choice
    strategies: tuple[Strategy, ...]
    rest: Node | None


def in_play(study: Study, choose: Sequence[str] | str | None) -> tuple[str, ...]:
    """The names of the strategies that are chosen. One that the batch varies keeps its values."""
    game = study.program.game
    if game is None and study.program.path_game is not None:
        raise NotApplicableError(
            "A `game over time` has no steady-state optimum. Add a `game` block with a `welfare`, or "
            "a `control` block for the best path."
        )
    if game is None:
        raise NotApplicableError("The model has no `game` block.")
    levers = (lever for choice in game.choices for lever in choice.strategies)
    names = list(dict.fromkeys(lever.parameter.name for lever in levers))
    settings = study.batch.settings
    scenarios = set(settings[SCENARIO].dims) if SCENARIO in settings else set()
    swept = [name for name in names if name in settings and set(settings[name].dims) - scenarios]
    if choose is None:
        if swept == names:
            raise EpiError(
                f"The batch varies every strategy ({', '.join(names)}), so none is left to choose. "
                "Sweep a cost, or only the strategies that are to keep their values."
            )
        return tuple(name for name in names if name not in swept)
    try:
        asked = [choose] if isinstance(choose, str) else list(choose)
    except TypeError:
        asked = []
    if not asked or not all(isinstance(name, str) for name in asked):
        raise EpiError(f"`choose` lists strategies by name, as in choose=[{names[0]!r}].")
    chosen = set()
    for name in asked:
        if (meant := known_name(name, names)) is None:
            raise EpiError(f"The game has no strategy `{name}`. {suggestion(name, names)}")
        if meant in swept:
            raise EpiError(f"`{meant}` is varied by the batch, so it cannot be chosen as well.")
        chosen.add(meant)
    return tuple(name for name in names if name in chosen)


class Space:
    """`changes` gives each strategy's whole array, as a graph of the input `point`."""

    def __init__(self, equations: Equations, names: tuple[str, ...]) -> None:
        game = equations.program.game
        assert game is not None
        self.equations, self.names = equations, names
        levers = [x for c in game.choices for x in c.strategies if x.parameter.name in names]
        self.size = sum(math.prod(Frame().within(lever.over).shape) for lever in levers)
        self.point = graph.placeholder("point", (self.size,))
        self.changes: dict[Node, Node] = {}
        self.remarks: list[str] = []
        self._used = 0
        self._slow, self._fast = self._rate_scales()
        self.plays = tuple(
            self._play(choice) for choice in game.choices if set(choice.strategies) & set(levers)
        )
        self.changes = {x: self.changes[x] for x in map(equations.value, names)}
        self.strategies = tuple(one for play in self.plays for one in play.strategies)
        self.levels, self.reach, self.lows, self.highs = (
            graph.concat(getattr(one, part) for one in self.strategies)
            for part in ("level", "reach", "low", "high")
        )

    def played(self, *nodes: Node) -> list[Node]:
        """The nodes with the strategies at `point`."""
        return graph.substitute(nodes, self.changes)

    @property
    def shown_levels(self) -> Node:
        """The levels, with infinity at the end of a ladder."""
        endless = where(apply("eq", self.point, 1) * apply("eq", self.highs, math.inf), math.inf, 0)
        bottomless = apply("eq", self.point, 0) * apply("eq", self.lows, -math.inf)
        return self.levels + where(bottomless, -math.inf, endless)

    @cached_property
    def room(self) -> Function:
        """Below 0 where a range is empty, or where exclusive shares add up to more than 1."""
        return Function((graph.minimum(self.reach, self.highs - self.lows),))

    def strategy_at(self, coordinate: int) -> Strategy:
        return next(one for one in self.strategies if coordinate < one.span.stop)

    def label(self, coordinate: int) -> str:
        one = self.strategy_at(coordinate)
        element = int(one.positions.flat[coordinate - one.span.start])
        return element_name(one.name, self.equations.program.indices_of(one.name), element)

    def describe(self, levels: np.ndarray) -> str:
        parts = [f"{self.label(at)} = {level:.6g}" for at, level in enumerate(levels[:6])]
        return ", ".join(parts + ["..."] * (len(levels) > 6))

    def written(self, array: Node, strategy: Strategy, values: Node) -> Node:
        """A strategy's whole array, with other values in the elements that are chosen."""
        at = strategy.positions.ravel()
        chosen = np.isin(np.arange(array.size), at).reshape(array.shape)
        spread = graph.scatter(graph.flatten(values), at, array.size)
        return where(chosen, graph.reshape(spread, array.shape), array)

    def stretched(self, coordinate: Node, low: Node, high: Node) -> Node:
        """The level at a coordinate from 0 to 1."""
        has_low, has_high = low > -math.inf, high < math.inf
        low, high = apply("finite", low), apply("finite", high)
        centred = 2 * coordinate - 1
        both_ways = where(centred < 0, -self._ladder(-centred), self._ladder(centred))
        return where(
            has_low,
            where(
                has_high, low * (1 - coordinate) + high * coordinate, low + self._ladder(coordinate)
            ),
            where(has_high, high - self._ladder(1 - coordinate), both_ways),
        )

    def _ladder(self, coordinate: Node) -> Node:
        """Even in the logarithm across the model's rates, and then quickly far beyond them."""
        across = apply("log", self._fast / self._slow)
        return self._slow * apply(
            "expm1", across * coordinate + _LAST_STRETCH * ((coordinate**2) ** 2) ** 2
        )

    def _rate_scales(self) -> tuple[Node, Node]:
        equations = self.equations
        rates = [arrow.amount for arrow in equations.arrows if arrow.flow.kind == "at"]
        moving = [equations.state, equations.time, *map(equations.value, self.names)]
        varying = dependents(rates, moving)
        fixed = graph.concat([1.0, *(rate for rate in rates if rate not in varying)])
        sizes = apply("abs", apply("finite", fixed))
        slowest = graph.smallest(where(sizes > 1e-12, sizes, 1))
        return slowest / _BEYOND_RATES, graph.largest(sizes) * _BEYOND_RATES

    def _play(self, choice: Choice) -> Play:
        frame = Frame().within(choice.strategies[0].over)
        levers = [lever for lever in choice.strategies if lever.parameter.name in self.names]
        ranges = [self._range(choice, lever, frame) for lever in levers]
        room = None
        if len(choice.strategies) > 1:
            held = [
                self.equations.terms.lower(x.parameter, frame)
                for x in choice.strategies
                if x not in levers
            ]
            room = 1 - graph.add_all([*held, *(low for low, _ in ranges)], frame.shape)
        strategies = []
        for lever, (low, high) in zip(levers, ranges, strict=True):
            span = slice(self._used, self._used + low.size)
            self._used = span.stop
            coordinate = graph.part_of(self.point, span.start, frame.shape)
            if room is None:
                level, takes_rest = self.stretched(coordinate, low, high), graph.const(1.0)
                (reach,) = jvp([level], {coordinate: 1.0})
            else:
                reach = graph.minimum(high - low, room)
                taken = coordinate * reach
                level, takes_rest, room = low + taken, room <= high - low, room - taken
            array = self.equations.value(lever.parameter.name)
            positions = frame.flat_positions(lever.parameter.subscripts, array.shape)
            one = Strategy(lever, span, positions, coordinate, level, reach, low, high, takes_rest)
            self.changes[array] = self.written(self.changes.get(array, array), one, level)
            strategies.append(one)
        return Play(choice, tuple(strategies), room)

    def _range(self, choice: Choice, lever: Lever, frame: Frame) -> tuple[Node, Node]:
        equations, ref = self.equations, lever.parameter
        if lever.range is not None:
            ends = [equations.terms.lower(end, frame) for end in lever.range]
        elif equations.program.declarations[ref.name].range is not None or not choice.options:
            ends = [frame.read(end, ref.subscripts) for end in equations.bounds(ref.name)]
        else:
            ends = [graph.const(0.0), graph.const(1.0)]
            if len(choice.strategies) == 1:
                self.remarks.append(
                    f"`{ref.name}` has no range, so it is taken as a share, from 0 to 1. For a rate, "
                    f"write `choose {ref.name} in [0, inf]`."
                )
        low, high = (graph.broadcast(end, frame.shape) for end in self.played(*ends))
        later = {equations.value(name) for name in self.names} - self.changes.keys()
        if dependents([low, high], later) & {low, high}:
            message = f"the range of `{ref.name}` reads a strategy that is chosen after it"
            raise LoweringError(f"{message}; put that one's `choose` first", lever.place)
        if len(choice.strategies) > 1:
            return graph.maximum(low, 0), graph.minimum(high, 1)
        return low, high
