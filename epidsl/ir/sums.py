"""Large sums, arranged so that they cost what their terms do: as matrix products, or as sparse sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from epidsl.ir import graph
from epidsl.ir.entries import Patterns, elements_at, sparse_pattern
from epidsl.ir.node import Node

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
    found: list[tuple[float, Node]] = []
    pending = [(1.0, terms)]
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
    if (pattern := sparse_pattern(terms, patterns)) is None:
        return None
    listed = [axis for axis, length in enumerate(pattern.shape) if length > 1]
    if len(listed) < 2 or axes.isdisjoint(listed):
        return None
    if not pattern.any():
        return graph.const(0.0)
    kept = [axis for axis in listed if axis not in axes]
    edge = (kept or listed)[0]
    ends, located = np.nonzero(pattern), list(np.indices(terms.shape, sparse=True))
    for axis in listed:
        located[axis] = ends[axis].reshape([-1 if a == edge else 1 for a in range(terms.ndim)])
    shape = np.broadcast_shapes(*(at.shape for at in located))
    edges = graph.broadcast(elements_at(terms, located), shape)
    edges = summed(edges, axes if not kept else axes.difference(listed), patterns)
    if not kept:
        return edges
    lengths = [terms.shape[axis] for axis in kept]
    rows = np.ravel_multi_index([ends[axis] for axis in kept], lengths)
    sums = graph.scatter(edges, rows, math.prod(lengths), edge)
    order = [*range(edge), *kept, *(a for a in range(edge, terms.ndim) if a not in kept)]
    sums = graph.reshape(sums, tuple(1 if a in axes else terms.shape[a] for a in order))
    return graph.transpose(sums, np.argsort(order).tolist())


def extreme(op: str, terms: Node, counted: Node, axes: Iterable[int], patterns: Patterns) -> Node:
    """The `min` or `max` along `axes`, over just the listed neighbours if `counted` is sparse."""
    axes = tuple(axes)
    pattern = sparse_pattern(counted, patterns)
    listed = [] if pattern is None else [a for a, n in enumerate(pattern.shape) if n > 1]
    if pattern is not None and len(listed) == 2 and listed[0] not in axes and listed[1] in axes:
        pairs = pattern.reshape(terms.shape[listed[0]], -1)
        # Short rows are filled up with pairs that are not counted.
        neighbours = np.argsort(~pairs, axis=1, kind="stable")[:, : max(pairs.sum(1).max(), 1)]
        located = list(np.indices(terms.shape, sparse=True))
        located[listed[1]] = neighbours.reshape(
            [neighbours.shape[listed.index(a)] if a in listed else 1 for a in range(terms.ndim)]
        )
        shape = np.broadcast_shapes(*(at.shape for at in located))
        terms = graph.broadcast(elements_at(terms, located), shape)
    return (graph.largest if op == "max" else graph.smallest)(terms, axes)
