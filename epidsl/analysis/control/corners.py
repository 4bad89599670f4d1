"""Rounding the corners of `min`, `max`, `abs` and `if` that the state or a control can cross.

Newton's method stalls on a corner, and no gradient sees a step. Each is rounded within a width that
shrinks as the mesh is refined, and is exact outside it. The trial always runs the model as written.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.ir import graph
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, dependents, ordered


@dataclass(frozen=True, eq=False)
class Corners:
    """A corner is where its element of `gaps` is 0. A width of 0 leaves it sharp."""

    gaps: Node
    widths: Node
    is_step: np.ndarray


def rounded(graphs: Sequence[Node], moving: Sequence[Node]) -> tuple[list[Node], Corners]:
    varying, order = dependents(graphs, moving), ordered(graphs)
    sharp = [n for n in order if n in varying and n.op in ("min", "max", "abs", "lt", "le")]
    widths = graph.placeholder("widths", (sum(node.size for node in sharp),))
    offsets = dict(
        zip(sharp, np.cumsum([0, *(node.size for node in sharp)]).tolist(), strict=False)
    )
    blurred = dependents(graphs, [node for node in sharp if node.op in ("lt", "le")])
    new: dict[Node, Node] = {}
    gaps = []
    for node in order:
        args = [new[arg] for arg in node.args]
        new[node] = exact = graph.rebuild(node, args)
        if node in offsets:
            gap = args[0] if node.op == "abs" else args[1] - args[0]
            width = graph.part_of(widths, offsets[node], node.shape)
            new[node] = where(
                apply("abs", gap) < width, _near(node.op, args, gap / width, width), exact
            )
            gaps.append(graph.broadcast(gap, node.shape))
        elif node.op == "where" and node.args[0] in blurred:
            share, then, otherwise = args
            blend = otherwise + share * (then - otherwise)
            is_between = (share > 0) * (share < 1) * apply("eq", apply("finite", blend), blend)
            new[node] = where(is_between, blend, where(share > 0.5, then, otherwise))
    is_step = np.array([node.op in ("lt", "le") for node in sharp for _ in range(node.size)], bool)
    return [new[node] for node in graphs], Corners(graph.concat(gaps), widths, is_step)


def _near(op: str, args: list[Node], s: Node, width: Node) -> Node:
    """Polynomials in `s`, from -1 to 1, that join the exact value smoothly."""
    if op in ("lt", "le"):
        return 0.5 + s * (15 + s * s * (3 * s * s - 10)) / 16
    size = width * (3 + s * s * (6 - s * s)) / 8
    if op == "abs":
        return size
    return (args[0] + args[1] + (size if op == "max" else -size)) / 2
