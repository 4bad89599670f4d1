"""From flows to equations: what enters and leaves each element of a compartment.

Nothing is written out element by element. Where the elements differ, as the first and the last of
a chain of stages do, each kind has its own equation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidsl.ir.expressions import (
    Apply,
    Bound,
    Element,
    Expr,
    Index,
    LabelAt,
    Number,
    PositionOf,
    Reduce,
    Ref,
    children,
    shape_of,
    walk,
)
from epidsl.ir.program import Flow, Program
from epidsl.ir.subscripts import grid, static_value
from epidsl.views.notation.rewriting import renamed, substitute, variables_of, within

_MOST_KINDS = 6
_MOST_CHECKED = 1_000_000


@dataclass(frozen=True)
class Balance:
    """The net flow into `element`. `positions` has those of each variable that is left in it."""

    element: Ref
    change: Expr
    positions: Mapping[Bound, Sequence[int]]


@dataclass(frozen=True)
class _Term:
    """`amount` is for each individual in `source`, if there is one."""

    amount: Expr
    source: Ref | None
    leaves: bool
    over: tuple[Bound, ...]
    conditions: tuple[Expr, ...]


def generic(program: Program, name: str) -> Ref:
    """Any element of a state or a named flow, with the variables that the model uses for it."""
    if name not in program.declarations:
        return Ref(name, program.named_flows[name][0].kept)
    flows = program.flows + program.moves
    ends = [end for flow in flows for end in (flow.source, flow.target) if end and end.name == name]
    over: list[Bound] = []
    for axis, declared in enumerate(program.declarations[name].over):
        used = (end.subscripts[axis] for end in ends)
        bare = (x for x in used if isinstance(x, Bound) and x.index == declared.index)
        over.append(renamed(next(bare, declared), [x.name for x in over]))
    return Ref(name, tuple(over))


def balances(program: Program, name: str, flows: Sequence[Flow]) -> list[Balance]:
    """The equations of a compartment, or the definition of a named flow."""
    element = generic(program, name)
    own = list(variables_of(element).values())
    ends = [(flow, Ref(name, flow.kept), False) for flow in flows if flow.name == name]
    ends += [(f, f.target, False) for f in flows if f.target and f.target.name == name]
    ends += [(f, f.source, True) for f in flows if f.source and f.source.name == name]
    terms = [_term(program, own, flow, end, leaves) for flow, end, leaves in ends]
    kinds = [_kinds(variable, terms) for variable in own]
    if math.prod(map(len, kinds)) > _MOST_KINDS:
        kinds = [[list(range(len(variable.index)))] for variable in own]
    found = []
    for kind in itertools.product(*kinds):
        positions = dict(zip(own, kind, strict=True))
        fixed = {x.name: Element(x.index, at[0]) for x, at in positions.items() if len(at) == 1}
        present = (_restricted(term, positions) for term in terms)
        change = _net(program, [term for term in present if term is not None])
        free = {x: at for x, at in positions.items() if x.name not in fixed}
        found.append(Balance(substitute(element, fixed), substitute(change, fixed), free))
    return found


def _term(program: Program, own: Sequence[Bound], flow: Flow, end: Ref, leaves: bool) -> _Term:
    """A flow in the variables of one of its ends. It is summed over those that this leaves free."""
    changes: dict[str, Expr] = {}
    unsolved = []
    for variable, subscript in zip(own, end.subscripts, strict=True):
        solved = _solved(subscript, variable)
        if solved is None or solved[0].name in changes:
            unsolved.append((variable, subscript))
        else:
            changes[solved[0].name] = solved[1]
    conditions: list[Expr] = [
        within(changes[x.name], x.index) for x in flow.over if x.name in changes
    ]
    over: list[Bound] = []
    for variable in flow.over:
        if variable.name not in changes:
            over.append(renamed(variable, [x.name for x in (*own, *over)]))
            changes[variable.name] = over[-1]
    conditions += [Apply("eq", (x, substitute(place, changes))) for x, place in unsolved]
    others = [flow.amount, *(x for x in (flow.source, flow.target) if x and x is not end)]
    for part in substitute(tuple(others), changes):
        conditions += itertools.starmap(within, _subscripts(program, part))
    source = None if flow.kind == "total" else flow.source
    source = Ref(end.name, tuple(own)) if source is end else substitute(source, changes)
    needed = tuple(x for x in dict.fromkeys(conditions) if not _always(x))
    return _Term(substitute(flow.amount, changes), source, leaves, tuple(over), needed)


def _solved(subscript: Expr, wanted: Bound) -> tuple[Bound, Expr] | None:
    """The variable of a subscript such as `k + 1`, and its value where the subscript is `wanted`."""
    label = LabelAt(wanted.index, wanted)
    match subscript:
        case Bound():
            return subscript, wanted
        case PositionOf(_, LabelAt(index, Bound() as x)):
            return x, PositionOf(index, label)
        case Apply("add", (Bound() as x, step)) if not variables_of(step):
            return x, Apply("add", (wanted, _opposite(step)))
        case PositionOf(_, Apply("add", (LabelAt(index, Bound() as x), step))):
            if not variables_of(step):
                return x, PositionOf(index, Apply("add", (label, _opposite(step))))
    return None


def _opposite(step: Expr) -> Number:
    return Number(-float(static_value(step, {})))  # type: ignore[arg-type]


def _subscripts(program: Program, expr: Expr) -> Iterator[tuple[Expr, Index]]:
    """Those that end a flow by leaving their index. A sum or an `if` sees to its own."""
    if isinstance(expr, Ref):
        yield from zip(expr.subscripts, program.indices_of(expr.name), strict=False)
    elif not isinstance(expr, Reduce) and getattr(expr, "op", "") not in ("if", "and", "or"):
        for part in children(expr):
            yield from _subscripts(program, part)


def _always(condition: Expr) -> bool:
    over = list(variables_of(condition).values())
    is_small = math.prod(shape_of(over)) <= _MOST_CHECKED
    return is_small and bool(np.all(static_value(condition, grid(over))))


def _kinds(variable: Bound, terms: Sequence[_Term]) -> list[list[int]]:
    """The positions of a variable, grouped by the terms that they have."""
    size = len(variable.index)
    tests = [
        np.broadcast_to(np.asarray(static_value(condition, grid([variable]))), size).tolist()
        for term in terms
        for condition in term.conditions
        if variables_of(condition).keys() == {variable.name}
    ]
    groups: dict[tuple[float, ...], list[int]] = {}
    for position in range(size):
        groups.setdefault(tuple(test[position] for test in tests), []).append(position)
    return list(groups.values())


def _restricted(term: _Term, positions: Mapping[Bound, Sequence[int]]) -> _Term | None:
    """Without the conditions that hold at all these positions; None if one holds at none."""
    left = []
    for condition in term.conditions:
        over = list(variables_of(condition).values())
        if len(over) == 1 and over[0] in positions:
            holds = static_value(condition, {over[0].name: np.array(positions[over[0]])})
            if not np.any(holds):
                return None
            if np.all(holds):
                continue
        left.append(condition)
    return replace(term, conditions=tuple(left))


def _net(program: Program, terms: Sequence[_Term]) -> Expr:
    """Exits at constant rates are gathered, as in `(gamma + mu) I`."""
    parts, exits = [], []
    for term in terms:
        is_plain = term.leaves and term.source and not (term.over or term.conditions)
        if is_plain and not _varies(program, term.amount) and not _is_difference(term.amount):
            exits.append(term)
            continue
        whole = _times(program, term.amount, term.source) if term.source else term.amount
        summed = {x.name for x in term.over}
        inner = tuple(x for x in term.conditions if summed & variables_of(x).keys())
        if term.over:
            whole = Reduce("sum", term.over, whole, _all(inner) if inner else None)
        if outer := tuple(x for x in term.conditions if x not in inner):
            whole = Apply("mul", (_all(outer), whole))
        parts.append(Apply("neg", (whole,)) if term.leaves else whole)
    if exits and (source := exits[0].source):
        rate = Apply("add", tuple(x.amount for x in exits)) if exits[1:] else exits[0].amount
        parts.append(Apply("neg", (_times(program, rate, source),)))
    return Apply("add", tuple(parts))


def _all(conditions: tuple[Expr, ...]) -> Expr:
    return Apply("and", conditions) if conditions[1:] else conditions[0]


def _varies(program: Program, expr: Expr) -> bool:
    read = (program.declarations.get(x.name) for x in walk(expr) if isinstance(x, Ref))
    return any(declared is None or declared.kind != "parameter" for declared in read)


def _is_difference(expr: Expr) -> bool:
    terms = expr.args if isinstance(expr, Apply) and expr.op == "add" else ()
    return any(isinstance(term, Apply) and term.op == "neg" for term in terms)


def _times(program: Program, rate: Expr, source: Ref) -> Expr:
    """The source goes where a paper has it: `beta S I / N`."""
    match rate:
        case Apply("div", (above, below)):
            return Apply("div", (_times(program, above, source), below))
        case Apply("mul", factors):
            counts = {declared.name for declared in program.declared("compartment")}
            later = (
                place
                for place, x in enumerate(factors)
                if isinstance(x, Reduce) or isinstance(x, Ref) and x.name in counts
            )
            place = next(later, len(factors))
            return Apply("mul", (*factors[:place], source, *factors[place:]))
    return Apply("mul", (rate, source))
