"""A nest of loops that reads some views, and writes or accumulates into another."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl_native.compiler.elementwise import maximum
from epidsl_native.compiler.storage import Constants
from epidsl_native.compiler.views import Line, stride_of
from epidsl_native.llvm.control import Variable, overlapping, span
from epidsl_native.llvm.values import Int, Real, Reals, lane_max, lane_sum, pack, real, splat

LANES = 8


@dataclass(frozen=True)
class Accumulation:
    identity: float
    combine: Callable[[Real, Real], Real]
    across_lanes: Callable[[Real], Real]


SUM = Accumulation(0.0, lambda a, b: a + b, lane_sum)
MAXIMUM = Accumulation(-math.inf, maximum, lane_max)


@dataclass(frozen=True)
class Nest:
    """`body` makes an element of the target from those of the sources, on vectors if `lanes` > 1.

    Pointers and the lines of each axis are listed with the target's first.
    """

    constants: Constants
    body: Callable[[list[Real]], Any]
    lanes: int
    accumulation: Accumulation | None

    def write(self, pointers: Sequence[Reals], lines: Sequence[Sequence[Line]]) -> None:
        axes = [list(axis) for axis in zip(*lines, strict=True)]
        for axis in axes:
            if len(axis[0]) == 1:
                pointers = [p + int(line[0]) for p, line in zip(pointers, axis, strict=True)]
        axes = [axis for axis in axes if len(axis[0]) > 1]
        # The order of a sum must not depend on what it is fused with.
        if self.accumulation is None:
            axes = _merged(axes)
        self._outer(pointers, axes or [[np.zeros(1, np.int64)] * len(pointers)])

    def _outer(self, pointers: Sequence[Reals], axes: list[list[Line]]) -> None:
        lines = axes[0]
        if len(axes) > 1:
            for index in span(0, len(lines[0])):
                moved = [p + self._at(line, index) for p, line in zip(pointers, lines, strict=True)]
                self._outer(moved, axes[1:])
        elif self.accumulation is not None and stride_of(lines[0]) == 0:
            self._reduce(self.accumulation, pointers, lines)
        elif self.accumulation is not None and len(_run_starts(lines[0])) < len(lines[0]) / 3:
            self._reduce_runs(self.accumulation, pointers, lines)
        else:
            for piece, is_wide in _pieces(lines):
                self._map(pointers, [line[piece] for line in lines], self.lanes if is_wide else 1)

    def _map(self, pointers: Sequence[Reals], lines: list[Line], lanes: int) -> None:
        widest = lanes if stride_of(lines[0]) == 1 else 1
        length = len(lines[0])
        if self.accumulation is None:  # then writing an element twice does no harm
            lanes = min(widest, length)
            for index in overlapping(length, lanes):
                value = self._element(pointers, lines, index, lanes)
                pointers[0][self._at(lines[0], index), lanes] = value
            return
        for start, stop, lanes in _strips(length, widest):
            for index in span(start, stop, lanes):
                value = self._element(pointers, lines, index, lanes)
                place = self._at(lines[0], index), lanes
                pointers[0][place] = self.accumulation.combine(pointers[0][place], value)

    def _reduce(self, how: Accumulation, pointers: Sequence[Reals], lines: list[Line]) -> None:
        target = pointers[0] + int(lines[0][0])
        for start, stop, lanes in _strips(len(lines[0]), LANES):  # one order in every stage
            partial = Variable(splat(how.identity, lanes))
            for index in span(start, stop, lanes):
                value = self._element(pointers, lines, index, lanes)
                partial.value = how.combine(partial.value, value)
            target[0] = how.combine(target[0], how.across_lanes(partial.value))

    def _reduce_runs(self, how: Accumulation, pointers: Sequence[Reals], lines: list[Line]) -> None:
        """The rows of a sparse matrix: neighbouring terms with one target add up in a register."""
        starts = _run_starts(lines[0])
        bounds = self.constants.positions(np.append(starts, len(lines[0])))
        for run in span(0, len(starts)):
            target = pointers[0] + self._at(lines[0][starts], run)
            total = Variable(target[0])
            for index in span(bounds[run], bounds[run + 1]):
                total.value = how.combine(total.value, self._element(pointers, lines, index, 1))
            target[0] = total.value

    def _element(
        self, pointers: Sequence[Reals], lines: list[Line], index: Int, lanes: int
    ) -> Real:
        sources = zip(pointers[1:], lines[1:], strict=True)
        return real(self.body([self._load(p, line, index, lanes) for p, line in sources]))

    def _load(self, pointer: Reals, line: Line, index: Int, lanes: int) -> Real:
        stride = stride_of(line)
        if stride is None:
            positions = self.constants.positions(line) + index
            return pack([pointer[positions[lane]] for lane in range(lanes)])
        first = pointer + self._at(line, index)
        if stride in (0, 1):
            return first[0, lanes if stride else 1]
        return pack([first[lane * stride] for lane in range(lanes)])

    def _at(self, line: Line, index: Int) -> Int:
        if isinstance(index, int):
            return int(line[index])
        stride, first = stride_of(line), int(line[0])
        if stride is None:
            return self.constants.positions(line)[index]
        if not stride:
            return first
        moved = index if stride == 1 else index * stride
        return moved + first if first else moved


def _strips(length: int, lanes: int) -> list[tuple[int, int, int]]:
    """Whole vectors, and then one shorter vector."""
    whole = length - length % lanes
    strips = [(0, whole, lanes), (whole, length, length - whole)]
    return [strip for strip in strips if strip[0] < strip[1]]


def _run_starts(line: Line) -> Line:
    return np.flatnonzero(np.diff(line, prepend=line[0] - 1))


def _merged(axes: list[list[Line]]) -> list[list[Line]]:
    """Join neighbouring axes that every view walks evenly."""
    result = axes[:1]
    for inner in axes[1:]:
        pairs = list(zip(result[-1], inner, strict=True))
        strides = [stride_of(line) for line in inner]
        if all(
            stride is not None and stride_of(outer) == stride * len(line)
            for (outer, line), stride in zip(pairs, strides, strict=True)
        ):
            result[-1] = [np.add.outer(outer, line).ravel() for outer, line in pairs]
        else:
            result.append(inner)
    return result


def _pieces(lines: list[Line]) -> list[tuple[slice, bool]]:
    """A stencil's row as its edges, and its middle, which needs no table of positions.

    Each piece comes with whether vectors are worth their code there.
    """
    length = len(lines[0])
    if uneven := [line for line in lines if stride_of(line) is None]:
        breaks = np.flatnonzero(np.any([np.diff(line) != 1 for line in uneven], axis=0)) + 1
        runs = itertools.pairwise([0, *breaks.tolist(), length])
        start, stop = max(runs, key=lambda run: run[1] - run[0])
        if stop - start >= max(LANES, length / 2):
            pieces = (0, start, False), (start, stop, True), (stop, length, False)
            return [(slice(a, b), is_middle) for a, b, is_middle in pieces if a < b]
    return [(slice(None), True)]
