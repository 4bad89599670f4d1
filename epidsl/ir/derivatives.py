"""Exact derivatives of a graph, as graphs.

A slope that is not finite counts as 0, so that `0 / 0`, `I^0.9` at 0 and a branch that is not taken
never spoil a derivative by something else. With `strict`, such slopes are kept.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from epidsl.ir import graph
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, Operand, dependents, ordered
from epidsl.ir.operations import COMPARISONS, ELEMENTWISE, RANDOM
from epidsl.ir.vectorize import vectorize

_FLAT = COMPARISONS | RANDOM | {"floor", "search"}
_SINGULAR = frozenset({"div", "pow", "log", "log1p", "sqrt", "lgamma", "digamma"})


def jvp(
    outputs: Iterable[Node], tangents: Mapping[Node, Operand], strict: bool = False
) -> list[Node]:
    """How the outputs change when each node of `tangents` changes by its value."""
    outputs = list(outputs)
    change = {node: graph.broadcast(tangent, node.shape) for node, tangent in tangents.items()}
    for node in ordered(outputs, tangents):
        if node not in change and node.op not in _FLAT and any(a in change for a in node.args):
            changes = [change[a] if a in change else graph.zeros(a.shape) for a in node.args]
            if not graph.is_zero(pushed := _push(node, changes, strict)):
                change[node] = pushed
    return [change[node] if node in change else graph.zeros(node.shape) for node in outputs]


def vjp(weighted: Iterable[tuple[Node, Operand]], inputs: Sequence[Node]) -> list[Node]:
    """The gradient, by each input, of the sum of the outputs times their weights."""
    weights: dict[Node, Node] = {}

    def add(node: Node, weight: Node) -> None:
        weights[node] = weights[node] + weight if node in weights else weight

    for output, weight in weighted:
        add(output, graph.broadcast(weight, output.shape))
    outputs, leaves = list(weights), frozenset(inputs)
    active = dependents(outputs, inputs)
    in_branch: set[Node] = set()
    for node in reversed(ordered(outputs, leaves)):
        if node in in_branch or node.op in ("where", "min", "max", "finite", "amax"):
            in_branch.update(node.args)
        if node not in weights or node in leaves or node.op in _FLAT:
            continue
        for position, arg in enumerate(node.args):
            if arg in active and not graph.is_zero(weights[node]):
                add(arg, _pull(node, position, weights[node], node in in_branch))
    return [weights[node] if node in weights else graph.zeros(node.shape) for node in inputs]


def gradient(output: Node, by: Node) -> Node:
    """The derivative of a scalar, in reverse mode."""
    return vjp([(output, 1.0)], [by])[0]


def jacobian(output: Node, by: Node, strict: bool = False) -> Node:
    """The dense derivative, of shape `output.shape + by.shape`, in forward mode."""
    direction = graph.placeholder("direction", by.shape)
    directions = graph.const(np.eye(by.size).reshape(by.size, *by.shape))
    (columns,) = vectorize(jvp([output], {by: direction}, strict), {direction: directions})
    by_column = graph.reshape(columns, (by.size, output.size))
    return graph.reshape(graph.transpose(by_column), output.shape + by.shape)


def _push(node: Node, changes: list[Node], strict: bool) -> Node:
    args = node.args
    match node.op:
        case "add" | "sub" | "neg":
            return graph.rebuild(node, changes)
        case "where" | "min" | "max" | "finite":
            condition, then, otherwise = _branches(node)
            alternative = 0.0 if otherwise is None else changes[otherwise]
            return graph.broadcast(where(condition, changes[then], alternative), node.shape)
        case op if op in ELEMENTWISE:
            terms = (
                change * _slope(node, position, op in _SINGULAR and not strict)
                for position, change in enumerate(changes)
                if not graph.is_zero(change)
            )
            return graph.add_all(terms, node.shape)
        case "amax":
            return graph.total(changes[0] * _share_of_largest(node), node.data)
        case "matmul":
            return graph.matmul(changes[0], args[1]) + graph.matmul(args[0], changes[1])
        case "solve":
            return graph.solve(args[0], changes[1] - graph.matmul(changes[0], node))
        case "pick":
            return graph.pick(changes[0], args[1])
    return graph.rebuild(node, changes)


def _pull(node: Node, position: int, weight: Node, in_branch: bool) -> Node:
    args, data = node.args, node.data
    shape = args[position].shape
    match node.op:
        case "where" | "min" | "max" | "finite":
            condition, then, otherwise = _branches(node)
            shares = (weight if side == position else 0.0 for side in (then, otherwise))
            return _summed_to(graph.broadcast(where(condition, *shares), node.shape), shape)
        case op if op in ELEMENTWISE:
            return _summed_to(weight * _slope(node, position, in_branch or op in _SINGULAR), shape)
        case "reshape":
            return graph.reshape(weight, shape)
        case "broadcast":
            return _summed_to(weight, shape)
        case "transpose":
            return graph.transpose(weight, np.argsort(data).tolist())
        case "item":
            after = args[0].size - data - 1
            return graph.reshape(
                graph.concat([graph.zeros((data,)), weight, graph.zeros((after,))]), shape
            )
        case "concat":
            return graph.part_of(weight, data[position], shape)
        case "take":
            return graph.scatter(weight, data[1], shape[data[0]], data[0])
        case "scatter":
            return graph.take(weight, data[1], data[0])
        case "sum":
            return graph.broadcast(_with_axes(weight, node), shape)
        case "amax":
            return _with_axes(weight, node) * _share_of_largest(node)
        case "cumsum":
            backward, last = np.arange(shape[-1])[::-1], len(shape) - 1
            return graph.take(graph.cumsum(graph.take(weight, backward, last)), backward, last)
        case "matmul":
            other = _flipped(args[1 - position])
            return graph.matmul(other, weight) if position else graph.matmul(weight, other)
        case "solve":
            back = graph.solve(_flipped(args[0]), weight)
            return back if position else -graph.matmul(back, _flipped(node))
        case "pick" if not position:
            chosen = graph.minimum(graph.maximum(graph.flatten(args[1]), 0), shape[0] - 1)
            return graph.flatten(weight) @ apply("eq", chosen[:, None], np.arange(shape[0]))
    return graph.zeros(shape)


def _branches(node: Node) -> tuple[Node, int, int | None]:
    """A choice as its condition and the positions of the arguments that it chooses between.

    A tie goes to the argument that is not a constant: `max(0, I)` follows `I` at 0.
    """
    first, last = node.args[0], node.args[-1]
    match node.op:
        case "where":
            return first, 1, 2
        case "finite":
            return apply("eq", node, first), 0, None
    if first.op == "const":
        return apply("eq", node, last), 1, 0
    return apply("eq", node, first), 0, 1


def _slope(node: Node, position: int, guarded: bool) -> Node:
    slope = graph.const(_partial(node, position))
    return apply("finite", slope) if guarded else slope


def _partial(node: Node, position: int) -> Operand:
    x, y = node.args[0], node.args[-1]
    match node.op, position:
        case ("add", _) | ("sub", 0):
            return 1.0
        case ("sub" | "neg", _):
            return -1.0
        case "mul", _:
            return node.args[1 - position]
        case "div", _:
            return -node / y if position else 1 / y
        case "pow", _:
            return node * apply("log", x) if position else y * x ** (y - 1)
        case "exp", _:
            return node
        case "expm1", _:
            return apply("exp", x)
        case "log", _:
            return 1 / x
        case "log1p", _:
            return 1 / (1 + x)
        case "sqrt", _:
            return 0.5 / node
        case "abs", _:
            return where(x < 0, -1.0, 1.0)
        case "sin", _:
            return apply("cos", x)
        case "cos", _:
            return -apply("sin", x)
        case "tan", _:
            return 1 + node * node
        case "tanh", _:
            return 1 - node * node
        case "logistic", _:
            return node * apply("logistic", -x)
        case "lgamma", _:
            return apply("digamma", x)
        case "digamma", _:
            return apply("trigamma", x)
    raise NotImplementedError(f"the derivative of {node.op}")


def _summed_to(weight: Node, shape: tuple[int, ...]) -> Node:
    if not shape:
        return graph.total(weight)
    spread = [axis for axis, length in enumerate(shape) if length != weight.shape[axis]]
    return graph.reshape(graph.total(weight, spread), shape)


def _with_axes(reduced: Node, node: Node) -> Node:
    full = node.args[0].shape
    return graph.reshape(reduced, tuple(1 if a in node.data else n for a, n in enumerate(full)))


def _share_of_largest(node: Node) -> Node:
    is_largest = apply("eq", node.args[0], _with_axes(node, node))
    return is_largest / _with_axes(graph.total(is_largest, node.data), node)


def _flipped(matrices: Node) -> Node:
    return graph.transpose(matrices, (0, 2, 1))
