"""Changing the variables of a model's expressions."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from epidsl.ir.expressions import Apply, Bound, Expr, Index, Number, Reduce, children


@dataclass(frozen=True)
class Within(Apply):
    """The condition that a subscript stays in its index. It is made by `within`."""

    index: Index

    @property
    def position(self) -> Expr:
        return children(self.args[0])[0]


def within(position: Expr, index: Index) -> Within:
    ends = Apply("ge", (position, Number(0))), Apply("lt", (position, Number(len(index))))
    return Within("and", ends, index)


def variables_of(expr: Expr) -> dict[str, Bound]:
    """Those that no sum inside it ranges over."""
    if isinstance(expr, Bound):
        return {expr.name: expr}
    found = {name: x for part in children(expr) for name, x in variables_of(part).items()}
    for variable in expr.over if isinstance(expr, Reduce) else ():
        found.pop(variable.name, None)
    return found


def renamed(variable: Bound, taken: Collection[str]) -> Bound:
    """The variable, or one like it whose name is free."""
    name, number = variable.name, 1
    while name in taken:
        number += 1
        name = f"{variable.name}_{number}"
    return Bound(name, variable.index)


def substitute(expr: Any, changes: Mapping[str, Expr]) -> Any:
    """An expression or a tuple of them, with other values for some variables."""
    match expr:
        case Bound(name):
            return changes.get(name, expr)
        case tuple():
            return tuple(substitute(part, changes) for part in expr)
        case Reduce(op, over, body, condition):
            outer = {name: changes.get(name, x) for name, x in variables_of(expr).items()}
            taken = {name for value in outer.values() for name in variables_of(value)}
            own: dict[str, Bound] = {}
            for variable in over:
                own[variable.name] = renamed(variable, taken)
                taken.add(own[variable.name].name)
            return Reduce(op, tuple(own.values()), *substitute((body, condition), outer | own))
        case Expr() if children(expr):
            fields = (field.name for field in dataclasses.fields(expr))
            return dataclasses.replace(
                expr, **{name: substitute(getattr(expr, name), changes) for name in fields}
            )
    return expr
