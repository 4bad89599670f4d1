"""What all the variants of one model share: its graphs, and whatever has been compiled from them."""

from __future__ import annotations

import hashlib
import json
import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from epidsl.errors import Diagnostic, EpiError, ModelError
from epidsl.ir import graph
from epidsl.ir.expressions import Array, Place
from epidsl.ir.interpreter import Interpreter, members_first, members_last
from epidsl.ir.lowering import Equations, element_name
from epidsl.ir.node import Node, dependents, inputs_of
from epidsl.ir.program import Program
from epidsl.ir.terms import LoweringError
from epidsl.results.batches import SCENARIO, Batch
from epidsl.results.labels import Labels

Built = TypeVar("Built")

_MOST_KEPT = 256
_LONGEST_RECORDED = 1024

_recent: deque[Workspace] = deque(maxlen=4)


class Workspace:
    def __init__(self, program: Program, dense: frozenset[str] = frozenset()) -> None:
        self.program, self._dense = program, dense
        self._built: dict[Hashable, Any] = {}
        self._lock = threading.RLock()
        self.equations = self.build("equations", lambda: Equations(program, dense))
        self.build("initial", lambda: self.equations.initial)
        self.labels = Labels(program)
        _recent.append(self)
        parameters = self.equations.parameters
        self.inputs = {**parameters.inputs, SCENARIO: parameters.scenario}
        patterns = parameters.patterns
        self._sparse = {name: patterns[x] for name, x in parameters.values.items() if x in patterns}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.program, self._dense)

    def build(self, key: Hashable, make: Callable[[], Built]) -> Built:
        """`make()`, done once for each key. It must not depend on the parameters' values."""
        try:
            return self._built[key]
        except KeyError:
            pass
        with self._lock:
            if key not in self._built:
                try:
                    made = make()
                except LoweringError as error:
                    raise self.error_at(error.place, str(error)) from None
                if len(self._built) >= _MOST_KEPT:
                    del self._built[next(iter(self._built))]
                self._built[key] = made
            return self._built[key]

    def error_at(self, place: Place | None, message: str) -> ModelError:
        place = place or Place(self.program.file, 1, 1)
        lines = self.program.source.splitlines() if place.file == self.program.file else []
        line = "".join(lines[place.line - 1 : place.line])
        found = Diagnostic(
            "E900", message, place.line, place.column, place.file, "error", line, place.length
        )
        return ModelError([found])

    def suited_to(self, settings: Mapping[str, Array | None]) -> Workspace:
        """This one, or its twin if a setting fills a sparse table's zeros. None is any value."""
        filled = frozenset(
            name
            for name, mask in self._sparse.items()
            if name in settings and ((value := settings[name]) is None or value[..., ~mask].any())
        )
        if not filled:
            return self
        return self.build(filled, lambda: Workspace(self.program, self._dense | filled))

    def values(self, batch: Batch, members: slice = slice(None)) -> dict[Node, Array]:
        settings = {self.inputs[name]: batch.flat(name, members) for name in batch.settings}
        return self.equations.parameters.defaults | settings

    def check_ranges(self, batch: Batch) -> None:
        ranged = self.build("ranged", lambda: [p for p in self.program.parameters if p.range])
        if not ranged:
            return
        for first in range(0, batch.size, 100_000):
            values = self.values(batch, slice(first, first + 100_000))
            (outside,) = self._evaluate("outside", self._outside_ranges, values)
            if outside.any():
                raise self._range_error(batch, values, first, int(np.argmax(outside)))

    def parameter_values(self, batch: Batch) -> dict[str, float | Array]:
        """The values that all members share."""
        nodes = self.equations.parameters.values
        varied = dependents(
            nodes.values(), (self.inputs[n] for n, s in batch.settings.items() if s.dims)
        )
        found = self._evaluate(
            "all values", lambda: list(nodes.values()), self.values(batch, slice(0, 1))
        )
        values = {
            name: x[0] for name, x in zip(nodes, found, strict=True) if nodes[name] not in varied
        }
        shared = (p.name for p in self.program.parameters if p.name in values)
        return {
            name: values[name].copy() if values[name].ndim else float(values[name])
            for name in shared
        }

    def parameter_record(self, batch: Batch) -> str:
        """The values that all members share, as JSON. A long array is given by its checksum."""
        parameters = self.equations.parameters
        texts = self.build(
            "record",
            lambda: {n: _entry(n, parameters.defaults[x]) for n, x in parameters.inputs.items()},
        )
        shared = {n: s for n, s in batch.settings.items() if not s.dims and n != SCENARIO}
        texts = texts | {name: _entry(name, setting.values) for name, setting in shared.items()}
        computed = self.build(
            "computed",
            lambda: [
                n
                for n in texts
                if n in parameters.computed and self.inputs[n].size <= _LONGEST_RECORDED
            ],
        )
        if computed:
            values = self.values(batch, slice(0, 1))
            varied = {self.inputs[n] for n, setting in batch.settings.items() if setting.dims}
            found = self._evaluate(
                "values", lambda: [parameters.values[n] for n in computed], values
            )
            for name, value in zip(computed, found, strict=True):
                varies = varied and not varied.isdisjoint(inputs_of([parameters.values[name]]))
                texts[name] = "" if varies else _entry(name, value[0])
        for name, setting in batch.settings.items():
            if setting.dims:
                texts[name] = ""
        return "{" + ", ".join(filter(None, texts.values())) + "}"

    def _evaluate(
        self, key: Hashable, make: Callable[[], list[Node]], values: Mapping[Node, Array]
    ) -> list[Array]:
        def compiled() -> tuple[list[Node], Interpreter]:
            outputs = make()
            return inputs_of(outputs), Interpreter(inputs_of(outputs), outputs)

        inputs, evaluate = self.build(key, compiled)
        arrays = evaluate(*(members_last(node, values[node]) for node in inputs))
        return [members_first(array, array.shape[-1]) for array in arrays]

    def _ranges(self) -> list[Node]:
        """The values, lower bounds and upper bounds of all the parameters that have a range."""
        names = [parameter.name for parameter in self.program.parameters if parameter.range]
        triples = [(self.equations.value(name), *self.equations.bounds(name)) for name in names]
        return [graph.concat(column) for column in zip(*triples, strict=True)]

    def _outside_ranges(self) -> list[Node]:
        value, low, high = self._ranges()
        return [graph.largest(graph.maximum(low - value, value - high) > 0)]

    def _range_error(
        self, batch: Batch, values: Mapping[Node, Array], first: int, member: int
    ) -> EpiError:
        arrays = np.broadcast_arrays(*self._evaluate("ranges", self._ranges, values))
        value, low, high = (array[member] for array in arrays)
        element = at = int(np.argmax((value < low) | (value > high)))
        for parameter in self.program.parameters:
            size = math.prod(parameter.shape) if parameter.range else 0
            if element < size:
                break
            element -= size
        name = element_name(parameter.name, self.program.indices_of(parameter.name), element)
        message = f"`{name}` is {value[at]:.10g}, outside its range [{low[at]:g}, {high[at]:g}]"
        if not batch.settings:
            return self.error_at(parameter.place, message)
        at_member = f" at {batch.describe(first + member)}" if len(arrays[0]) > 1 else ""
        return EpiError(f"{message}{at_member}. The range is declared in {parameter.place}.")


def workspace_of(attrs: Mapping[str, Any]) -> Workspace | None:
    """The recent model that a result came from. It still has the tables that its source only names."""
    source = attrs.get("source")
    return next((w for w in reversed(tuple(_recent)) if w.program.source is source), None)


def _entry(name: str, value: Array) -> str:
    """A name needs no escaping in JSON."""
    if not value.ndim and math.isfinite(number := float(value)):
        return f'"{name}": {number!r}'
    if value.size <= _LONGEST_RECORDED:
        return f'"{name}": {json.dumps(value.tolist())}'
    if np.isnan(value.flat[0]):
        return ""
    checksum = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    return f'"{name}": {json.dumps({"shape": value.shape, "sha256": checksum})}'
