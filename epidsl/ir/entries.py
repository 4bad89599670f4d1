"""Mostly empty arrays: where they can be other than 0, and their values at just those entries."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.frames import gather
from epidsl.ir.interpreter import kernel
from epidsl.ir.node import Node, Shape, ordered
from epidsl.ir.operations import ELEMENTWISE

Patterns: TypeAlias = Mapping[Node, NDArray[np.bool_]]
"""For some nodes, where they can be other than 0."""

Located: TypeAlias = Sequence[NDArray[np.int64]]

SPARSE_FROM = 4096
"""A smaller table is quicker dense, however empty."""

_SPARSE_SHARE = 0.06
_KEEP_ZERO = ("div", "neg", "abs", "sqrt", "expm1", "log1p", "tanh", "floor", "broadcast")


@dataclass(frozen=True, eq=False)
class Entries:
    """The elements of an array that count: those at the flat `positions`, or all if that is None."""

    shape: Shape
    positions: NDArray[np.int64] | None = None

    @classmethod
    def nonzero(cls, node: Node, patterns: Patterns) -> Entries:
        pattern = sparse_pattern(node, patterns)
        if pattern is None or not pattern.any():
            return cls(node.shape)
        return cls(node.shape, np.flatnonzero(np.broadcast_to(pattern, node.shape)))

    def of(self, node: Node) -> Node:
        """A vector of the entries, or the whole array."""
        node = graph.broadcast(node, self.shape)
        if self.positions is None:
            return node
        values = elements_at(node, np.unravel_index(self.positions, self.shape))
        return graph.broadcast(values, self.positions.shape)

    def among(self, array: NDArray[Any]) -> NDArray[Any]:
        """As `of`, for numbers that are known."""
        array = np.broadcast_to(array, self.shape)
        if self.positions is None:
            return array
        return array[np.unravel_index(self.positions, self.shape)]

    def spread(self, values: Node) -> Node:
        """The inverse of `of`. Sums see through it, so the whole array is never formed."""
        if self.positions is not None:
            values = graph.scatter(values, self.positions, math.prod(self.shape))
        return graph.reshape(values, self.shape)


def elements_at(array: Node, located: Located) -> Node:
    """`array[*located]`, computed from the same elements of what it is made of."""
    count = math.prod(np.broadcast_shapes(*(at.shape for at in located)))
    first = np.zeros((1,) * located[0].ndim, np.int64)
    found: dict[tuple[Any, ...], tuple[Node, Located]] = {}

    def visit(node: Node, at: Located) -> Node:
        at = [part if length > 1 else first for part, length in zip(at, node.shape, strict=False)]
        if (key := (node, *map(id, at))) not in found:
            found[key] = (inside(node, at) if node.size > count else gather(node, at)), at
        return found[key][0]

    def inside(node: Node, at: Located) -> Node:
        if node.op in ELEMENTWISE:
            return graph.apply(node.op, *(visit(arg, at) for arg in node.args))
        match node.op:
            case "broadcast":
                return visit(node.args[0], at)
            case "transpose":
                return visit(node.args[0], [at[axis] for axis in np.argsort(node.data)])
            case "take":
                axis, positions = node.data
                return visit(node.args[0], [*at[:axis], positions[at[axis]], *at[axis + 1 :]])
            case "reshape":
                flat = np.ravel_multi_index(tuple(at), node.shape)
                # NumPy 2.4 unravels a long column wrongly, so it is given a vector.
                parts = np.unravel_index(flat.ravel(), node.args[0].shape)
                return visit(node.args[0], [part.reshape(flat.shape) for part in parts])
            case "scatter" if node.ndim == 1 and (np.diff(listed := node.data[1]) > 0).all():
                nearest = np.minimum(np.searchsorted(listed, at[0]), len(listed) - 1)
                return graph.where(listed[nearest] == at[0], gather(node.args[0], [nearest]), 0)
        return gather(node, at)

    return visit(array, located)


def sparse_pattern(node: Node, patterns: Patterns) -> NDArray[np.bool_] | None:
    """Where a large and mostly empty array can be other than 0, in a shape that broadcasts."""
    pattern = _pattern(node, patterns) if node.size >= SPARSE_FROM else None
    if pattern is None or pattern.size < SPARSE_FROM or _share(pattern) > _SPARSE_SHARE:
        return None
    return pattern


def pattern_of(node: Node, patterns: Patterns) -> NDArray[np.bool_] | None:
    """Where a large array can be other than 0, if that is known."""
    pattern = _pattern(node, patterns) if node.size >= SPARSE_FROM and node.ndim > 1 else None
    return None if pattern is None else np.broadcast_to(pattern, node.shape)


def _pattern(array: Node, patterns: Patterns) -> NDArray[np.bool_] | None:
    """None stands for anywhere."""
    opaque = {n for n in ordered([array], patterns) if n in patterns or n.size < SPARSE_FROM}
    found: dict[Node, Any] = {}
    for node in ordered([array], opaque):
        found[node] = None
        if node in patterns:
            found[node] = patterns[node]
        elif node.op == "const" and (node not in opaque or graph.is_zero(node)):
            found[node] = node.data != 0
        elif node in opaque:
            continue
        elif node.op == "scatter" and node.ndim == 1:
            found[node] = np.zeros(node.shape, bool)
            found[node][node.data[1]] = True
        elif any(found[arg] is not None for arg in node.args):
            found[node] = _passed_on(node, [found[arg] for arg in node.args])
    return found[array]


def _passed_on(node: Node, parts: list[Any]) -> Any:
    numbers = [graph.number(arg) for arg in node.args]
    match node.op:
        case "mul":
            return _both(*parts)
        case op if op in _KEEP_ZERO or (op == "pow" and (numbers[1] or 0) > 0):
            return parts[0]
        case "add" | "sub" | "max" | "min" | "lt" | "ne" if all(p is not None for p in parts):
            return parts[0] | parts[1]
        case op if op in ("lt", "le", "eq", "min") and numbers.count(None) == 1:
            at_zero = ELEMENTWISE[op](*(np.array(number or 0.0) for number in numbers))
            return None if at_zero else parts[numbers.index(None)]
        case "where" if parts[2] is not None and (then := _both(*parts[:2])) is not None:
            return then | parts[2]
        case "reshape" | "transpose" | "take" if parts[0].ndim:
            return kernel(node)(np.broadcast_to(parts[0], node.args[0].shape)[..., None])[..., 0]
    return None


def _both(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    return a & b if a.shape == b.shape else min(a, b, key=_share)


def _share(pattern: NDArray[np.bool_]) -> float:
    return float(np.count_nonzero(pattern) / pattern.size)
