"""Which elements a statement reaches: none outside an index, and none twice."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from epidsl.ir.expressions import Bound, Element, Expr, Reduce, Ref, children, shape_of
from epidsl.ir.subscripts import grid, inside, static_value
from epidsl.language.labels import shown
from epidsl.language.report import Code, Refusal
from epidsl.language.symbols import Symbols, seen_at

_SLAB_ELEMENTS = 1_000_000


def check_inside(symbols: Symbols, value: Expr, over: tuple[Bound, ...]) -> None:
    """Refuse a subscript that leaves its index, unless a sum or an `if` leaves it out."""
    if (first := _first_outside(symbols, value, over)) is None:
        return
    there = {one.name: np.asarray(at) for one, at in zip(over, first, strict=True)}
    while not isinstance(value, Ref):
        parts = (part for part in children(value) if not isinstance(part, Reduce))
        value = next(part for part in parts if not inside(part, there, symbols.shape_of))
    labels = (f"{v.name} is {shown(v.index.labels[at])}" for v, at in zip(over, first, strict=True))
    message = f"a subscript of `{value.name}` leaves its index"
    fix = "guard it, as in `x[k + 1] if k < 4 else 0`; only sums and flows leave such terms out"
    where = f" where {' and '.join(labels)}" if over else ""
    raise Refusal(Code.OUTSIDE_INDEX, value, message + where, fix)


def _first_outside(symbols: Symbols, value: Expr, over: tuple[Bound, ...]) -> list[int] | None:
    """The grid is searched a slab at a time, so that a large one takes little memory."""
    shape, places = shape_of(over) or (1,), grid(over)
    rows = max(1, _SLAB_ELEMENTS // prod(shape[1:]))
    for start in range(0, shape[0], rows):
        slab = {one.name: places[one.name][start : start + rows] for one in over[:1]}
        is_outside = ~inside(value, {**places, **slab}, symbols.shape_of)
        if is_outside.any():
            row, *rest = np.unravel_index(
                np.argmax(is_outside), is_outside.shape or [1] * len(shape)
            )
            return [start + int(row), *map(int, rest)][: len(over)]
    return None


class Claims:
    """Which elements of each name already have an equation, an assignment or a `choose`."""

    def __init__(self, symbols: Symbols, what: str) -> None:
        self.symbols = symbols
        self.what = what
        self.taken: dict[str, tuple[Any, Ref]] = {}

    def claim(self, target: Ref, over: tuple[Bound, ...]) -> None:
        check_inside(self.symbols, target, over)
        shape = self.symbols.shape_of(target.name)
        if target.name not in self.taken:
            self.taken[target.name] = np.zeros(shape, dtype=bool), target
        taken, first = self.taken[target.name]
        chosen = elements(target, over)
        is_taken = taken[chosen].any()
        taken[chosen] = True
        is_plain = all(isinstance(one, Bound | Element) for one in target.subscripts)
        if is_taken or not is_plain and _repeats(chosen, shape, over):
            subject = f"an element of `{target.name}`" if shape else f"`{target.name}`"
            message = f"{subject} already has {self.what}, {seen_at(first)}"
            raise Refusal(Code.DUPLICATE, target, message)


def elements(target: Ref, over: tuple[Bound, ...]) -> tuple[Any, ...]:
    """The positions that a reference takes, as an index of NumPy's."""
    places = grid(over)
    return tuple(np.asarray(static_value(one, places), dtype=int) for one in target.subscripts)


def _repeats(chosen: tuple[Any, ...], shape: tuple[int, ...], over: tuple[Bound, ...]) -> bool:
    return bool(np.unique(np.ravel_multi_index(chosen, shape)).size < prod(shape_of(over)))
