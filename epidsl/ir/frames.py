"""Reading and writing arrays through subscripts, for all values of a statement's variables at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.expressions import Bound, Expr
from epidsl.ir.node import Node, Shape
from epidsl.ir.subscripts import Positions, clipped, static_value


@dataclass(frozen=True, eq=False)
class Frame:
    """One axis for each variable in scope. A node in a frame is a scalar or has all its axes."""

    over: tuple[Bound, ...] = ()
    positions: Positions = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return tuple(self.positions[variable.name].size for variable in self.over)

    def within(self, over: Sequence[Bound]) -> Frame:
        """This frame with more variables, on new last axes."""
        added = (1,) * len(over)
        positions = {name: at.reshape(at.shape + added) for name, at in self.positions.items()}
        axes = np.indices([len(variable.index) for variable in over], sparse=True)
        for variable, axis in zip(over, axes, strict=True):
            positions[variable.name] = axis.reshape((1,) * len(self.over) + axis.shape)
        return Frame((*self.over, *over), positions)

    def trimmed(self, present: NDArray[np.bool_]) -> Frame:
        """Without the positions at which nothing is present."""
        positions = dict(self.positions)
        for axis, variable in enumerate(self.over if present.ndim and present.any() else ()):
            used = present.any(axis=tuple(a for a in range(present.ndim) if a != axis))
            if not used.all():
                positions[variable.name] = np.compress(used, positions[variable.name], axis)
        return Frame(self.over, positions)

    def locate(self, subscripts: Sequence[Expr], shape: Shape) -> list[NDArray[np.int64]]:
        """The position that each subscript stands for, moved inside the array where it is not."""
        located = []
        for subscript, length in zip(subscripts, shape, strict=True):
            position = static_value(subscript, self.positions)
            assert position is not None, "the language admits only static subscripts"
            located.append(clipped(position, length))
        return located

    def flat_positions(self, subscripts: Sequence[Expr], shape: Shape) -> NDArray[np.int64]:
        """For each element of the frame, the element of the flattened array that is meant."""
        flat = np.ravel_multi_index(self.locate(subscripts, shape), shape) if shape else 0
        return np.broadcast_to(flat, self.shape)

    def read(self, array: Node, subscripts: Sequence[Expr]) -> Node:
        return gather(array, self.locate(subscripts, array.shape))

    def labels(self, element: int) -> str:
        """One element of the flattened frame, as in `a = "adult", k = 2`."""
        parts = []
        for variable, at in zip(self.over, np.unravel_index(element, self.shape), strict=True):
            label = variable.index.labels[int(self.positions[variable.name].flat[at])]
            parts.append(f"{variable.name} = {quoted(label)}")
        return ", ".join(parts)


def quoted(label: object) -> str:
    return f'"{label}"' if isinstance(label, str) else str(label)


def gather(array: Node, located: Sequence[NDArray[np.int64]]) -> Node:
    """`array[*located]`, one dimension at a time where it can be, so that index arrays stay short."""
    if not located:
        return array
    shape = np.broadcast_shapes(*(at.shape for at in located))
    axes = [axis for at in located for axis, length in enumerate(at.shape) if length > 1]
    if len(set(axes)) < len(axes):
        flat = np.ravel_multi_index(tuple(located), array.shape)
        return graph.reshape(graph.take(graph.flatten(array), flat.ravel()), shape)
    for dimension, at in enumerate(located):
        array = graph.take(array, at.ravel(), dimension)
    spread = graph.reshape(array, tuple(shape[axis] for axis in axes))
    return graph.reshape(graph.transpose(spread, np.argsort(axes).tolist()), shape if axes else ())
