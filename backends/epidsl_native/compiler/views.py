"""Where the elements of an array are. Reshaping, transposing and slicing move no data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.node import Node, Shape
from epidsl_native.compiler.storage import Buffer

Line: TypeAlias = NDArray[np.int64]
VIEWS = frozenset({"reshape", "broadcast", "transpose", "take"})


@dataclass(frozen=True, eq=False)
class View:
    """Element `(i, j)` is at `offset + lines[0][i] + lines[1][j]` in the base.

    A base that is a node is one scalar, which every element repeats.
    """

    base: Buffer | Node
    offset: int
    lines: tuple[Line, ...]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.lines))

    @property
    def first(self) -> int:
        return self.offset + sum(int(line[0]) for line in self.lines)

    @property
    def is_dense(self) -> bool:
        """Whether the elements lie in order, with no gaps."""
        return isinstance(self.base, Buffer) and all(
            len(line) == 1 or stride_of(line) == math.prod(self.shape[axis + 1 :])
            for axis, line in enumerate(self.lines)
        )

    def position(self, flat: int) -> int:
        position = self.offset
        for line in reversed(self.lines):
            flat, index = divmod(flat, len(line))
            position += int(line[index])
        return position

    def spread(self, shape: Shape) -> View:
        lines = self.lines or (np.zeros(1, np.int64),) * len(shape)
        return replace(self, lines=tuple(map(np.broadcast_to, lines, shape)))

    def transposed(self, axes: Sequence[int]) -> View:
        return replace(self, lines=tuple(self.lines[axis] for axis in axes))

    def taken(self, axis: int, positions: Line) -> View:
        lines = self.lines
        return replace(self, lines=(*lines[:axis], lines[axis][positions], *lines[axis + 1 :]))

    def reshaped(self, shape: Shape) -> View | None:
        """None if that needs a copy."""
        if isinstance(self.base, Node):
            return View(self.base, 0, ()).spread(shape)
        if self.is_dense:
            return dense(self.base, self.first, shape)
        long = [line - line[0] for line in self.lines if len(line) > 1]
        if [len(line) for line in long] != [length for length in shape if length > 1]:
            return None
        lines = tuple(long.pop(0) if length > 1 else np.zeros(1, np.int64) for length in shape)
        return View(self.base, self.first, lines)


def dense(base: Buffer, offset: int, shape: Shape) -> View:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    lines = (np.arange(0, n * stride, stride) for n, stride in zip(shape, strides, strict=True))
    return View(base, offset, tuple(lines))


def viewed(node: Node, source: View) -> View | None:
    """The result of one of `VIEWS`, or None if its argument must be made dense first."""
    match node.op:
        case "broadcast":
            return source.spread(node.shape)
        case "transpose":
            return source.transposed(node.data)
        case "take":
            return source.taken(*node.data)
    return source.reshaped(node.shape)


def stride_of(line: Line) -> int | None:
    """The step between positions, if they are evenly spaced."""
    if len(line) == 1:
        return 0
    steps = line[1:] - line[:-1]
    return int(steps[0]) if (steps == steps[0]).all() else None
