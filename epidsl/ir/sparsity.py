"""Jacobians of large systems, at a cost that follows their non-zero entries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.interpreter import kernel
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.operations import COMPARISONS, ELEMENTWISE
from epidsl.ir.vectorize import vectorize


@dataclass(frozen=True, eq=False)
class SparseJacobian:
    """The entries that can be other than 0, column by column, with the whole diagonal among them."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Node


def sparse_jacobian(rate: Node, state: Node) -> SparseJacobian:
    """Columns that share no row are found in one directional derivative (Curtis, Powell and Reid)."""
    from scipy import sparse

    pattern = (jacobian_pattern(rate, state) + sparse.eye_array(state.size, dtype=bool)).tocsc()
    pattern.sort_indices()
    rows = pattern.indices.astype(np.int64)
    columns = np.repeat(np.arange(state.size), np.diff(pattern.indptr))
    colours = _colours(pattern)
    seeds = colours == np.arange(colours.max() + 1)[:, None]
    direction = graph.placeholder("direction", state.shape)
    (slopes,) = vectorize(jvp([rate], {state: direction}), {direction: graph.const(seeds)})
    values = graph.take(graph.flatten(slopes), colours[columns] * rate.size + rows)
    return SparseJacobian(rows, columns, values)


def jacobian_pattern(output: Node, by: Node) -> Any:
    """Which elements of `by` each element of `output` reads, as a SciPy sparse array of booleans."""
    from scipy import sparse

    patterns = {by: sparse.eye_array(by.size, dtype=bool, format="csr")}
    active = dependents([output], [by])
    for node in ordered([output], patterns):
        if node not in active or node is by or node.op in COMPARISONS or node.op == "floor":
            continue
        for position, arg in enumerate(node.args):
            if arg in patterns:
                read = patterns[arg]
                for targets, sources, size in _links(node, position):
                    link = np.ones(len(targets), bool), (targets, sources)
                    read = sparse.csr_array(link, shape=(size, read.shape[0])) @ read
                patterns[node] = patterns[node] + read if node in patterns else read
    return patterns.get(output, sparse.csr_array((output.size, by.size), dtype=bool))


def _links(node: Node, position: int) -> list[tuple[NDArray[Any], NDArray[Any], int]]:
    """Steps from an argument to the node, each as pairs of elements and the size that it leads to."""
    arg = node.args[position]
    sources, targets = (np.arange(x.size).reshape(x.shape) for x in (arg, node))

    def step(to: NDArray[Any], source: NDArray[Any], size: int = node.size) -> Any:
        return *(x.ravel() for x in np.broadcast_arrays(to, source)), size

    def across(axes: tuple[int, ...]) -> list[Any]:
        """Everything along these axes of the argument reaches everything along them in the node."""
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(arg.shape))
        groups = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        spread = groups if node.ndim == arg.ndim else groups.reshape(node.shape)
        return [step(groups, sources, groups.size), step(targets, spread)]

    match node.op:
        case op if op in ELEMENTWISE or op == "broadcast":
            return [step(targets, sources)]
        case "reshape" | "transpose" | "item" | "take":
            return [step(targets, kernel(node)(sources[..., None])[..., 0])]
        case "concat":
            return [step(sources + node.data[position], sources)]
        case "scatter":
            return [step(targets.take(node.data[1], node.data[0]), sources)]
        case "sum" | "amax":
            return across(node.data)
        case "cumsum":
            return across((arg.ndim - 1,))
        case "matmul":
            return across((2 - position,))
        case "solve":
            return across((1, 2))
    return [step(np.zeros(1, int), sources, 1), step(targets, np.zeros(1, int))]


def _colours(pattern: Any) -> NDArray[np.int64]:
    taken = [0] * pattern.shape[0]  # for each row, its columns' colours as the bits of a number
    colours = np.empty(pattern.shape[1], np.int64)
    for column, rows in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        clashes = 0
        for row in (rows := rows.tolist()):
            clashes |= taken[row]
        free = ~clashes & (clashes + 1)
        for row in rows:
            taken[row] |= free
        colours[column] = free.bit_length() - 1
    return colours
