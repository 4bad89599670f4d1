"""A threshold as the root of a residual, for its exact derivatives."""

from __future__ import annotations

import numpy as np

from epidsl.analysis.implicit import Implicit, Located
from epidsl.analysis.reproduction.derivatives import reproduction_form
from epidsl.analysis.reproduction.numbers import prepare
from epidsl.analysis.study import Study
from epidsl.analysis.threshold.values import threshold_values, with_level
from epidsl.backend import Values
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir import graph
from epidsl.ir.node import Node, ordered
from epidsl.results.settings import find_parameter


def implicit(study: Study, parameter: str | None = None, period: float | None = None) -> Implicit:
    if parameter is None:
        raise EpiError('Name the parameter whose threshold is meant, as in `parameter="v"`.')
    name, period = find_parameter(study.program, parameter).name, prepare(study, period, rounds=30)
    inner = reproduction_form(study, period, signed=True)
    return study.build(("threshold form", inner, name), lambda: _form(study, inner, name, period))


def _form(study: Study, inner: Implicit, name: str, period: float | None) -> Implicit:
    """The parameter joins the unknowns of R0, and R0 = 1 joins the residual."""
    unknown = graph.placeholder("unknown", (inner.unknown.size + 1,))
    residual = graph.concat([inner.residual, next(iter(inner.outputs.values())) - 1])
    changes = {inner.unknown: unknown[:-1], study.equations.value(name): unknown[-1]}

    def locate(study: Study, values: Values) -> Located:
        levels = threshold_values(study, name, values, period)[0]
        roots, held = (np.full((len(levels), x.size), np.nan) for x in (unknown, inner.held))
        error = NotApplicableError(f"No value of `{name}` brings R0 to 1.")
        failures: dict[int, EpiError] = dict.fromkeys(
            np.flatnonzero(np.isnan(levels)).tolist(), error
        )
        if (kept := np.flatnonzero(~np.isnan(levels))).size:
            found = inner.locate(study, with_level(study, name, values, levels[kept], kept))
            roots[kept], held[kept] = np.column_stack([found.unknown, levels[kept]]), found.held
            failures |= {int(kept[row]): error for row, error in found.failures.items()}
        return Located(roots, held, failures)

    residual = _substituted(study, residual, changes)
    return Implicit(unknown, inner.held, residual, {name: unknown[-1]}, locate, {name: ()})


def _substituted(study: Study, output: Node, changes: dict[Node, Node]) -> Node:
    """A parameter that is computed from a changed one stays in the graph, to be differentiated by.

    It does so as the difference from its twin, which is 0 whatever the other parameters are.
    """
    values = set(study.equations.parameters.values.values())
    new = {old: graph.broadcast(value, old.shape) for old, value in changes.items()}
    for node in ordered([output], changes):
        if node not in new:
            new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
            if node in values and new[node] is not node:
                follows, formula, given = node.args
                new[node] += graph.apply("finite", node - graph.where(1 - follows, given, formula))
    return new[output]
