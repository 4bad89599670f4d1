"""One individual of each kind, followed through the flow diagram beside the population."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.chains import per_head
from epidsl.ir.derivatives import jvp
from epidsl.ir.expressions import Expr, Final, Integral, Moved, Own, Ref, walk
from epidsl.ir.frames import Frame
from epidsl.ir.lowering import Arrow, Equations, expressions_in
from epidsl.ir.node import Node, reads
from epidsl.ir.program import PathGame
from epidsl.ir.sparsity import jacobian_pattern
from epidsl.ir.terms import LoweringError


@dataclass(frozen=True, eq=False)
class Fortunes:
    """Any individual, as graphs of the population's state and of `own`: its chance of being in each
    compartment and its own counters, laid out like the state, and then its integrals so far.

    `after` is `own` after each event block. `payoff` is read at the end, and has the game's indices.
    """

    own: Node
    rate: Node
    after: tuple[Node, ...]
    payoff: Node


@dataclass(frozen=True, eq=False)
class Player:
    """`strategies` are positions in the vector of all strategies, and `followed` those in
    `Fortunes.own` that can matter to this player, of which `start` is the first.
    """

    start: int
    element: int
    strategies: list[int]
    followed: NDArray[np.int64]


def fortunes(equations: Equations, game: PathGame) -> Fortunes:
    """A `let` in the payoff is read as if written there. But an expected payoff is linear in the
    chances, and where that reading is not, a `let` that rates use, such as a force of infection,
    stays the population's.
    """
    literal = _fortunes(equations, game, frozenset())
    direction = graph.placeholder("direction", literal.own.shape)
    slopes = jvp([literal.rate, literal.payoff], {literal.own: direction})
    if not any(reads(slope, literal.own) for slope in slopes):
        return literal
    return _fortunes(equations, game, _read_by_rates(equations))


def reachable(found: Fortunes, start: int, element: int) -> NDArray[np.int64]:
    """What can become other than 0 from `start`, and bears on the payoff."""
    from scipy.sparse import csgraph

    steps: Any = sum(jacobian_pattern(node, found.own) for node in (found.rate, *found.after))
    size = found.own.size

    def spread(matrix: object, seeds: NDArray[np.int64]) -> NDArray[np.bool_]:
        if not seeds.size:
            return np.zeros(size, bool)
        return np.isfinite(csgraph.dijkstra(matrix, indices=seeds, unweighted=True, min_only=True))

    # An integral, which nothing reads, can grow wherever the individual is.
    sinks = np.flatnonzero(np.diff(jacobian_pattern(found.rate, found.own).tocsc().indptr) == 0)
    read = jacobian_pattern(graph.flatten(found.payoff), found.own)[[element]].tocoo().col
    matters = spread(steps, read) & spread(steps.T, np.append(sinks, start))
    matters[start] = False
    return np.append(start, np.flatnonzero(matters))


def _fortunes(equations: Equations, game: PathGame, populations: frozenset[str]) -> Fortunes:
    program, terms = equations.program, equations.terms
    chances = graph.placeholder("chances", equations.state.shape)
    integrands: dict[Node, Node] = {}
    known: dict[str, Node] = {}

    def through(arrows: Sequence[Arrow], shares: Sequence[Node]) -> list[tuple[Arrow, Node]]:
        return [
            (
                arrow,
                share
                * arrow.frame.read(equations.slot[source.name].of(chances), source.subscripts),
            )
            for arrow, share in zip(arrows, shares, strict=True)
            if (source := arrow.flow.source) is not None
        ]

    leaving = [arrow for arrow in equations.arrows if arrow.flow.source]
    flows = through(leaving, [per_head(equations, arrow) for arrow in leaving])
    named = equations.by_name(flows)

    def value_of(name: str) -> Node:
        declared = program.declarations.get(name)
        if declared is None:
            return named.get(name, graph.zeros(terms.shape(name)))
        if declared.kind == "compartment":
            return equations.slot[name].of(chances)
        if declared.kind != "let" or name in populations:
            return equations.value(name)
        if name not in known:
            known[name] = own_terms.array(declared.value, declared.over)
        return known[name]

    def special(expr: Expr, frame: Frame) -> Node:
        match expr:
            case Moved(_, Ref(name, subscripts)):
                return frame.read(equations.counter[name].of(chances), subscripts)
            case Own(part) | Final(part):
                return own_terms.lower(part, frame)
            case Integral(body):
                integrand = own_terms.lower(body, frame)
                integrands[total := graph.placeholder("integral", integrand.shape)] = integrand
                return total
        return terms.lower(expr, frame)

    own_terms = dataclasses.replace(terms, value_of=value_of, special=special)
    payoff = own_terms.array(game.payoff, game.over)
    after = []
    for event in program.events:
        moves = [equations.arrow(move) for move in event.moves if move.source]
        shares = [graph.minimum(per_head(equations, move), 1) for move in moves]
        after.append(
            graph.concat([chances + equations.change(through(moves, shares)), *integrands])
        )
    parts = [chances, *integrands]
    own = graph.placeholder("own", (sum(part.size for part in parts),))
    rate = graph.concat([equations.change(flows), *integrands.values()])
    rate, payoff, *after = graph.substitute([rate, payoff, *after], graph.unpacked(own, parts))
    if not reads(payoff, own):
        raise LoweringError("this payoff reads nothing that the individual can change", game.place)
    return Fortunes(own, rate, tuple(after), payoff)


def _read_by_rates(equations: Equations) -> frozenset[str]:
    program = equations.program
    names = {part.name for part in expressions_in(program.flows) if isinstance(part, Ref)}
    for name in reversed(program.order):
        if name in names and name in program.declarations:
            names |= {x.name for x in walk(program.declarations[name].value) if isinstance(x, Ref)}
    return frozenset(names)
