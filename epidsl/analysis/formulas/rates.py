"""How the state changes, as formulas."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from epidsl.analysis.formulas.algebra import Algebra, Formula, exact
from epidsl.analysis.steady.diagram import is_discrete
from epidsl.errors import NotApplicableError
from epidsl.ir.dynamics import live_events
from epidsl.ir.program import Every, Flow


@dataclass(frozen=True)
class Transfer:
    """One element of a flow, or of an equation, which has no source. Outside is -1."""

    source: int
    target: int
    total: Formula
    name: str | None = None


def transfers(algebra: Algebra, flows: Iterable[Flow]) -> Iterator[Transfer]:
    for flow in flows:
        for at in algebra.elements(flow.over, flow.source, flow.target, flow.amount):
            source, target = (algebra.position(end, at) for end in (flow.source, flow.target))
            yield Transfer(source, target, algebra.total(flow, at), flow.name)


def continuous(algebra: Algebra) -> list[Transfer]:
    found = list(transfers(algebra, algebra.program.flows))
    for equation in algebra.program.equations:
        for at in algebra.elements(equation.over, equation.target):
            rate = algebra.of(equation.rate, at)
            found.append(Transfer(-1, algebra.position(equation.target, at), rate))
    return found


def odes(algebra: Algebra) -> dict[str, Formula]:
    if is_discrete(algebra.equations):
        raise NotApplicableError(
            "The model moves only in events, so it has no differential equations."
        )
    rates = _summed(algebra, continuous(algebra), sympy.S.One)
    return {
        x.name: _with_one_loss(algebra, x, rate)
        for x, rate in zip(algebra.states, rates, strict=True)
    }


def changes(algebra: Algebra, weight: Formula = sympy.S.One) -> list[Formula]:
    """Each state's rate, or its change in one step of time. New infections gain the factor `weight`."""
    events = [event for event in live_events(algebra.equations) if isinstance(event.trigger, Every)]
    if not events:
        return _summed(algebra, continuous(algebra), weight)
    if not is_discrete(algebra.equations) or len({e.trigger.period for e in events}) > 1:  # type: ignore[union-attr]
        raise NotApplicableError(
            "With `every` blocks beside flows, or of several periods, the disease-free state is an "
            "orbit, which has no formula. `r0()` works with it in numbers."
        )
    states = now = algebra.states
    for event in events:
        moved = _summed(algebra, transfers(algebra, event.moves), weight)
        after = [state + change for state, change in zip(states, moved, strict=True)]
        for rule in event.assignments:
            for at in algebra.elements(rule.over, rule.target):
                after[algebra.position(rule.target, at)] = algebra.of(rule.value, at)
        now = [formula.xreplace(dict(zip(states, now, strict=True))) for formula in after]
    return [after - before for after, before in zip(now, states, strict=True)]


def initial_values(algebra: Algebra) -> list[Formula]:
    states = algebra.program.states
    values = [algebra.definition(s.name, at) for s in states for at in np.ndindex(s.shape)]
    values = [x.xreplace({algebra.time: exact(algebra.equations.start)}) for x in values]
    while any(x.has(*algebra.states) for x in values):
        known = dict(zip(algebra.states, values, strict=True))
        values = [x.xreplace(known) for x in values]
    return values


def _with_one_loss(algebra: Algebra, state: Formula, rate: Formula) -> Formula:
    """With the constant rates of leaving together, as in `-(gamma + mu) * I`."""
    shares = {term: -term / state for term in sympy.Add.make_args(rate) if term.has(state)}
    losses = {
        term: share
        for term, share in shares.items()
        if not share.has(*algebra.states) and not share.could_extract_minus_sign()
    }
    others = [term for term in sympy.Add.make_args(rate) if term not in losses]
    return sympy.Add(*others, -state * sympy.Add(*losses.values()))


def _summed(algebra: Algebra, moved: Iterable[Transfer], weight: Formula) -> list[Formula]:
    infected, named = np.append(algebra.equations.infected, False), algebra.program.infections
    is_count = np.append(algebra.equations.mask("compartment"), False)
    terms: list[list[Formula]] = [[] for _ in range(len(algebra.states) + 1)]  # the last is outside
    for each in moved:
        is_new = each.name in named if named else not infected[each.source]
        is_new = is_new and infected[each.target] and is_count[each.target]
        terms[each.source].append(-each.total)
        terms[each.target].append(each.total * weight if is_new else each.total)
    return [sympy.Add(*own) for own in terms[:-1]]
