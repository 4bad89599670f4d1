"""Expressions to graphs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.derivatives import vjp
from epidsl.ir.entries import Patterns
from epidsl.ir.expressions import (
    Apply,
    Bound,
    Data,
    Element,
    Expr,
    LabelAt,
    Number,
    Place,
    PositionOf,
    Reduce,
    Ref,
    Series,
    Time,
)
from epidsl.ir.frames import Frame
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, Shape
from epidsl.ir.program import Program
from epidsl.ir.stencils import shifted_frames
from epidsl.ir.subscripts import inside, static_value
from epidsl.ir.sums import extreme, summed

_LOGICAL = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"})


class LoweringError(Exception):
    """A fault in a model that only shows once its arrays are laid out."""

    def __init__(self, message: str, place: Place | None) -> None:
        super().__init__(message)
        self.place = place


@dataclass(frozen=True, eq=False)
class Terms:
    """`value_of` gives the array behind a name. `special` lowers the forms that need more than
    names: `cumulative`, `prob`, `integral` and the like. `places` learns where each node was written.
    """

    program: Program
    time: Node
    value_of: Callable[[str], Node]
    patterns: Patterns
    places: dict[Node, Place]
    special: Callable[[Expr, Frame], Node] | None = None

    def array(self, expr: Expr, over: Sequence[Bound] = ()) -> Node:
        """The expression, with one axis for each variable."""
        frame = Frame().within(over)
        return graph.broadcast(self.lower(expr, frame), frame.shape)

    def lower(self, expr: Expr, frame: Frame) -> Node:
        match expr:
            case Number(value):
                return graph.const(value)
            case Time():
                return self.time
            case Ref(name, subscripts):
                return frame.read(self.value_of(name), subscripts)
            case Data(values, subscripts):
                return frame.read(graph.const(values), subscripts)
            case Bound() | Element() | LabelAt() | PositionOf():
                return graph.const(static_value(expr, frame.positions))  # type: ignore[arg-type]
            case Series():
                return _interpolated(expr, self.time)
            case Apply():
                node = self._applied(expr, frame)
            case Reduce():
                node = self._reduced(expr, frame)
            case _:
                assert self.special is not None, expr
                node = self.special(expr, frame)
        if expr.place is not None and node.args:
            self.places.setdefault(node, expr.place)
        return node

    def truth(self, expr: Expr, frame: Frame) -> Node:
        node = self.lower(expr, frame)
        return node if isinstance(expr, Apply) and expr.op in _LOGICAL else apply("ne", node, 0)

    def shape(self, name: str) -> Shape:
        return tuple(map(len, self.program.indices_of(name)))

    def present(self, frame: Frame, *exprs: Expr | None) -> NDArray[np.bool_]:
        """Where none of the expressions leaves an index."""
        masks = (inside(expr, frame.positions, self.shape) for expr in exprs if expr is not None)
        return functools.reduce(np.logical_and, masks, np.asarray(True))

    def deposit(
        self, amounts: Node, subscripts: Sequence[Expr], shape: Shape, frame: Frame
    ) -> Node:
        """An array in which each element of the frame has added its amount where it points."""
        array = graph.placeholder("array", shape)
        read = frame.read(array, subscripts)
        unread = [a for a in range(len(frame.over)) if not read.shape or read.shape[a] == 1]
        totals = summed(graph.broadcast(amounts, frame.shape), unread, self.patterns)
        return vjp([(read, graph.reshape(totals, read.shape))], [array])[0]

    def _applied(self, expr: Apply, frame: Frame) -> Node:
        op = expr.op
        if op == "if":
            condition = self.truth(expr.args[0], frame)
            return where(condition, *(self.lower(arg, frame) for arg in expr.args[1:]))
        lower = self.truth if op in ("and", "or", "not") else self.lower
        args = [lower(arg, frame) for arg in expr.args]
        x = args[0]
        match op:
            case "add" | "mul" | "min" | "max" | "and" | "or":
                combine = {"and": "mul", "or": "max"}.get(op, op)
                return functools.reduce(functools.partial(apply, combine), args)
            case "gt" | "ge":
                return apply("lt" if op == "gt" else "le", args[1], x)
            case "not":
                return 1 - x
            case "ceil":
                return -apply("floor", -x)
            case "mod":
                return x - args[1] * apply("floor", x / args[1])
            case "log10":
                return apply("log", x) / math.log(10)
            case "hill":
                unit = graph.maximum(apply("abs", x), apply("abs", args[1]))  # against overflow
                rising = (x / unit) ** args[2]
                return rising / ((args[1] / unit) ** args[2] + rising)
        return apply(op, *args)

    def _term(self, expr: Reduce, inner: Frame) -> tuple[Node, Node]:
        """Where a term counts, and its value: elsewhere, one that changes nothing."""
        counted = graph.const(self.present(inner, expr.body, expr.condition))
        if expr.condition is not None:
            counted = counted * self.truth(expr.condition, inner)
        nothing = {"sum": 0.0, "max": -math.inf, "min": math.inf}[expr.op]
        return counted, where(counted, self.lower(expr.body, inner), nothing)

    def _reduced(self, expr: Reduce, frame: Frame) -> Node:
        if shifted := shifted_frames(expr, frame):
            combine = functools.partial(apply, "add" if expr.op == "sum" else expr.op)
            return functools.reduce(combine, (self._term(expr, one)[1] for one in shifted))
        inner = frame.within(expr.over)
        counted, terms = self._term(expr, inner)
        depth = len(frame.over)
        outer = terms.shape[:depth] or (1,) * depth
        terms = graph.broadcast(terms, outer + inner.shape[depth:])
        axes = range(depth, terms.ndim)
        if expr.op == "sum":
            result = summed(terms, axes, self.patterns)
        else:
            result = extreme(expr.op, terms, counted, axes, self.patterns)
        return graph.reshape(result, outer if result.size > 1 else ())


def _interpolated(series: Series, time: Node) -> Node:
    row = graph.search(series.times, time) - 1
    value = graph.pick(series.values, row)
    if series.step or len(series.times) < 2:
        return value
    slopes = np.append(np.diff(series.values) / np.diff(series.times), 0.0)
    return value + graph.pick(slopes, row) * (time - graph.pick(series.times, row))
