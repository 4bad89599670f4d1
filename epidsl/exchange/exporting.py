"""A model as SBML Level 3 Version 2: flows become reactions, and arrays their elements."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.sax.saxutils import quoteattr

import libsbml
import numpy as np

from epidsl.analysis.simulate import plain_dynamics
from epidsl.analysis.study import Study, warn
from epidsl.errors import EpiError
from epidsl.exchange import NAMESPACE
from epidsl.exchange.scalars import Writer, plain_scalars
from epidsl.ir import graph
from epidsl.ir.events import Block, Clock, Rise
from epidsl.ir.expressions import Index
from epidsl.ir.interpreter import evaluate
from epidsl.ir.lowering import Arrow
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.program import DAYS_IN
from epidsl.ir.unroll import operation_count

_MOST_OPERATIONS = 1_000_000
_LARGEST_NAMED_TABLE = 1024

Fill = Callable[[Writer, Node], object]


def sbml_text(study: Study) -> str:
    if study.batch.axes:
        raise EpiError("SBML holds one set of parameter values, so a batch cannot be exported.")
    return libsbml.writeSBMLToString(_Exporter(study).finish())


class _Exporter:
    """Parts are laid out first, and their formulas filled in once all the graphs are unrolled."""

    def __init__(self, study: Study) -> None:
        self.study, self.equations, self.program = study, study.equations, study.program
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.ids = {"time"}
        self.clock = graph.placeholder("time")
        self.point: dict[Node, Any] = {**study.values, self.clock: np.zeros(())}
        self.changes: dict[Node, Any] = {self.equations.time: self.clock + self.equations.start}
        self.named: list[tuple[Node, Sequence[str]]] = []
        self.formulas: list[tuple[Node, Sequence[Fill]]] = []
        names = [*self.program.declarations, *self.program.named_flows]
        self.id_of = {
            name: self.new_id(name) for name in sorted(names, key=lambda n: not n.isascii())
        }
        self.volume = self.model.createCompartment()
        _set(self.volume, Id=self.new_id("population"), Size=1, Constant=True, SpatialDimensions=3)
        self.add_parameters()
        self.state_ids = self.add_states()
        self.add_results()
        for arrow in self.equations.arrows:
            self.add_reactions(arrow)
        blocks = plain_dynamics(study).blocks
        for position, block in enumerate(blocks):
            self.add_events(block, len(blocks) - position)
        self.annotate()

    def new_id(self, *parts: object) -> str:
        letters = (_ascii(letter) for letter in "_".join(map(str, parts)))
        wanted = re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", "".join(letters), flags=re.ASCII))
        numbered = (f"{wanted}_{count}" for count in itertools.count(2))
        found = next(name for name in itertools.chain([wanted], numbered) if name not in self.ids)
        self.ids.add(found)
        return found

    def elements(self, name: str, indices: Sequence[Index]) -> list[str]:
        if not indices:
            return [self.id_of[name]]
        return [
            self.new_id(self.id_of[name], *at)
            for at in itertools.product(*(x.labels for x in indices))
        ]

    def parameter(self, sbml_id: str, name: str = "", **fields: Any) -> None:
        described = self.study.labels.attrs.get(name, {}).get("long_name")
        _set(
            self.model.createParameter(),
            **{"Id": sbml_id, "Name": described, "Constant": False, **fields},
        )

    def add_parameters(self) -> None:
        parameters = self.equations.parameters
        self.changes[parameters.scenario] = self.point[parameters.scenario]
        for declared in self.program.parameters:
            name, value = declared.name, parameters.values[declared.name]
            given = self.point[source := parameters.inputs[name]]
            follows = np.isnan(given).any()
            if follows or given.size > _LARGEST_NAMED_TABLE:
                self.changes[source] = given
            elif value is not source:
                self.changes[value] = source
            if given.size <= _LARGEST_NAMED_TABLE:
                ids = self.elements(name, self.program.indices_of(name))
                for sbml_id, number in zip(ids, given.flat, strict=True):
                    self.parameter(
                        sbml_id, name, Constant=True, Value=None if follows else float(number)
                    )
                self.named.append((value, ids))
                if follows:
                    self.formulas.append((value, [self.defining(x, initial=True) for x in ids]))

    def add_states(self) -> list[str]:
        equations, ids = self.equations, []
        (self.point[equations.state],) = evaluate([equations.initial], self.point)
        for slot in equations.slots:
            name = slot.name if slot.kind != "counter" else f"cumulative({slot.name})"
            if slot.kind == "counter":
                self.id_of[name] = self.new_id("cumulative", slot.name)
            own = self.elements(name, slot.indices)
            for sbml_id, first in zip(
                own, self.point[equations.state][slot.span].tolist(), strict=True
            ):
                if slot.kind == "compartment":
                    fields = {
                        "HasOnlySubstanceUnits": True,
                        "BoundaryCondition": False,
                        "Constant": False,
                    }
                    described = self.study.labels.attrs[name].get("long_name")
                    _set(
                        self.model.createSpecies(),
                        Id=sbml_id,
                        Name=described,
                        InitialAmount=first,
                        Compartment=self.volume.getId(),
                        **fields,
                    )
                else:
                    self.parameter(sbml_id, name, Value=first)
            self.formulas.append((slot.of(equations.initial), [self.starting(x) for x in own]))
            if slot.kind != "compartment":
                self.formulas.append((slot.of(equations.rate), [self.changing(x) for x in own]))
            ids += own
        self.named.append((equations.state, ids))
        return ids

    def add_results(self) -> None:
        results = self.equations.results
        recalling = dependents(results.values(), [self.equations.recalled])
        for name, node in results.items():
            if node in recalling:
                warn(f"`{name}` is left out of the SBML, which has nothing like `new`.")
            elif name not in self.equations.slot and not self.is_one_reaction(name):
                ids = self.elements(name, self.program.indices_of(name))
                for sbml_id in ids:
                    self.parameter(sbml_id, name)
                if name in self.program.declarations:
                    self.named.append((node, ids))
                self.formulas.append((node, [self.defining(x) for x in ids]))

    def is_one_reaction(self, name: str | None) -> bool:
        flows = self.program.named_flows.get(name or "", ())
        return len(flows) == 1 and not flows[0].over

    def add_reactions(self, arrow: Arrow) -> None:
        def reaction(source: int, target: int) -> Fill:
            def fill(writer: Writer, total: Node) -> None:
                name = arrow.flow.name
                if graph.is_zero(total) and not self.is_one_reaction(name):
                    return
                ends = [self.state_ids[end] if end >= 0 else "outside" for end in (source, target)]
                made = self.model.createReaction()
                own = (
                    self.id_of[name]
                    if name and self.is_one_reaction(name)
                    else self.new_id(ends[0], "to", ends[1])
                )
                _set(made, Id=own, Name=arrow.flow.description or None, Reversible=False)
                for end, at, create in zip(
                    ends, (source, target), (made.createReactant, made.createProduct), strict=True
                ):
                    if at >= 0:
                        _set(create(), Species=end, Stoichiometry=1.0, Constant=True)
                math_ = writer.value(total)
                made.createKineticLaw().setMath(math_)
                for read in dict.fromkeys(_names_in(math_)):
                    if read not in ends and read in self.species:
                        made.createModifier().setSpecies(read)

            return fill

        ends = zip(arrow.sources.ravel().tolist(), arrow.targets.ravel().tolist(), strict=True)
        self.formulas.append((arrow.total, [reaction(*pair) for pair in ends]))

    def add_events(self, block: Block, priority: int) -> None:
        time = self.equations.time
        match block.trigger:
            case Clock(first, None):
                self.add_event(
                    (first <= time) * (first >= self.equations.start), block.after, priority
                )
            case Clock(first, Node() as period):
                count, sbml_id = graph.placeholder("count"), self.new_id("times_run")
                missed = graph.maximum(
                    -graph.apply("floor", (first - self.equations.start) / period), 0
                )
                self.point[count] = evaluate([missed], self.point)[0]
                self.parameter(sbml_id, Value=float(self.point[count]))
                self.named.append((count, [sbml_id]))
                event = self.add_event(first + count * period <= time, block.after, priority)
                self.formulas.append((count + 1, [self.assigning(event, sbml_id, count)]))
            case Rise(condition, fired):
                for element, chosen in enumerate(np.eye(fired.size)):
                    (after,) = graph.substitute([block.after], {fired: chosen.reshape(fired.shape)})
                    self.add_event(graph.item(condition, element), after, priority)

    def add_event(self, condition: Node, after: Node, priority: int) -> Any:
        event = self.model.createEvent()
        _set(event, Id=self.new_id("event"), UseValuesFromTriggerTime=False)
        event.createPriority().setMath(libsbml.parseL3Formula(str(priority)))
        trigger = event.createTrigger()
        _set(trigger, InitialValue=False, Persistent=True)
        self.formulas.append(
            (condition, [lambda writer, node: trigger.setMath(writer.truth(node))])
        )
        targets = zip(self.state_ids, self.equations.state, strict=True)
        self.formulas.append((after, [self.assigning(event, *target) for target in targets]))
        return event

    def defining(self, sbml_id: str, initial: bool = False) -> Fill:
        def fill(writer: Writer, node: Node) -> None:
            math_ = (
                writer.written_out(node)
                if writer.names.get(node) == sbml_id
                else writer.value(node)
            )
            if initial:
                _set(self.model.createInitialAssignment(), Symbol=sbml_id, Math=math_)
            else:
                _set(self.model.createAssignmentRule(), Variable=sbml_id, Math=math_)

        return fill

    def starting(self, sbml_id: str) -> Fill:
        define = self.defining(sbml_id, initial=True)
        return lambda writer, node: node.op == "const" or define(writer, node)

    def changing(self, sbml_id: str) -> Fill:
        def fill(writer: Writer, rate: Node) -> None:
            if not graph.is_zero(rate):
                _set(self.model.createRateRule(), Variable=sbml_id, Math=writer.value(rate))

        return fill

    def assigning(self, event: Any, sbml_id: str, old: Node) -> Fill:
        def fill(writer: Writer, new: Node) -> None:
            if new is not old:
                _set(event.createEventAssignment(), Variable=sbml_id, Math=writer.value(new))

        return fill

    def annotate(self) -> None:
        program, horizon = self.program, self.program.horizon
        _set(self.model, Id=self.new_id("model"), Name=program.title or None)
        ours: dict[str, object] = {
            "infected": " ".join(itertools.compress(self.state_ids, self.equations.infected))
        }
        ours |= (
            {key: value for key, value in vars(horizon).items() if value is not None}
            if horizon
            else {}
        )
        attributes = " ".join(f"{key}={quoteattr(str(value))}" for key, value in ours.items())
        self.model.setAnnotation(f'<model xmlns="{NAMESPACE}" {attributes}/>')
        if horizon and horizon.unit:
            unit = self.model.createUnitDefinition()
            unit.setId(horizon.unit)
            seconds = DAYS_IN[horizon.unit] * 86400
            _set(
                unit.createUnit(),
                Kind=libsbml.UNIT_KIND_SECOND,
                Exponent=1,
                Scale=0,
                Multiplier=seconds,
            )
            self.model.setTimeUnits(horizon.unit)

    def finish(self) -> Any:
        self.species = {species.getId() for species in self.model.getListOfSpecies()}
        graphs = graph.substitute([node for node, _ in (*self.named, *self.formulas)], self.changes)
        if (count := operation_count(graphs)) > _MOST_OPERATIONS:
            raise EpiError(
                f"Written element by element, the model has {count:,} terms, which is too many for SBML."
            )
        scalars = [list(array.flat) for array in plain_scalars(graphs)]
        names: dict[Node, str] = {}
        pairs = [
            pair
            for (_, ids), nodes in zip(self.named, scalars, strict=False)
            for pair in zip(nodes, ids, strict=True)
        ]
        for node, sbml_id in pairs:
            if node.op != "const" and node is not self.clock:
                names.setdefault(node, sbml_id)
        outputs = [node for nodes in scalars for node in nodes]
        divisors = list({node.args[1] for node in ordered(outputs) if node.op == "div"})
        vanishing = {
            node for node, x in zip(divisors, evaluate(divisors, self.point), strict=True) if x == 0
        }
        writer = Writer(outputs, names, self.clock, vanishing, self.define_part)
        for (_, fills), nodes in zip(self.formulas, scalars[len(self.named) :], strict=True):
            for fill, node in zip(fills, nodes, strict=True):
                fill(writer, node)
        return self.document

    def define_part(self, math_: Any) -> str:
        sbml_id = self.new_id("part", len(self.ids))
        self.parameter(sbml_id)
        _set(self.model.createAssignmentRule(), Variable=sbml_id, Math=math_)
        return sbml_id


def _set(part: Any, **fields: Any) -> None:
    for field, value in fields.items():
        if isinstance(value, str):
            value = "".join(letter if letter.isprintable() else " " for letter in value)
        if value is not None:
            getattr(part, f"set{field}")(value)


def _ascii(letter: str) -> str:
    """Greek letters are spelt out, and accents dropped."""
    words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] != ["GREEK"]:
        return unicodedata.normalize("NFKD", letter)[0]
    return words[-1].title() if "CAPITAL" in words else words[-1].lower()


def _names_in(math_: Any) -> Iterator[str]:
    if math_.getType() == libsbml.AST_NAME:
        yield math_.getName()
    for number in range(math_.getNumChildren()):
        yield from _names_in(math_.getChild(number))
