"""Warnings about what is allowed, but is probably a slip."""

from __future__ import annotations

from epidsl.ir.expressions import Apply, Expr, Ref, Time, walk
from epidsl.ir.program import At, Flow, Program, When
from epidsl.language.expressions import fixed_value
from epidsl.language.report import Code, Report
from epidsl.language.roles import uses
from epidsl.language.subscripts import names_in
from epidsl.language.symbols import Symbols
from epidsl.language.time_units import WITH_UNIT

_MOST_LETS_FOLLOWED = 20


def lint(program: Program, symbols: Symbols) -> None:
    report = symbols.report
    _unused_parameters(program, report)
    lets = {item.name: item.value for item in program.declared("let")}
    for flow in program.flows + program.moves:
        _doubtful_flow(flow, lets, report)
    _instants(program, lets.copy(), report)
    _idle_events(program, report)
    _doubtful_units(program, symbols)


def _unused_parameters(program: Program, report: Report) -> None:
    read = {part.name for use in uses(program) for part in walk(use.value) if type(part) is Ref}
    for parameter in program.parameters:
        # An included file may serve several models, each of which reads a part of it.
        if parameter.name not in read and parameter.place.file == program.file:
            message = f"the parameter `{parameter.name}` is never used"
            report.warn(Code.UNUSED, parameter, message, "use it or remove it")


def _doubtful_flow(flow: Flow, lets: dict[str, Expr], report: Report) -> None:
    if flow.source is None:
        return
    name = flow.source.name
    if flow.kind != "total" and _is_proportional(flow.amount, flow.source, lets):
        message = (
            f"`{flow.kind}` is for each individual in `{name}`, so this counts `{name}` twice; "
            "did you mean `total`?"
        )
        fix = f"write `total` for the whole flow, or drop the factor `{name}`"
        report.warn(Code.RATE_OR_TOTAL, flow.amount, message, fix)
    if flow.source == flow.target and flow.name is None:
        report.warn(
            Code.NO_EFFECT, flow, f"this leads from `{name}` to itself, and changes nothing"
        )


def _is_proportional(amount: Expr, source: Ref, lets: dict[str, Expr]) -> bool:
    pending = [amount]
    seen: set[str] = set()
    while pending:
        match pending.pop():
            case Apply("mul", factors):
                pending += factors
            case Apply("div", (numerator, _)):
                pending.append(numerator)
            case Ref(name) as factor:
                if factor == source:
                    return True
                if name in lets and name not in seen and len(seen) < _MOST_LETS_FOLLOWED:
                    seen.add(name)
                    pending.append(lets[name])
    return False


def _instants(program: Program, lets: dict[str, Expr], report: Report) -> None:
    """A condition that holds for an instant. In an event `t == 5` is fine: time stands still."""
    pending = [flow.amount for flow in program.flows]
    pending += [equation.rate for equation in program.equations]
    pending += [one.trigger.condition for one in program.events if isinstance(one.trigger, When)]
    while pending:
        for part in walk(pending.pop()):
            if isinstance(part, Ref) and part.name in lets:
                pending.append(lets.pop(part.name))
            elif isinstance(part, Apply) and part.op == "eq" and any(map(_is_clock, part.args)):
                other = next((side for side in part.args if not _is_clock(side)), part)
                number = fixed_value(other)
                time = getattr(other, "name", "...") if number is None else f"{number:g}"
                event = f"at {time}" if Time() in part.args else "every ..."
                message = (
                    f"this holds only for an instant, which has no effect; use `{event} {{ }}`"
                )
                report.warn(Code.INSTANT, part, message, f"write an event: `{event} {{ ... }}`")


def _is_clock(value: Expr) -> bool:
    return (
        value == Time() or isinstance(value, Apply) and (value.op, value.args[0]) == ("mod", Time())
    )


def _idle_events(program: Program, report: Report) -> None:
    horizon = program.horizon
    for trigger in (event.trigger for event in program.events):
        time = fixed_value(trigger.time) if isinstance(trigger, At) else None
        if isinstance(trigger, At) and horizon and time is not None and time < horizon.start:
            message = f"this event never runs, because time starts at {horizon.start:g}"
            report.warn(Code.NO_EFFECT, trigger.time, message)


def _doubtful_units(program: Program, symbols: Symbols) -> None:
    for name, declaration in program.declarations.items():
        written = symbols.named[name].node.children[1]
        if written is None or written.kind not in WITH_UNIT:
            continue
        value, unit = written.children
        if declaration.unit.strip("1/s") == unit.value.removesuffix("s"):
            continue
        if (
            written.kind == "duration"
            and value.kind == "product"
            and value.children[-2].kind == "/"
        ):
            divisor = value.children[-1].text
            message = f"the unit is that of the whole value, so `{name}` is a time, not a rate"
            per = unit.value.removesuffix("s")
            fix = f"for a rate write `... / ({divisor} {unit.value})`, or end with `per {per}`"
            symbols.report.warn(Code.DOUBTFUL_UNIT, unit, message, fix)
        for read in names_in(value):
            if (other := program.declarations.get(read.value)) and other.unit:
                message = f"`{read.value}` is already in the model's unit, and is converted again"
                symbols.report.warn(Code.DOUBTFUL_UNIT, read, message, "remove the unit here")
