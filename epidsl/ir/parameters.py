"""A model's parameters as the inputs of its graphs.

A parameter that is computed from others has an input too. NaN there means "follow the formula", so
setting it, or not, never changes a graph.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from epidsl.ir import graph
from epidsl.ir.entries import SPARSE_FROM, pattern_of
from epidsl.ir.expressions import Array, Place, Ref, walk
from epidsl.ir.interpreter import evaluate
from epidsl.ir.node import Node
from epidsl.ir.program import Declaration, Program
from epidsl.ir.terms import LoweringError, Terms


class Parameters:
    """`inputs` and `values` are by name: what a caller gives, and what expressions read.

    The input `scenario` counts the model's scenarios from 1, and is 0 for none. Sums take a large
    table's zeros for granted, unless it is named in `dense`.
    """

    def __init__(self, program: Program, dense: frozenset[str] = frozenset()) -> None:
        self.program = program
        self.places: dict[Node, Place] = {}
        self.patterns: dict[Node, NDArray[np.bool_]] = {}
        self.scenario = graph.placeholder("scenario")
        self.inputs = {p.name: graph.placeholder(p.name, p.shape) for p in program.parameters}
        self._dense = dense
        changed = [item for scenario in program.scenarios.values() for item in scenario.values]
        self._in_scenarios = {item.name for item in changed}
        self.computed = frozenset(
            item.name for item in (*program.parameters, *changed) if _reads_names(item)
        )
        self.defaults = {self.inputs[p.name]: self.setting(p) for p in program.parameters}
        self.defaults[self.scenario] = np.zeros(())
        self.values = self._values({})
        for number, scenario in enumerate(program.scenarios.values(), start=1):
            if formulas := {item.name: item for item in scenario.values if _reads_names(item)}:
                chosen = graph.apply("eq", self.scenario, number)
                for name, value in self._values(formulas).items():
                    self.values[name] = graph.where(chosen, value, self.values[name])

    def setting(self, declaration: Declaration) -> Array:
        """What to give as the input so that the parameter is as declared here."""
        if _reads_names(declaration):
            return np.full(declaration.shape, np.nan)
        terms = Terms(self.program, graph.const(0.0), self.inputs.__getitem__, {}, self.places)
        value = terms.array(declaration.value, declaration.over)
        return value.data if value.op == "const" else np.array(evaluate([value], {})[0])

    def _values(self, formulas: Mapping[str, Declaration]) -> dict[str, Node]:
        known: dict[str, Node] = {}
        open_names: list[str] = []

        def value_of(name: str) -> Node:
            if name not in known:
                declared = self.program.declarations[name]
                if name in formulas and open_names[-1:] == [name]:
                    return terms.array(declared.value, declared.over)  # `beta = beta / 2`
                if name in open_names:
                    cycle = " -> ".join([*open_names[open_names.index(name) :], name])
                    place = next(formulas[n].place for n in open_names if n in formulas)
                    raise LoweringError(f"this scenario makes a cycle: {cycle}", place)
                open_names.append(name)
                known[name] = self._value(formulas.get(name, declared), terms)
                open_names.pop()
            return known[name]

        terms = Terms(self.program, graph.const(0.0), value_of, self.patterns, self.places)
        return {name: value_of(name) for name in self.program.order if name in self.inputs}

    def _value(self, declared: Declaration, terms: Terms) -> Node:
        name = declared.name
        if declared.kind == "let":
            return terms.array(declared.value, declared.over)
        value = self.inputs[name]
        pattern = None
        if name in self.computed:
            formula = terms.array(declared.value, declared.over)
            pattern = pattern_of(formula, self.patterns)
            value = graph.where(graph.is_nan(value), formula, value)
        elif value.ndim > 1 and value.size >= SPARSE_FROM:
            pattern = self.defaults[value] != 0
        if pattern is not None and name not in self._dense | self._in_scenarios:
            self.patterns[value] = pattern
        return value


def _reads_names(declaration: Declaration) -> bool:
    return any(isinstance(part, Ref) for part in walk(declaration.value))
