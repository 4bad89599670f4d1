"""Running a graph on many values of some inputs at once, as one graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from epidsl.ir import graph
from epidsl.ir.node import Node, ordered
from epidsl.ir.operations import ELEMENTWISE


def vectorize(outputs: Iterable[Node], stacks: Mapping[Node, Node]) -> list[Node]:
    """The outputs with a new first axis, along which each node of `stacks` runs through its stack."""
    outputs = list(outputs)
    count = next(iter(stacks.values())).shape[0]
    stacked = {node: stack for node, stack in stacks.items() if node.size}

    def of(node: Node) -> Node:
        return stacked[node] if node in stacked else graph.broadcast(node, (count, *node.shape))

    for node in ordered(outputs, stacks) if count else ():
        if node not in stacked and any(arg in stacked for arg in node.args):
            varies = [arg in stacked for arg in node.args]
            result = _stacked(node, [of(arg) for arg in node.args], varies, count)
            stacked[node] = graph.reshape(result, (count, *node.shape))
    return [of(node) for node in outputs]


def _stacked(node: Node, args: list[Node], varies: list[bool], count: int) -> Node:
    x, data = args[0], node.data

    def aligned(position: int) -> Node:
        original = node.args[position]
        if not varies[position]:
            return original
        return graph.reshape(args[position], (count, *(original.shape or (1,) * node.ndim)))

    match node.op:
        case op if op in ELEMENTWISE:
            return graph.apply(op, *map(aligned, range(len(args))))
        case "reshape":
            return x
        case "broadcast":
            return graph.broadcast(aligned(0), (count, *node.shape))
        case "transpose":
            return graph.transpose(x, (0, *(axis + 1 for axis in data)))
        case "item":
            return graph.take(_rows(x), [data], 1)
        case "concat":
            joined = graph.concat(graph.transpose(_rows(arg)) for arg in args)
            return graph.transpose(graph.reshape(joined, (node.size, count)))
        case "take":
            return graph.take(x, data[1], data[0] + 1)
        case "scatter":
            return graph.scatter(x, data[1], node.shape[data[0]], data[0] + 1)
        case "sum" | "amax":
            return (graph.total if node.op == "sum" else graph.largest)(x, [a + 1 for a in data])
        case "cumsum":
            return graph.cumsum(x)
        case "matmul" | "solve":
            return _stacked_matrices(node, args, varies, count)
        case "search" if varies[0]:
            return graph.total(x[:, None, :] <= _rows(args[1])[:, :, None], [2])
        case "pick" if varies[0]:
            length = x.shape[1]
            chosen = graph.minimum(graph.maximum(_rows(args[1]), 0), length - 1)
            return graph.pick(graph.flatten(x), chosen + length * np.arange(count)[:, None])
    return (graph.search if node.op == "search" else graph.pick)(node.args[0], args[1])


def _stacked_matrices(node: Node, args: list[Node], varies: list[bool], count: int) -> Node:
    operation = graph.matmul if node.op == "matmul" else graph.solve
    groups, rows, columns = node.shape
    if not varies[0]:
        wide = graph.transpose(args[1], (1, 2, 0, 3))
        result = operation(node.args[0], graph.reshape(wide, (*wide.shape[:2], count * columns)))
        return graph.transpose(graph.reshape(result, (groups, rows, count, columns)), (2, 0, 1, 3))
    return operation(*(graph.reshape(arg, (count * groups, *arg.shape[2:])) for arg in args))


def _rows(stack: Node) -> Node:
    return graph.reshape(stack, (stack.shape[0], stack.size // stack.shape[0]))
