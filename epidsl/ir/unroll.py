"""A small graph as one scalar node for each element, for code without arrays and for formulas."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.node import Node, ordered
from epidsl.ir.operations import ELEMENTWISE

Scalars: TypeAlias = NDArray[Any]


def unroll(outputs: Iterable[Node], leaves: Collection[Node] = ()) -> list[Scalars]:
    """Each output as an array of scalar nodes.

    Arrays remain only below an `item` of an input, a leaf or a `solve`, and as the vector of a
    `search` or `pick`. Such a vector is a constant, an input, a leaf or a `concat` of scalars.
    """
    outputs = list(outputs)
    scalars: dict[Node, Scalars] = {}
    order = ordered(outputs, leaves)
    # A table that is only looked up in is never taken apart.
    by_element = {*outputs, *(a for n in order for a in n.args[n.op in ("search", "pick") :])}
    for node in order:
        if node in leaves or not node.args:
            scalars[node] = _items(node if node in by_element else graph.const(0.0))
        else:
            result = _unrolled(node, [scalars[arg] for arg in node.args], leaves)
            scalars[node] = _array([result], ()) if isinstance(result, Node) else result
    return [scalars[node] for node in outputs]


def unrolled(outputs: Iterable[Node], leaves: Collection[Node] = ()) -> list[Node]:
    """The same values, computed element by element, which skips every structural zero."""
    return [_joined(scalars) for scalars in unroll(outputs, leaves)]


def operation_count(outputs: Iterable[Node], leaves: Collection[Node] = ()) -> int:
    """About how many scalar operations the outputs cost."""
    return sum(
        node.size * (node.args[0].shape[2] if node.op in ("matmul", "solve") else 1)
        + (node.args[0].size if node.op in ("sum", "amax", "scatter") else 0)
        for node in ordered(outputs, leaves)
        if node not in leaves
        and (node.op in ELEMENTWISE or node.op in ("matmul", "solve", "sum", "amax", "scatter"))
    )


def _array(nodes: Sequence[Node], shape: tuple[int, ...]) -> Scalars:
    return np.fromiter(nodes, dtype=object, count=len(nodes)).reshape(shape)


def _items(node: Node) -> Scalars:
    if node.op == "const":
        return _array([graph.const(value) for value in node.data.ravel().tolist()], node.shape)
    return _array([graph.opaque_item(node, position) for position in range(node.size)], node.shape)


def _joined(scalars: Scalars) -> Node:
    return graph.reshape(graph.concat(scalars.flat), scalars.shape)


def _map(function: Any, *arrays: Scalars) -> Scalars:
    elements = np.broadcast(*arrays)
    return _array([function(*parts) for parts in elements], elements.shape)


def _unrolled(node: Node, args: list[Scalars], leaves: Collection[Node]) -> Scalars | Node:
    x, data = args[0], node.data
    match node.op:
        case op if op in ELEMENTWISE:
            if not node.shape:
                return graph.rebuild(node, [arg.item() for arg in args])
            return _map(functools.partial(graph.apply, op), *args)
        case "reshape":
            return x.reshape(node.shape)
        case "broadcast":
            return np.broadcast_to(x, node.shape)
        case "transpose":
            return x.transpose(data)
        case "item":
            return x.flat[data]
        case "concat":
            return np.concatenate([arg.ravel() for arg in args])
        case "take":
            return x.take(data[1], data[0])
        case "scatter":
            result = _array([graph.const(0.0)] * node.size, node.shape)
            np.add.at(np.moveaxis(result, data[0], 0), data[1], np.moveaxis(x, data[0], 0))
            return result
        case "sum" | "amax":
            combine = functools.partial(graph.apply, "add" if node.op == "sum" else "max")
            rows = np.moveaxis(x, data, range(-len(data), 0)).reshape(node.size, -1)
            return _array([functools.reduce(combine, row) for row in rows], node.shape)
        case "cumsum":
            return np.cumsum(x, axis=-1)
        case "matmul":
            return x @ args[1]
        case "solve":
            return _items(graph.solve(_joined(x), _joined(args[1])))
    vector = node.args[0]
    if vector.args and vector not in leaves:
        vector = _joined(x)
    look_up = graph.search if node.op == "search" else graph.pick
    return _map(functools.partial(look_up, vector), args[1])
