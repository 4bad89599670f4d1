"""Large sums, arranged so that they cost what their terms do: as matrix products, or as sparse sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.frames import gather
from epidsl.ir.interpreter import kernel
from epidsl.ir.node import Node, ordered
from epidsl.ir.operations import ELEMENTWISE

Patterns: TypeAlias = Mapping[Node, NDArray[np.bool_]]
"""For some nodes, where they can be other than 0."""

SPARSE_FROM = 4096
"""A smaller table is quicker dense, however empty."""

_SPARSE_SHARE = 0.06
_PLAIN_BELOW = 200


def summed(terms: Node, axes: Iterable[int], patterns: Patterns) -> Node:
    """The sum along `axes`, which stay with length 1."""
    long = frozenset(axes) & _axes(terms)
    kept = tuple(1 if axis in long else length for axis, length in enumerate(terms.shape))
    if not long or terms.size < _PLAIN_BELOW:
        return graph.reshape(graph.total(terms, long), kept)
    if terms.op == "broadcast":
        repeats = math.prod(terms.shape[axis] for axis in long - _axes(terms.args[0]))
        return graph.broadcast(repeats * summed(terms.args[0], long, patterns), kept)
    if (sparse := _sparse_sum(terms, long, patterns)) is not None:
        return graph.broadcast(sparse, kept)
    parts = _addends(terms)
    if len(parts) > 1 and all(part.op in ("mul", "div") for _, part in parts):
        spread = [(sign, graph.broadcast(part, terms.shape)) for sign, part in parts]
        return graph.add_all((sign * summed(part, long, patterns) for sign, part in spread), kept)
    return graph.broadcast(_contracted(terms, long), kept)


def _axes(node: Node) -> frozenset[int]:
    return frozenset(axis for axis, length in enumerate(node.shape) if length > 1)


def _addends(terms: Node) -> list[tuple[float, Node]]:
    found, pending = [], [(1.0, terms)]
    while pending:
        sign, node = pending.pop()
        if node.op in ("add", "sub") and len(found) + len(pending) < 16:
            pending += [(sign, node.args[0]), (sign if node.op == "add" else -sign, node.args[1])]
        else:
            found.append((sign, node))
    return found


def _factors(product: Node) -> tuple[list[Node], list[Node]]:
    """Those above and below the line. A product that spans no more than its parts stays whole."""
    above, below, pending = [], [], [product]
    while pending:
        node = pending.pop()
        narrower = any(arg.size < node.size for arg in node.args) or node.size == product.size
        if node.op == "mul" and narrower and node.args[0] is not node.args[1]:
            pending += node.args
        elif node.op == "div" and narrower:
            pending.append(node.args[0])
            below.append(node.args[1])
        elif node.op == "neg":
            pending.append(node.args[0])
            above.append(graph.const(-1.0))
        elif node.op == "where" and node.args[0].op == "const" and graph.is_zero(node.args[2]):
            mask, inner = node.args[:2]
            # Only a mask that every risky part is under may become a factor.
            if inner.op == "mul" and any(_axes(mask) <= _axes(arg) for arg in inner.args):
                pending += [
                    graph.where(mask, arg, 0) if _axes(mask) <= _axes(arg) else arg
                    for arg in inner.args
                ]
            elif not _axes(mask) <= _axes(inner):
                above.append(mask)
                pending.append(inner)
            else:
                above.append(node)
        else:
            above.append(node)
    return above, below


def _contracted(product: Node, axes: frozenset[int]) -> Node:
    above, below = _factors(product)
    groups: dict[frozenset[int], Node] = {}
    for factor in above:
        groups[_axes(factor)] = groups.get(_axes(factor), graph.const(1.0)) * factor
    after = []
    for divisor in below:
        # Dividing last, and never by a reciprocal, keeps 0 / 0 harmless.
        hosts = [key for key in groups if _axes(divisor) <= key]
        if not _axes(divisor) & axes:
            after.append(divisor)
        elif hosts:
            groups[min(hosts, key=len)] /= divisor
        else:
            groups = {_axes(product): product}
            after = []
            break
    inside = [node for key, node in groups.items() if key & axes]
    while len(inside) > 1:
        i, j = min(
            itertools.combinations(range(len(inside)), 2),
            key=lambda pair: math.prod(np.broadcast_shapes(*(inside[k].shape for k in pair))),
        )
        b, a = inside.pop(j), inside.pop(i)
        inside.append(_pair(a, b, axes.difference(*map(_axes, inside))))
    result = _pair(inside[0], graph.const(1.0), axes)
    for key, node in groups.items():
        result = result if key & axes else result * node
    for divisor in after:
        result = result / divisor
    return result


def _pair(a: Node, b: Node, axes: frozenset[int]) -> Node:
    """The sum of `a * b` along `axes`, which stay with length 1."""
    full = np.broadcast_shapes(a.shape, b.shape)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(full))
    in_a, in_b = _axes(a), _axes(b)
    inner, shared = sorted(in_a & in_b & axes), sorted(in_a & in_b - axes)
    rows, columns = sorted(in_a - in_b), sorted(in_b - in_a)
    if not inner or not rows + columns:
        return graph.reshape(graph.total(a * b, axes), kept)
    if lone := axes.intersection(rows + columns):
        a, b = (_pair(x, graph.const(1.0), lone) for x in (a, b))
        return _pair(a, b, axes - lone)

    def stacked(node: Node, *groups: list[int]) -> Node:
        order = [axis for group in groups for axis in group]
        moved = graph.transpose(node, order + [x for x in range(node.ndim) if x not in order])
        return graph.reshape(moved, tuple(math.prod(full[x] for x in group) for group in groups))

    product = graph.matmul(stacked(a, shared, rows, inner), stacked(b, shared, inner, columns))
    order = shared + rows + columns
    spread = graph.reshape(product, tuple(full[axis] for axis in order))
    return graph.reshape(graph.transpose(spread, np.argsort(order).tolist()), kept)


def _sparse_sum(terms: Node, axes: frozenset[int], patterns: Patterns) -> Node | None:
    """The sum over just the pairs that a mostly empty table lists."""
    pattern = _pattern(terms, patterns) if terms.size >= SPARSE_FROM else None
    if pattern is None or pattern.size < SPARSE_FROM or pattern.mean() > _SPARSE_SHARE:
        return None
    pair = [axis for axis, length in enumerate(pattern.shape) if length > 1]
    if len(pair) != 2 or len(axes.intersection(pair)) != 1:
        return None
    if not pattern.any():
        return graph.const(0.0)
    row, column = sorted(pair, key=lambda axis: axis in axes)
    rows, columns = np.nonzero(np.moveaxis(pattern, row, 0).reshape(terms.shape[row], -1))
    edges = _on_edges(terms, {row: rows, column: columns}, row)
    edges = summed(edges, axes - {column}, patterns)
    wide = tuple(len(rows) if axis == row else n for axis, n in enumerate(edges.shape))
    return graph.scatter(graph.broadcast(edges, wide), rows, terms.shape[row], row)


def _on_edges(terms: Node, ends: Mapping[int, NDArray[np.int64]], edge_axis: int) -> Node:
    """`terms` at the listed pairs, along `edge_axis`, without ever forming the whole of it."""
    leaves = {n for n in ordered([terms]) if n.op not in ELEMENTWISE or not _axes(n) >= set(ends)}
    new: dict[Node, Node] = {}
    for node in ordered([terms], leaves):
        if node not in leaves:
            new[node] = graph.apply(node.op, *(new[arg] for arg in node.args))
            continue
        located = list(np.indices(node.shape, sparse=True))
        for axis in _axes(node).intersection(ends):
            along = [-1 if a == edge_axis else 1 for a in range(node.ndim)]
            located[axis] = ends[axis].reshape(along)
        new[node] = gather(node, located)
    return new[terms]


def _pattern(terms: Node, patterns: Patterns) -> NDArray[np.bool_] | None:
    """Where `terms` can be other than 0, in a shape that broadcasts; None for anywhere."""
    found: dict[Node, Any] = {}
    for node in ordered([terms], patterns):
        parts = [found[arg] for arg in node.args] if node not in patterns else []
        known = [part for part in parts if part is not None]
        found[node] = None
        if node in patterns:
            found[node] = patterns[node]
        elif node.op == "const" and (node.size >= SPARSE_FROM or graph.is_zero(node)):
            found[node] = node.data != 0
        elif known:
            found[node] = _passed_on(node, parts, known)
    return found[terms]


def _passed_on(node: Node, parts: list[Any], known: list[Any]) -> Any:
    match node.op:
        case "mul":
            same = len(known) == 2 and known[0].shape == known[1].shape
            return known[0] & known[1] if same else min(known, key=np.mean)
        case "div" | "neg" | "abs" | "sqrt" | "expm1" | "log1p" | "tanh" | "broadcast":
            return parts[0]
        case "add" | "sub" | "max" | "min" | "lt" | "ne" if len(known) == 2:
            return known[0] | known[1]
        case "where" if parts[2] is not None and len(known) > 1:
            return (parts[1] if parts[0] is None else parts[0]) | parts[2]
        case "reshape" | "transpose" | "take" if known[0].shape == node.args[0].shape:
            return kernel(node)(known[0][..., None])[..., 0]
    return None


def pattern_of(node: Node, patterns: Patterns) -> NDArray[np.bool_] | None:
    """Where a large array can be other than 0, if that is known."""
    pattern = _pattern(node, patterns) if node.size >= SPARSE_FROM and node.ndim > 1 else None
    return None if pattern is None else np.broadcast_to(pattern, node.shape)
