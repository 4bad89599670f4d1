"""The nodes of an array graph, and walks over them. `graph` builds them.

Besides the operations in `operations.ELEMENTWISE`, whose arguments are scalars or have the result's
rank and broadcast as in NumPy, a node is one of these:

| `op` | `args` | `data` | Value |
| --- | --- | --- | --- |
| `input` | | a name, for debugging | given at each call |
| `const` | | an array | that array |
| `reshape`, `broadcast` | x | | x in the node's shape; x is a scalar or of equal rank to broadcast |
| `transpose` | x | axes | as in NumPy |
| `item` | x | position | one element of the flattened x |
| `concat` | parts | their offsets | the parts, each flattened, in one vector |
| `take` | x | axis, positions | `numpy.take` |
| `scatter` | x | axis, positions | zeros, with the slices of x added at the positions |
| `sum`, `amax` | x | axes | the sum or maximum, without those axes |
| `cumsum` | x | | running sums along the last axis |
| `matmul` | (g, m, k), (g, k, n) | | (g, m, n) |
| `solve` | (g, n, n), (g, n, k) | | (g, n, k), with pivoting; not finite if singular |
| `search` | rising vector, x | | for each element of x, how many entries are at most it |
| `pick` | vector, i | | for each element of i, that entry; i is clipped to the vector |

No argument of a node is empty, though an output may be an empty constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Shape: TypeAlias = tuple[int, ...]
Operand: TypeAlias = "Node | float | NDArray[Any]"


def _operator(op: str, swapped: bool = False) -> Callable[[Node, Operand], Node]:
    def method(self: Node, other: Operand) -> Node:
        return _graph.apply(op, other, self) if swapped else _graph.apply(op, self, other)

    return method


class Node:
    """One array value. Equal computations are one object, so nodes compare by identity."""

    __slots__ = ("__weakref__", "args", "data", "op", "shape")
    __array_ufunc__ = None  # makes `array * node` come here

    def __init__(self, op: str, args: tuple[Node, ...], shape: Shape, data: Any = None) -> None:
        self.op = op
        self.args = args
        self.shape = shape
        self.data = data

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", swapped=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)

    def __neg__(self) -> Node:
        return _graph.apply("neg", self)

    def __matmul__(self, other: Operand) -> Node:
        return _graph.dot(self, other)

    def __rmatmul__(self, other: Operand) -> Node:
        return _graph.dot(other, self)

    def __getitem__(self, key: Any) -> Node:
        """Numbers, slices, None, and lists of positions, each of which acts on its own axis."""
        result, axis = self, 0
        for part in key if isinstance(key, tuple) else (key,):
            shape = result.shape
            if part is None:
                result = _graph.reshape(result, (*shape[:axis], 1, *shape[axis:]))
            elif isinstance(part, int | np.integer):
                result = _graph.take(result, [range(shape[axis])[part]], axis)
                result = _graph.reshape(result, shape[:axis] + shape[axis + 1 :])
                continue
            elif isinstance(part, slice):
                result = _graph.take(result, np.arange(*part.indices(shape[axis])), axis)
            else:
                result = _graph.take(result, np.arange(shape[axis])[part], axis)
            axis += 1
        return result

    def __iter__(self) -> Iterator[Node]:
        return (self[position] for position in range(self.shape[0]))

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value until it is evaluated; use graph.where")

    def __repr__(self) -> str:
        detail = (
            f" {self.data}" if self.op == "input" or self.op == "const" and not self.ndim else ""
        )
        return f"<{self.op}{detail} {list(self.shape)}>"


def ordered(outputs: Iterable[Node], leaves: Collection[Node] = ()) -> list[Node]:
    """All that the outputs need, each after its arguments. The walk does not go below `leaves`."""
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(node, False) for node in reversed(list(outputs))]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if node not in leaves:
                pending.extend((arg, False) for arg in reversed(node.args) if arg not in seen)
    return order


def inputs_of(outputs: Iterable[Node]) -> list[Node]:
    return [node for node in ordered(outputs) if node.op == "input"]


def dependents(outputs: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and the nodes below the outputs that read them."""
    found = set(sources)
    for node in ordered(outputs, frozenset(found)):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def reads(output: Node, *sources: Node) -> bool:
    return output in dependents([output], sources)


def invariants(outputs: Iterable[Node], varying: Iterable[Node]) -> list[Node]:
    """The last nodes that do not read `varying`: what a loop computes once, before it starts."""
    outputs = list(outputs)
    inner = dependents(outputs, varying)
    used = [arg for node in ordered(outputs) if node in inner for arg in node.args] + outputs
    return [node for node in dict.fromkeys(used) if node not in inner and node.op != "const"]


if TYPE_CHECKING:
    from epidsl.ir import graph as _graph
else:
    import importlib

    class _Builders:
        """`graph` imports this module, so the operators find it on first use."""

        def __getattr__(self, name: str) -> Any:
            builder = getattr(importlib.import_module("epidsl.ir.graph"), name)
            setattr(self, name, builder)
            return builder

    _graph = _Builders()
