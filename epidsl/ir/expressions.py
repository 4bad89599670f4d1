"""Expressions as a modeller writes them, with every name resolved.

An expression stands for one number once its `Bound` variables have values. Truth is 1 or 0.
Subscripts are expressions too, whose values are positions in an index, counted from 0.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Label: TypeAlias = str | int | float


@dataclass(frozen=True)
class Place:
    """Where something stands in a model file. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    length: int = 1

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}, column {self.column}"


@dataclass(frozen=True)
class Index:
    """Labels along one dimension: a `range`, or a tuple that is all strings or all numbers.

    A range written in place, as in `for d in -1..1`, is named by its text.
    """

    name: str
    labels: Sequence[Label] = field(hash=False)

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Expr:
    place: Place | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Time(Expr):
    """`t`."""


@dataclass(frozen=True)
class Bound(Expr):
    """A variable that ranges over an index. Its value is its position."""

    name: str
    index: Index


@dataclass(frozen=True)
class Element(Expr):
    """A label written out, such as `"adult"`. Its value is its position."""

    index: Index
    position: int


@dataclass(frozen=True)
class LabelAt(Expr):
    """The label at a position: `k` used as a number. Text only goes on to `PositionOf`."""

    index: Index
    position: Expr


@dataclass(frozen=True)
class PositionOf(Expr):
    """The position of a label, or -1 if the index lacks it.

    `I[k + 1]` has the subscript `PositionOf(stage, LabelAt(stage, k) + 1)`.
    """

    index: Index
    label: Expr


@dataclass(frozen=True)
class Ref(Expr):
    """One element of a parameter, compartment, variable, `let` or named flow."""

    name: str
    subscripts: tuple[Expr, ...] = ()


@dataclass(frozen=True, eq=False)
class Data(Expr):
    """One element of a table, or of a list of numbers written in place."""

    values: Array
    subscripts: tuple[Expr, ...]

    __eq__ = object.__eq__
    __hash__ = object.__hash__


@dataclass(frozen=True, eq=False)
class Series(Expr):
    """A function of time through the given rows, in rising time. `title` is for messages."""

    times: Array
    values: Array
    step: bool
    title: str

    __eq__ = object.__eq__
    __hash__ = object.__hash__


@dataclass(frozen=True)
class Apply(Expr):
    """An operator or a built-in function.

    - Two or more arguments, from left to right: `add mul and or min max`. `a - b` is
      `add(a, neg(b))`, so that a long sum is flat.
    - Two: `div pow mod lt le gt ge eq ne`. A chain of comparisons is an `and`.
    - One: `neg not exp log log10 sqrt abs floor ceil sin cos tan tanh logistic`.
    - Three: `hill(x, K, n)`, `if(condition, then, otherwise)`.
    """

    op: str
    args: tuple[Expr, ...]


@dataclass(frozen=True)
class Reduce(Expr):
    """`sum(body for ... if condition)`. `sum(I)` has its variables made explicit."""

    op: Literal["sum", "min", "max"]
    over: tuple[Bound, ...]
    body: Expr
    condition: Expr | None = None


@dataclass(frozen=True)
class Moved(Expr):
    """`cumulative(flow)` or `new(flow)`."""

    since: Literal["cumulative", "new"]
    flow: Ref


@dataclass(frozen=True)
class Own(Expr):
    """`own(x)`: the individual's value of a strategy."""

    strategy: Ref


@dataclass(frozen=True)
class Fate(Expr):
    """`prob(start -> goal given ... discount ...)`, or `stay`.

    An indexed `goal` or `given` name without subscripts means all of its elements.
    """

    kind: Literal["prob", "stay"]
    start: Ref
    goal: Ref
    given: tuple[tuple[Ref, Expr], ...] = ()
    discount: Expr | None = None


@dataclass(frozen=True)
class Integral(Expr):
    """`integral(body)` over the horizon."""

    body: Expr


@dataclass(frozen=True)
class Final(Expr):
    """`final(body)`: the value at the end of the horizon."""

    body: Expr


@dataclass(frozen=True)
class Draw(Expr):
    """A distribution, as the whole right side of `~`. The name is as written: `Poisson`."""

    distribution: str
    args: tuple[Expr, ...]


def children(expr: Expr) -> tuple[Expr, ...]:
    match expr:
        case Ref(_, parts) | Data(_, parts) | Apply(_, parts) | Draw(_, parts):
            return parts
        case LabelAt(_, part) | PositionOf(_, part) | Integral(part) | Final(part):
            return (part,)
        case Moved(_, ref) | Own(ref):
            return (ref,)
        case Reduce(_, _, body, condition):
            return (body,) if condition is None else (body, condition)
        case Fate(_, start, goal, given, discount):
            changes = tuple(part for pair in given for part in pair)
            return (start, goal, *changes, *(() if discount is None else (discount,)))
    return ()


def walk(expr: Expr) -> Iterator[Expr]:
    """`expr` and everything inside it, outermost first."""
    pending = [expr]
    while pending:
        part = pending.pop()
        yield part
        pending.extend(reversed(children(part)))


def shape_of(over: Sequence[Bound]) -> tuple[int, ...]:
    return tuple(len(variable.index) for variable in over)
