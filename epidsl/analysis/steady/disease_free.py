"""The disease-free state: where the model goes once the infected are moved back to their origins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.failures import located
from epidsl.analysis.steady.diagram import arrows_of
from epidsl.analysis.steady.problem import SteadyProblem, steady_problem
from epidsl.analysis.steady.roots import RUNAWAY, TOLERANCE, Method, root_finder
from epidsl.analysis.steady.sparse_roots import SparseFinder
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count
from epidsl.errors import EpiError, NotApplicableError, SolverError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node
from epidsl.ir.problems import Function, Iteration

_MOST_DENSE = 120
_MOST_STEPS = 400


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """For each member, the whole state and the unknown of the disease-free problem; NaN if it fails."""

    state: Array
    unknown: Array
    failures: Mapping[int, EpiError]


def find_disease_free(study: Study, values: Values) -> DiseaseFree:
    """Time stays at the start, and events beside continuous flows are left out."""
    problem = steady_problem(study, disease_free=True)
    search = study.build("disease-free search", lambda: _Search(problem))
    members = member_count(values)
    unknown, converged, state, entering, runaway = (
        array if len(array) == members else np.repeat(array, members, axis=0)
        for array in search.run(study, values)
    )
    failures: dict[int, EpiError] = {}
    failed = np.flatnonzero((converged == 0) | (entering >= 0))
    if failed.size:
        causes = np.stack([entering[failed], runaway[failed]], axis=1).astype(int)
        kinds, kind_of = np.unique(causes, axis=0, return_inverse=True)
        errors = [_reason(problem, *kind) for kind in kinds.tolist()]
        failures = {int(m): errors[kind] for m, kind in zip(failed, kind_of.ravel(), strict=True)}
        state, unknown = np.array(state), np.array(unknown)
        state[failed] = unknown[failed] = np.nan
    return DiseaseFree(state, unknown, failures)


class _Search:
    def __init__(self, problem: SteadyProblem) -> None:
        self.problem = problem
        self.findings = (problem.state, _entering(problem), _runaway(problem))

    def run(self, study: Study, values: Values) -> list[Array]:
        problem = self.problem
        if 0 < problem.size <= _MOST_DENSE:
            return study.evaluate(self._dense, values)
        start, at_rest, *findings = study.evaluate(self._at_start, values)
        if at_rest.all():
            return [start, at_rest, *findings]
        unknown, converged = self._sparse.run(study, values)
        if len(unknown) == 1:
            values = {**values, problem.unknown: unknown[0]}
        else:
            values = {**values, problem.unknown: unknown}
        return [unknown, converged, *study.evaluate(self._at_end, values)]

    @cached_property
    def _arguments(self) -> tuple[Node, Node, Node, Node, Node, Node]:
        p = self.problem
        return p.unknown, p.rate, p.start, p.scale, p.low, p.high

    @cached_property
    def _first_step(self) -> Node:
        p = self.problem
        pace = graph.largest((p.turnover + apply("abs", p.rate)) / p.scale)
        return graph.substitute([where(pace > 0, 0.1 / pace, 1.0)], {p.unknown: p.start})[0]

    @cached_property
    def _dense(self) -> Iteration:
        return root_finder(
            *self._arguments,
            first_step=self._first_step,
            jacobian=self.problem.slopes,
            limit=_MOST_STEPS,
            outputs=self.findings,
            terms=self.problem.turnover,
            cautious=True,
        )

    @cached_property
    def _sparse(self) -> SparseFinder:
        method = Method(*self._arguments, self._first_step, self.problem.turnover)
        return SparseFinder(method, _MOST_STEPS)

    @cached_property
    def _at_start(self) -> Function:
        p = self.problem
        at_rest = graph.smallest(apply("abs", p.rate) <= 0.01 * TOLERANCE * p.turnover)
        outputs = [p.unknown, at_rest, *self.findings]
        return Function(tuple(graph.substitute(outputs, {p.unknown: p.start})))

    @cached_property
    def _at_end(self) -> Function:
        return Function(self.findings)


def _entering(problem: SteadyProblem) -> Node:
    """The number of an arrow that brings infection where there is none, or -1."""
    equations, found = problem.equations, graph.const(-1.0)
    infected = np.append(equations.infected, False)
    # A source of infection may have emptied a compartment that it drew on at first.
    fullest = where(
        problem.is_count, graph.maximum(problem.unknown, problem.start), problem.unknown
    )
    for number, arrow in reversed(list(enumerate(arrows_of(equations)))):
        if (enters := infected[arrow.targets] & arrow.present).any():
            (total,) = graph.substitute(problem.at([arrow.total]), {problem.unknown: fullest})
            found = where(graph.largest((total > 0) * enters), number, found)
    return found


def _runaway(problem: SteadyProblem) -> Node:
    """The number of an unknown that has grown out of all proportion, or -1."""
    grown = apply("abs", problem.unknown) / problem.first_scale
    is_most = (grown >= graph.largest(grown)) * (grown > RUNAWAY**0.5)
    return graph.maximum(graph.largest(where(is_most, np.arange(problem.size), -1.0)), -1.0)


def _reason(problem: SteadyProblem, entering: int, runaway: int) -> EpiError:
    if entering >= 0:
        flow = arrows_of(problem.equations)[entering].flow
        ends = (end.name if end else "outside" for end in (flow.source, flow.target))
        return NotApplicableError(
            f"No disease-free state: the flow `{flow.name or ' -> '.join(ends)}` brings infection "
            f"even when nobody is infected. It is in {located(problem.equations, flow.place)[:-2]}."
        )
    if runaway >= 0:
        return NotApplicableError(
            f"No disease-free state: without infection, `{problem.label(runaway)}` grows without bound."
        )
    return SolverError(
        "No disease-free state was found: without infection, the model does not come to rest."
    )
