"""What each `choose` pays, as graphs of the state and of the point in the strategies' cube."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.games.space import Play, Space, Strategy
from epidsl.analysis.steady.autonomy import motion
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.expressions import Bound, Expr, Own, Place, walk
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, dependents, ordered, reads
from epidsl.ir.program import At
from epidsl.ir.terms import LoweringError
from epidsl.ir.vectorize import vectorize

_INSIDE = 1e-14  # a payoff such as log(own(x)) has no value at the very end of its range
_AT_END = 1e-10
_TRANSPARENT = frozenset(
    {"add", "sub", "neg", "mul", "matmul", "sum", "where"}
    | {"reshape", "broadcast", "transpose", "concat", "take", "item"}
)


@dataclass(frozen=True, eq=False)
class Payoff:
    """The payoff of an option or of a continuous strategy, under its name in results."""

    name: str
    value: Node
    over: tuple[Bound, ...]
    place: Place
    description: str


@dataclass(frozen=True, eq=False)
class _Terms:
    """A `choose`'s part of each vector of `Payoffs`."""

    gain: Node
    size: Node
    regret: Node
    current: Node
    deviation: Node


class Payoffs:
    """Each vector has one element for each coordinate of the cube.

    `gain` is positive where the coordinate rises, and `size` is that of the terms that cancel in it.
    A continuous strategy gains by the slope of its payoff, or, where the input `mixed` is 1, by the
    difference between the ends of its range.

    `regret` is the most that anybody gains by taking another option. For a continuous strategy it
    takes a search: `deviation` is the payoff at the coordinate `tried`, to set against `current`.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.equations = space, space.equations
        self.mixed = graph.placeholder("mixed", (space.size,))
        self.tried = graph.placeholder("tried", (space.size,))
        self.continuous = [play.strategies[0] for play in space.plays if not play.choice.options]
        self.named: list[Payoff] = []
        check_read(space)
        terms = [
            self._options(play) if play.choice.options else self._continuous(play)
            for play in space.plays
        ]
        self.gain, self.size, self.regret, self.current, self.deviation = (
            graph.concat(getattr(part, name) for part in terms)
            for name in ("gain", "size", "regret", "current", "deviation")
        )

    @cached_property
    def modes(self) -> np.ndarray:
        """The values of `mixed` to search with: by element if they are few, else by strategy."""
        groups = [
            np.arange(self.space.size)[one.span]
            for one in self.continuous
            if graph.number(one.high) != math.inf and graph.number(one.low) != -math.inf
        ]
        if sum(map(len, groups)) <= 3:
            groups = [at for group in groups for at in group]
        elif len(groups) > 3:
            groups = [np.concatenate(groups)]
        modes = np.zeros((2 ** len(groups), self.space.size))
        for mode, flags in zip(modes, itertools.product((0, 1), repeat=len(groups)), strict=True):
            for group, flag in zip(groups, flags, strict=True):
                mode[group] = flag
        return modes

    def _lower(self, expr: Expr, play: Play, place: Place, but: str = "") -> Node:
        return steady_value(self.space, expr, play.choice.strategies[0].over, place, but)

    def _name(self, name: str, strategy: str, value: Node, play: Play, place: Place) -> None:
        game = self.equations.program.game
        assert game is not None
        names = Counter(n for c in game.choices for n in [o.name for o in c.options] or ["payoff"])
        text = f"payoff of {name if play.choice.options else strategy}"
        name = name if names[name] == 1 else f"{strategy}_{name}"
        while any(name == other.name for other in self.named):
            name += "_"
        self.named.append(Payoff(name, value, play.choice.strategies[0].over, place, text))

    def _options(self, play: Play) -> _Terms:
        choice, values = play.choice, []
        for option in choice.options:
            (value,) = self.space.played(self._lower(option.payoff, play, option.place))
            self._name(option.name, choice.strategies[0].parameter.name, value, play, option.place)
            values.append(value)
        paid = [values[choice.strategies.index(one.lever)] for one in play.strategies]
        gains, rest = [], values[-1]
        for one, value in zip(reversed(play.strategies), reversed(paid), strict=True):
            gains.append(value - rest)
            rest = rest + one.takes_rest * one.coordinate * (value - rest)
        size = graph.add_all(map(magnitude, (*paid, values[-1])))
        regret = _best_switch(play, paid, values[-1])
        nothing = graph.zeros((size.size * len(gains),))
        size, regret = (graph.concat([node] * len(gains)) for node in (size, regret))
        return _Terms(graph.concat(reversed(gains)), size, regret, nothing, nothing)

    def _continuous(self, play: Play) -> _Terms:
        (one,), expr, space = play.strategies, play.choice.payoff, self.space
        assert expr is not None
        payoff = self._lower(expr, play, play.choice.place, but=one.name)
        if not reads(payoff, self.equations.own[one.name]):
            raise LoweringError(
                f"this payoff never reads `own({one.name})`, the individual's choice, so no choice "
                f"is better than another; `{one.name}` alone is the population's",
                play.choice.place,
            )
        own = graph.placeholder("own", one.level.shape)
        (payoff,) = space.played(self._deviating(payoff, expr, one, own))
        (slope,) = jvp([payoff], {own: 1.0})

        def at(node: Node, coordinate: Node | float, inside: float = _INSIDE) -> Node:
            kept = graph.const(inside + (1 - 2 * inside) * coordinate)
            return graph.substitute([node], {own: space.stretched(kept, one.low, one.high)})[0]

        def paid(coordinate: Node | float) -> Node:
            exact = at(payoff, coordinate, 0.0)
            return where(apply("abs", exact) < math.inf, exact, at(payoff, coordinate))

        mixed, tried = (
            graph.part_of(x, one.span.start, own.shape) for x in (self.mixed, self.tried)
        )
        mixed = mixed * (one.high - one.low < math.inf)
        lowest, highest, here = paid(0.0), paid(1.0), paid(one.coordinate)
        current = where(mixed, lowest + one.coordinate * (highest - lowest), here)
        self._name("payoff", one.name, current, play, play.choice.place)
        local = at(slope, one.coordinate)
        size = where(mixed, magnitude(lowest) + magnitude(highest), magnitude(local))
        gain = where(mixed, highest - lowest, local)
        return _Terms(gain, size, graph.zeros(own.shape), current, paid(tried))

    def _deviating(self, payoff: Node, expr: Expr, one: Strategy, own: Node) -> Node:
        """Each group's payoff when that group alone departs from the population, to `own`."""
        array = self.equations.own[one.name]
        population = self.equations.value(one.name)
        departed = self.space.written(population, one, own)
        refs = (part.strategy for part in walk(expr) if isinstance(part, Own))
        if own.size == 1 or (
            all(ref == one.lever.parameter for ref in refs if ref.name == one.name)
            and not any(reads(value, array) for value in self.equations.results.values())
        ):
            return graph.substitute([payoff], {array: departed})[0]
        alone = one.positions.reshape(-1, 1) == np.arange(array.size)
        stack = where(alone.reshape(own.size, *array.shape), departed, population)
        (all_pairs,) = vectorize([payoff], {array: stack})
        diagonal = graph.take(graph.flatten(all_pairs), np.arange(own.size) * (own.size + 1))
        return graph.reshape(diagonal, own.shape)


def steady_value(
    space: Space, expr: Expr, over: tuple[Bound, ...], place: Place, but: str = ""
) -> Node:
    """An expression at a steady state, for an individual who does as all do, `but` in one strategy."""
    equations = space.equations
    node = equations.lower(expr, over)
    history = [slot.of(equations.state) for slot in equations.counter.values()]
    if reads(node, equations.time, equations.recalled, *history):
        raise NotApplicableError(
            f"{place}: this changes with time, but the game is played at a steady state. "
            "For a game during an epidemic, write `game over time`."
        )
    usual = {own: equations.value(name) for name, own in equations.own.items() if name != but}
    return graph.substitute([node], usual)[0]


def magnitude(value: Node) -> Node:
    """The size of the terms that make up a value, and that may cancel in it."""
    opaque = [node for node in ordered([value]) if node.op not in _TRANSPARENT]
    sizes = {node: apply("abs", node) for node in opaque}
    for node in ordered([value], frozenset(opaque)):
        if node not in sizes:
            args = [sizes[arg] for arg in node.args]
            if node.op in ("add", "sub", "neg"):
                sizes[node] = graph.add_all(args, node.shape)
            else:
                kept = node.args[:1] if node.op == "where" else ()
                sizes[node] = graph.rebuild(node, [*kept, *args[len(kept) :]])
    return sizes[value]


def check_read(space: Space) -> None:
    equations = space.equations
    game = equations.program.game
    assert game is not None
    graphs = [motion(equations)[0], equations.initial]
    for choice in game.choices:
        payoffs = [choice.payoff, *(option.payoff for option in choice.options)]
        graphs += [equations.lower(x, choice.strategies[0].over) for x in payoffs if x is not None]
    for one in space.strategies:
        reading = dependents(graphs, [equations.value(one.name), equations.own[one.name]])
        if reading.isdisjoint(graphs):
            events = " (a single event leaves no mark on a steady state)"
            raise LoweringError(
                f"nothing reads the strategy `{one.name}`: no flow, equation or payoff changes with it"
                + events * any(isinstance(x.trigger, At) for x in equations.program.events),
                one.lever.place,
            )


def _best_switch(play: Play, paid: list[Node], last: Node) -> Node:
    """The best option that has room for more, less the worst that somebody can leave."""
    if play.rest is None:
        share = play.strategies[0].coordinate
        movable = [(share < 1, share > 0), (share > 0, share < 1)]
    else:
        movable = [(x.level < x.high - _AT_END, x.level > x.low + _AT_END) for x in play.strategies]
        movable.append((graph.const(1.0), play.rest > _AT_END))
    best, worst = graph.const(-math.inf), graph.const(math.inf)
    for value, (can_rise, can_fall) in zip((*paid, last), movable, strict=True):
        best = graph.maximum(best, where(can_rise, value, -math.inf))
        worst = graph.minimum(worst, where(can_fall, value, math.inf))
    return graph.maximum(best - worst, 0)
