"""An SBML model as readable `.epi` text."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import libsbml
import numpy as np

from epidsl.analysis.workspace import Workspace
from epidsl.errors import DataError, EpiError
from epidsl.exchange import NAMESPACE, mathml
from epidsl.exchange.mathml import Formula, Inexpressible
from epidsl.exchange.quantities import Quantities
from epidsl.ir.interpreter import evaluate
from epidsl.ir.program import DAYS_IN
from epidsl.language import Source, compile_model
from epidsl.language.formatting import format_source
from epidsl.results.batches import Batch


@dataclass(frozen=True)
class _Event:
    """`waits` is true if a trigger that holds at the start does not fire there."""

    name: str
    trigger: Formula
    waits: bool
    priority: float
    actions: list[str]


def epi_text(document: Any, path: Path) -> str:
    importer = _Importer(document.getModel())
    if refusals := importer.names.refusals:
        listed = "".join(f"\n- {refusal}" for refusal in dict.fromkeys(refusals))
        raise DataError(f"{path} cannot be imported, since the language cannot say this:{listed}")
    try:
        return format_source(importer.text())
    except EpiError as error:
        raise DataError(
            f"{path} does not describe a sound model. As .epi text:\n{error}"
        ) from error


class _Importer:
    def __init__(self, model: Any) -> None:
        self.model, self.ours = model, _annotation(model)
        self.start = _float(self.ours.get("start"), 0.0)
        time = mathml.name("t")
        self.names = names = Quantities(
            model, mathml.difference(time, mathml.number(self.start)) if self.start else time
        )
        self.flows: list[str] = []
        self.equations: list[str] = []
        self.events: list[_Event] = []
        for rule in model.getListOfRules():
            with names.refusing(
                f"the rule for `{rule.getVariable()}`" if rule.getVariable() else "the model"
            ):
                if rule.isAlgebraic():
                    raise Inexpressible(f"the algebraic rule 0 = {rule.getFormula()}")
                target = names.meaning(rule.getVariable()).text
                if rule.isRate():
                    self.equations.append(f"{target}' = {names.reader.read(rule.getMath()).text}")
        for reaction in model.getListOfReactions():
            with names.refusing(f"the reaction `{reaction.getId()}`"):
                self._reaction(reaction)
        for count, event in enumerate(model.getListOfEvents(), start=1):
            with names.refusing(f"the event `{event.getId() or count}`"):
                self._event(event, event.getId() or f"event_{count}")
        for constraint in model.getListOfConstraints():
            names.refusals.append(
                f"the constraint {libsbml.formulaToL3String(constraint.getMath())}"
            )
        names.settle_parameters()

    def text(self) -> str:
        events = sorted(self.events, key=lambda event: -event.priority)
        blocks = [
            self._block(event, held) for event, held in zip(events, self._held(events), strict=True)
        ]
        return self._text(blocks)

    def _text(self, more: list[str]) -> str:
        title = self.model.getName() or self.model.getId()
        parts = [f"model {_quoted(title)}\n" * bool(title) + self._horizon()]
        declared = self.names.declared.values()
        lines = {
            x.name: f"{x.name} = {x.value.text} {_quoted(x.description) * bool(x.description)}"
            for x in declared
        }
        for kind in ("parameters", "compartments", "variables"):
            parts.append(_block(kind, [lines[x.name] for x in declared if x.kind == kind]))
        counts = {x.name for x in declared if x.kind == "compartments"}
        if infected := [name for name in self.ours.get("infected", "").split() if name in counts]:
            parts.append(f"infected {', '.join(infected)}")
        else:
            parts.append("# For R0, name the compartments that carry infection: `infected E, I`.")
        parts.append("\n".join(f"let {lines[x.name]}" for x in declared if x.kind == "let"))
        parts += [_block("flows", self.flows), _block("equations", self.equations), *more]
        return "\n\n".join(filter(None, parts)) + "\n"

    def _horizon(self) -> str:
        unit = self.ours.get("unit") if self.ours.get("unit") in DAYS_IN else _time_unit(self.model)
        end, step = (_float(self.ours.get(key), 0.0) for key in ("end", "step"))
        if "end" not in self.ours:
            return f"time 0 to 100 {unit} # SBML has no horizon, so choose your own."
        origin = self.ours.get("origin")
        parts = [f"time {mathml.number(self.start).text} to {mathml.number(end).text} {unit}"]
        parts += [f"step {mathml.number(step).text}"] * bool(step)
        return " ".join(parts + ([f"from {_quoted(origin)}"] if origin else []))

    def _reaction(self, reaction: Any) -> None:
        names, law = self.names, reaction.getKineticLaw()
        name = names.names[reaction.getId()]
        if reaction.isSetFast() and reaction.getFast():
            raise Inexpressible("the attribute `fast`")
        if law is None:
            raise Inexpressible("no kinetic law")
        local = {}
        for parameter in law.getListOfLocalParameters() or law.getListOfParameters():
            if not parameter.isSetValue():
                raise Inexpressible(f"no value for `{parameter.getId()}`")
            local[parameter.getId()] = mathml.name(
                own := names.fresh(f"{name}_{parameter.getId()}")
            )
            names.add("parameters", own, mathml.number(parameter.getValue()))
        rate = names.reader.read(law.getMath(), local)
        arrows = self._arrows(reaction)
        if len(arrows) == 1 and arrows[0][2].text == "1":
            description = _quoted(reaction.getName()) * (reaction.getName() not in ("", name))
            self.flows.append(f"{name}: {_flow(*arrows[0][:2], rate)} {description}")
        else:
            names.add("let", name, rate, reaction.getName())
            self.flows += [
                _flow(a, b, mathml.product([n, mathml.name(name)])) for a, b, n in arrows
            ]

    def _arrows(self, reaction: Any) -> list[tuple[str, str, Formula]]:
        """The net change, with losses paired to gains: S + I -> 2 I is one arrow, S -> I."""
        names, net, arrows = self.names, {}, []  # type: ignore[var-annotated]
        for sign, references in (
            (-1, reaction.getListOfReactants()),
            (1, reaction.getListOfProducts()),
        ):
            for reference in references:
                if (species := self.model.getSpecies(reference.getSpecies())) is None:
                    raise Inexpressible(f"`{reference.getSpecies()}`, which is no species")
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                state, count = names.state[species.getId()], self._count(reference, species)
                if count.names or not re.fullmatch(r"[-\d.e+]+", count.text):
                    arrows.append(
                        (state, "outside", count) if sign < 0 else ("outside", state, count)
                    )
                else:
                    net[state] = net.get(state, 0.0) + sign * float(count.text)
        for source in net:
            for target in net:
                if (moved := min(-net[source], net[target])) > 0:
                    arrows.append((source, target, mathml.number(moved)))
                    net[source], net[target] = net[source] + moved, net[target] - moved
        arrows += [(state, "outside", mathml.number(-n)) for state, n in net.items() if n < 0]
        return arrows + [("outside", state, mathml.number(n)) for state, n in net.items() if n > 0]

    def _count(self, reference: Any, species: Any) -> Formula:
        names = self.names
        if reference.isSetStoichiometryMath():
            count = names.reader.read(reference.getStoichiometryMath().getMath())
        elif reference.getId() in names.names:
            count = names.meaning(reference.getId())
        else:
            count = mathml.number(reference.getStoichiometry() / reference.getDenominator())
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return mathml.product([count, names.meaning(factor)]) if factor else count

    def _event(self, event: Any, name: str) -> None:
        names, read, trigger = self.names, self.names.reader.read, event.getTrigger()
        if trigger is None:
            raise Inexpressible("no trigger")
        if event.isSetDelay() and read(event.getDelay().getMath()).text != "0":
            raise Inexpressible("a delay")
        priority = (
            _float(read(event.getPriority().getMath()).text, math.nan)
            if event.isSetPriority()
            else 0
        )
        if math.isnan(priority):
            raise Inexpressible("a priority that is not a plain number")
        actions, assigned = [], [x.getVariable() for x in event.getListOfEventAssignments()]
        for own, assignment in zip(assigned, event.getListOfEventAssignments(), strict=True):
            names.meaning(own)
            value, state = read(assignment.getMath()), mathml.name(names.state[own])
            if own in names.volumes:
                if self.model.getSpecies(own).getCompartment() in assigned:
                    raise Inexpressible(f"assignments to both `{own}` and its volume")
                value = mathml.product([value, names.volumes[own]])
            if state.text in names.declared and names.declared[state.text].kind == "compartments":
                actions.append(
                    f"outside -> {state.text} total max({mathml.difference(value, state).text}, 0)"
                )
                actions.append(
                    f"{state.text} -> outside total max({mathml.difference(state, value).text}, 0)"
                )
            else:
                actions.append(f"{state.text} = {value.text}")
        waits = event.getLevel() < 3 or trigger.getInitialValue()
        if actions:
            self.events.append(_Event(name, read(trigger.getMath()), waits, priority, actions))

    def _held(self, events: list[_Event]) -> list[bool]:
        """Which triggers hold at the start, and yet must not fire there."""
        if not any(event.waits for event in events):
            return [False] * len(events)
        probes = {self.names.fresh(f"probe_{n}"): event for n, event in enumerate(events)}
        lets = [f"let {name} = {event.trigger.text}" for name, event in probes.items()]
        workspace = Workspace(compile_model(Source(self._text(lets))).program)
        equations = workspace.equations
        point = workspace.values(Batch()) | {equations.time: np.array(self.start)}
        (point[equations.state],) = evaluate([equations.initial], point)
        holds = evaluate(map(equations.value, probes), point)
        return [event.waits and bool(now) for event, now in zip(events, holds, strict=True)]

    def _block(self, event: _Event, held: bool) -> str:
        trigger, before = event.trigger, f"# {event.name}\n"
        if held:
            armed = mathml.name(self.names.fresh(f"{event.name}_armed"))
            self.names.add("variables", armed.text, mathml.number(0))
            before += f"when {mathml.negation(trigger).text} {{ {armed.text} = 1 }}\n"
            trigger = mathml.conjunction(trigger, armed)
        moment = re.fullmatch(r"t (?:>=?|==) ([\d.]+)", trigger.text)
        is_timed = moment and float(moment[1]) >= self.start
        return before + _block(
            f"at {moment[1]}" if moment and is_timed else f"when {trigger.text}", event.actions
        )


def _flow(source: str, target: str, total: Formula) -> str:
    each = total.without(source)
    if each is None or each.without(source) is not None:
        return f"{source} -> {target} total {total.text}"
    return f"{source} -> {target} at {each.text}"


def _block(head: str, lines: list[str]) -> str:
    return "\n".join([f"{head} {{", *lines, "}"]) if lines else ""


def _quoted(text: str) -> str:
    plain = " ".join("".join(x if x.isprintable() else " " for x in text).split())
    return '"' + plain.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _float(text: str | None, otherwise: float) -> float:
    try:
        return otherwise if text is None or not math.isfinite(float(text)) else float(text)
    except ValueError:
        return otherwise


def _annotation(model: Any) -> dict[str, str]:
    annotation = model.getAnnotation()
    for number in range(annotation.getNumChildren() if annotation else 0):
        if (child := annotation.getChild(number)).getURI() == NAMESPACE:
            count = child.getAttributesLength()
            return {child.getAttrName(n): child.getAttrValue(n) for n in range(count)}
    return {}


def _time_unit(model: Any) -> str:
    defined = model.getUnitDefinition(model.getTimeUnits() or "time")
    if defined is None or defined.getNumUnits() != 1 or not (unit := defined.getUnit(0)).isSecond():
        return ""
    days = unit.getMultiplier() * 10.0 ** max(-30, min(30, unit.getScale())) / 86400
    return next((name for name, length in DAYS_IN.items() if abs(days / length - 1) < 0.02), "")
