"""Pontryagin's conditions for a `control` block: the Hamiltonian, the adjoint and the controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from epidsl.analysis.formulas.algebra import Algebra, Formula, derivative
from epidsl.analysis.formulas.budget import within
from epidsl.analysis.formulas.rates import continuous
from epidsl.analysis.steady.diagram import is_discrete
from epidsl.errors import NotApplicableError
from epidsl.ir.expressions import Final, Integral
from epidsl.ir.program import Control

_SECONDS_TO_SOLVE = 1.0


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """`running` plus, for each flow, its total times the costate of its target less its source's.

    `running` and `final` hold each constraint times its multiplier, which is at least 0 for an
    inequality. `costates` is by the symbol of each state.
    """

    control: Control
    running: Formula
    final: Formula
    flows: list[tuple[Formula, Formula]]
    costates: dict[Formula, Formula]

    def slope(self, by: Formula, sign: int = 1) -> Formula:
        """Flow by flow, so that each term keeps its difference of costates."""
        terms = [sign * derivative(self.running, by)]
        for price, total in self.flows:
            slope = sign * derivative(total, by)
            flip = -1 if slope.could_extract_minus_sign() else 1
            terms.append(flip * slope * (flip * price))
        return sympy.Add(*terms)


def hamiltonian(algebra: Algebra) -> Formula:
    found = _hamiltonian(algebra)
    return found.running + sympy.Add(*(price * total for price, total in found.flows))


def adjoint(algebra: Algebra) -> dict[str, Formula]:
    found = _hamiltonian(algebra)
    return {state.name: found.slope(state, sign=-1) for state in found.costates}


def transversality(algebra: Algebra) -> dict[str, Formula]:
    """Each costate at the end of the horizon."""
    found = _hamiltonian(algebra)
    return {state.name: derivative(found.final, state) for state in found.costates}


def controls(algebra: Algebra) -> dict[str, Formula]:
    """Each control within its bounds, a bang-bang rule, or else the equation dH/du = 0."""
    found, rules = _hamiltonian(algebra), {}
    sense = 1 if found.control.sense == "minimize" else -1
    for control, low, high in _levers(algebra, found.control):
        slope = found.slope(control)
        curvature = derivative(slope, control)
        if curvature == 0:
            rules[control.name] = sympy.Piecewise((high, sense * slope < 0), (low, True))
        elif (
            level := _stationary(algebra, found.slope(control, -1), curvature * sense, control)
        ) is not None:
            level = level if low == -sympy.oo else sympy.Max(low, level, evaluate=False)
            rules[control.name] = (
                level if high == sympy.oo else sympy.Min(high, level, evaluate=False)
            )
        else:
            rules[control.name] = sympy.Eq(slope, 0, evaluate=False)
    return rules


def _stationary(algebra: Algebra, slope: Formula, curvature: Formula, control: Formula) -> Formula:
    """The one level at which the slope is 0, unless H is known to curve the wrong way."""
    others = dict.fromkeys(curvature.free_symbols - algebra.parameters.keys(), 1.0) | {control: 0.5}
    if algebra.number(curvature, others) < 0:
        return None
    if not curvature.has(control):
        return slope.xreplace({control: sympy.S.Zero}) / -derivative(slope, control)

    def solve() -> list[Formula]:
        constant, varying = slope.as_independent(control, as_Add=True)
        short = sympy.Dummy()
        try:
            roots = sympy.solve(varying + short, control, check=False, simplify=False)
        except NotImplementedError:
            return []
        return [root.xreplace({short: constant}) for root in roots]

    roots = within(_SECONDS_TO_SOLVE, solve)
    return roots[0] if roots and len(roots) == 1 else None


def _levers(algebra: Algebra, control: Control) -> Iterator[tuple[Formula, Formula, Formula]]:
    """Each control with its bounds."""
    for lever in control.controls:
        declared = algebra.program.declarations[lever.parameter.name]
        for at in algebra.elements(lever.over, lever.parameter):
            whole = declared.over and not lever.parameter.subscripts
            elements = (
                np.ndindex(declared.shape)
                if whole
                else [algebra.parameters[algebra.of(lever.parameter, at)][1]]
            )
            for element in elements:
                own = {x.name: np.array(i) for x, i in zip(declared.over, element, strict=True)}
                bounds, scope = (lever.range, at) if lever.range else (declared.range, own)
                low, high = (
                    [algebra.of(x, scope) for x in bounds] if bounds else (-sympy.oo, sympy.oo)
                )
                yield algebra.named(declared.name, element), low, high


def _hamiltonian(algebra: Algebra) -> Hamiltonian:
    control, own = algebra.program.control, algebra.study.own
    if control is None:
        raise NotApplicableError("The model has no `control` block, and so no adjoint system.")
    if is_discrete(algebra.equations):
        raise NotApplicableError("The model moves only in events, so it has no adjoint equations.")
    sense = 1 if control.sense == "minimize" else -1
    whole, running = algebra.of(control.objective, {}), sympy.S.Zero
    for number, constraint in enumerate(control.constraints, start=1):
        for at in algebra.elements(constraint.over, constraint.left, constraint.right):
            labels = ", ".join(str(x.index.labels[int(at[x.name])]) for x in constraint.over)
            multiplier = sympy.Symbol(
                own(f"multiplier_{number}") + (f"[{labels}]" if labels else "")
            )
            excess = algebra.of(constraint.left, at) - algebra.of(constraint.right, at)
            term = multiplier * ((-sense if constraint.relation == "ge" else sense) * excess)
            if term.free_symbols & algebra.functionals.keys():
                whole += term
            else:
                running += term
    parts: dict[type, Formula] = {Integral: running, Final: sympy.S.Zero}
    for key, (kind, body) in algebra.functionals.items():
        if (weight := derivative(whole, key)).free_symbols & algebra.functionals.keys():
            raise NotApplicableError(
                "The adjoint has a formula only where the objective and the constraints are sums of "
                "`integral` and `final` terms."
            )
        parts[kind] += weight * body
    costates = {x: sympy.Symbol(own(f"costate_{x.name}")) for x in algebra.states}
    prices = [*costates.values(), sympy.S.Zero]  # the last is outside's
    moved = continuous(algebra)
    read = sympy.Tuple(*parts.values(), *(each.total for each in moved)).free_symbols
    flows = [(prices[each.target] - prices[each.source], each.total) for each in moved]
    for name, slot in algebra.equations.counter.items():
        for element in np.ndindex(slot.shape):
            if (counter := sympy.Symbol(f"cumulative({algebra.symbol(name, element)})")) in read:
                costates[counter] = sympy.Symbol(f"costate_{counter}")
                flows.append((costates[counter], algebra.named(name, element)))
    return Hamiltonian(control, parts[Integral], parts[Final], flows, costates)
