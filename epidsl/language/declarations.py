"""Declarations, scenarios, and the statements that say what is infected."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epidsl.ir.expressions import Apply, Bound, Element, Expr, Index, Number, Ref, walk
from epidsl.ir.program import Declaration, Range, Scenario
from epidsl.language import subscripts
from epidsl.language.expressions import Resolver, fixed_value, joined
from epidsl.language.labels import index_of
from epidsl.language.reach import Claims, check_inside, elements
from epidsl.language.report import Code, Consequence, Refusal
from epidsl.language.shapes import Ranging, ranging
from epidsl.language.symbols import Scope, seen_at
from epidsl.language.syntax import (
    Node,
    Syntax,
    bare_name,
    description,
    members,
    subscripts_of,
)
from epidsl.language.time_units import WITH_UNIT, converted, model_unit


def lower_declarations(resolver: Resolver, shapes: dict[str, Ranging]) -> dict[str, Declaration]:
    declarations = {}
    for name, (scope, over) in shapes.items():
        with resolver.report.recovering():
            symbol = resolver.symbols.named[name]
            kind: Any = symbol.kind
            _, written, bounds, text = symbol.node.children
            place = symbol.name.place
            if written is None and kind in ("parameter", "let"):
                raise Refusal(Code.VALUE, place, f"`{name}` needs a value", f"write `{name} = ...`")
            if bounds is not None and kind in ("compartment", "let"):
                message = "only parameters and variables have a range"
                resolver.report.error(Code.VALUE, bounds, message, "remove it")
            declarations[name] = declaration = Declaration(
                kind,
                name,
                over,
                resolver.everywhere(written, scope, over) if written else Number(0.0, place=place),
                place,
                lower_range(resolver, bounds, scope, over, written),
                description(text),
                model_unit(resolver.symbols, written),
            )
            _check_value(declaration)
    return declarations


def lower_range(
    resolver: Resolver,
    node: Node | None,
    scope: Scope,
    over: tuple[Bound, ...],
    value: Syntax = None,
) -> Range | None:
    """An end with no unit of its own has the unit that `value` is written in."""
    if node is None:
        return None
    ends = []
    for written in node.children:
        end = resolver.everywhere(written, scope, over)
        if value is not None and value.kind in WITH_UNIT and written.kind not in WITH_UNIT:
            end = converted(resolver.symbols, end, value)
        ends.append(end)
    low, high = map(fixed_value, ends)
    if low is not None and high is not None and low > high:
        raise Refusal(Code.VALUE, node, "this range is empty", "write the lower end first")
    return ends[0], ends[1]


def lower_scenarios(
    resolver: Resolver, statements: list[Node], declarations: dict[str, Declaration]
) -> dict[str, Scenario]:
    scenarios: dict[str, Scenario] = {}
    for statement in statements:
        name, before, settings, after = statement.children
        values: dict[str, Declaration] = {}
        claims = Claims(resolver.symbols, "a value in this scenario")
        for setting in members([settings], "declaration"):
            with resolver.report.recovering():
                fix = "declare a parameter for this value, and set that"
                symbol = resolver.symbols.find(setting.first, "parameter", fix=fix)
                if (original := declarations.get(symbol.name.value)) is None:
                    raise Consequence
                so_far = values.get(original.name, original)
                values[original.name] = _setting(resolver, setting, original, so_far, claims)
                _check_value(values[original.name])
        if name.value in scenarios:
            message = (
                f"there is already a scenario `{name.value}`, {seen_at(scenarios[name.value])}"
            )
            resolver.report.error(Code.DUPLICATE, name, message)
        text = description(before, after)
        scenarios.setdefault(
            name.value, Scenario(name.value, (*values.values(),), name.place, text)
        )
    return scenarios


def lower_infected(resolver: Resolver, statements: list[Node]) -> tuple[Ref, ...]:
    infected: dict[Ref, None] = {}
    for node in members(statements, "reference"):
        with resolver.report.recovering():
            fix = "declare it under `compartments`, and write the terms of its equation as `flows`"
            name = resolver.symbols.find(node.children[0], "compartment", fix=fix).name.value
            indices = resolver.symbols.indices_of(name)
            scope, over = ranging(resolver, [node], Scope())
            ref = None if bare_name(node) else resolver.reference(node, scope, "compartment")
            if ref is None or ref.subscripts == over:
                infected[Ref(name, place=node.place)] = None
                continue
            check_inside(resolver.symbols, ref, over)
            for positions in np.broadcast(*elements(ref, over)):
                pairs = zip(indices, positions, strict=True)
                labels = tuple(Element(index, int(at), place=node.place) for index, at in pairs)
                infected[Ref(name, labels, place=node.place)] = None
    return tuple(ref for ref in infected if not ref.subscripts or Ref(ref.name) not in infected)


def lower_infections(resolver: Resolver, statements: list[Node]) -> tuple[str, ...]:
    names = {}
    for name in (name for statement in statements for name in statement.children):
        with resolver.report.recovering():
            fix = "`infected` lists compartments, and `infections` the names of flows"
            names[name.value] = resolver.symbols.find(name, "flow", fix=fix)
    return tuple(names)


def _setting(
    resolver: Resolver,
    setting: Node,
    original: Declaration,
    so_far: Declaration,
    claims: Claims,
) -> Declaration:
    """The declaration anew. Elements that the setting does not name keep their value `so_far`."""
    reference, written, bounds, _ = setting.children
    if written is None or bounds is not None:
        message = "a scenario gives a parameter a value, and leaves its range alone"
        raise Refusal(Code.VALUE, setting, message, f"write `{original.name} = ...`")
    over, place = original.over, reference.place
    taken = {part.name for part in (*over, *walk(original.value)) if isinstance(part, Bound)}
    scope, target = _set_elements(resolver, reference, over, Scope(taken=frozenset(taken)))
    free = tuple(one for one in target if isinstance(one, Bound))
    ref = Ref(original.name, target, place=place)
    claims.claim(ref, free)
    scope = replace(scope, declared=free, whole=free, replaced=(ref, original.value))
    value = resolver.everywhere(written, scope, over)
    pairs = zip(over, target, strict=True)
    if here := [Apply("eq", pair, place=place) for pair in pairs if pair[0] is not pair[1]]:
        value = _overridden(so_far.value, joined("and", here, place), value, so_far is original)
    return replace(original, value=value, place=place)


def _set_elements(
    resolver: Resolver, reference: Node, over: tuple[Bound, ...], scope: Scope
) -> tuple[Scope, tuple[Expr, ...]]:
    """A setting's subscripts: labels, or its own names for the declaration's variables."""
    if given := subscripts_of(reference):
        subscripts.check_count(reference, tuple(variable.index for variable in over))
    target: list[Expr] = []
    for variable, node in zip(over, given or [None] * len(over), strict=True):
        if node is not None and not bare_name(node) and node.kind != "binding":
            target.append(subscripts.position(resolver, node, variable.index, Scope()))
            continue
        name = variable.index.name
        if node is not None:
            name = node.first.value
            subscripts.refuse_bare_label(node.first, variable.index)
            if _named_index(resolver, node) not in (None, variable.index):
                message = f"this subscript must range over all of `{variable.index.name}`"
                raise Refusal(Code.LABEL, node, message, "pick out elements with `if`")
        scope = scope.naming(name, None if name in scope.variables else variable)
        target.append(variable)
    return scope, tuple(target)


def _overridden(before: Expr, condition: Expr, value: Expr, is_first: bool) -> Expr:
    """A flat sum with a term for each setting, and a last one for the elements that have none."""
    place, zero = value.place, Number(0.0, place=value.place)
    terms: list[Expr] = []
    conditions: list[Expr] = []
    if not is_first:
        assert isinstance(before, Apply) and isinstance(rest := before.args[-1], Apply)
        terms, before = list(before.args[:-1]), rest.args[2]
        conditions = [term.args[0] for term in terms if isinstance(term, Apply)]
    assert place is not None
    terms.append(Apply("if", (condition, value, zero), place=place))
    is_set = joined("or", [*conditions, condition], place)
    return Apply("add", (*terms, Apply("if", (is_set, zero, before), place=place)), place=place)


def _named_index(resolver: Resolver, node: Node) -> Index | None:
    if node.kind == "binding":
        return index_of(resolver, node.children[1])
    return resolver.symbols.indices.get(node.first.value)


def _check_value(declaration: Declaration) -> None:
    """What plain numbers show at once. Computed values are checked when they are known."""
    name, value = declaration.name, fixed_value(declaration.value)
    if value is None or math.isnan(value):
        return
    if declaration.kind == "compartment" and not 0 <= value < math.inf:
        message = f"the compartment `{name}` is a count, and cannot start at {value:g}"
        raise Refusal(Code.VALUE, declaration.value, message, "declare it under `variables`")
    if declaration.kind == "parameter" and declaration.range is not None:
        low, high = (fixed_value(end) for end in declaration.range)
        if low is not None and high is not None and (value < low or value > high):
            message = f"`{name}` is {value:g}, which is outside its range [{low:g}, {high:g}]"
            raise Refusal(Code.VALUE, declaration.value, message)
