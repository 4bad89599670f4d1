"""The model itself, run by the adaptive solver under a control that was found on a mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidsl.analysis.control.mesh import Mesh
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.transcription import Member, Plan
from epidsl.analysis.simulate import may_be_infinite
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import Course, time_reach
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node

RTOL = 1e-9

_STATE, _PATH, _ENDS = "the state", "a constraint", "the objective"
_SAMPLES = np.array([1e-5, 0.25, 0.5, 0.75, 1 - 1e-5])
_ON_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Policy:
    """Controls that are straight from each of `knots` to the next.

    An event at a knot reads the piece after it if `leads`, and otherwise the piece before.
    """

    knots: Array
    firsts: Array
    slopes: Array
    leads: bool = True

    @classmethod
    def constant(cls, start: float, controls: Array) -> Policy:
        return cls(np.array([start]), controls[None], np.zeros((1, len(controls))))

    @classmethod
    def of(cls, plan: Plan) -> Policy:
        """An interior-point method stops a hair short of a bound, and this goes the rest of the way."""
        on, run = plan.on, plan.run
        mesh, held = on.mesh, on.problem.held
        means = run.controls.copy()
        means[:, held] = run.states[1:, on.problem.exact.state.size :]
        hair = np.minimum(_ON_BOUND * on.reach(means), 1e-4 * np.abs(means).max(axis=0) + 1e-8)
        means = np.where(
            means - on.low < hair, on.low, np.where(on.high - means < hair, on.high, means)
        )
        firsts, slopes = (
            means - on.rises / 2,
            on.rises / np.where(mesh.flows, mesh.lengths, 1)[:, None],
        )
        if not mesh.flows[-1] and mesh.flows.any():
            firsts[-1, ~held] = (means + on.rises / 2)[mesh.flows][-1, ~held]
        kept = ~mesh.jumps
        return cls(mesh.times[:-1][kept], firsts[kept], slopes[kept], not mesh.flags[:, -1].any())

    def at(self, times: Array, problem: Problem, mesh: Mesh) -> Array:
        def read(at: Array) -> Array:
            rows = (np.searchsorted(self.knots, at, side="right") - 1).clip(0)
            return self.firsts[rows] + self.slopes[rows] * (times - self.knots[rows])[:, None]

        return np.where(problem.held, read(times + self.lean(mesh)), read(times))

    def lean(self, mesh: Mesh) -> float:
        return mesh.slack if self.leads else -mesh.slack


@dataclass(frozen=True, eq=False)
class Trial:
    """`shown` has the user's names at the output times, and `states` the state at the mesh's times.

    `path` has the constraints along each step, and `ends` those at the end, in their own units.
    """

    shown: dict[str, Array]
    states: Array
    cost: float
    path: Array
    ends: Array

    @cached_property
    def peaks(self) -> Array:
        """The most in each step, with a parabola through any sample that tops its neighbours."""
        left, middle, right = self.path[:, :-2], self.path[:, 1:-1], self.path[:, 2:]
        bend, tilt = 2 * middle - left - right, (right - left) / 2
        is_top = np.abs(tilt) < bend
        tops = middle + np.where(is_top, tilt * tilt, 0) / np.where(is_top, 2 * bend, 1)
        return np.maximum(self.path.max(axis=1), tops.max(axis=1))

    def violations(self, member: Member) -> Array:
        """By how much each constraint fails, in its own units; below 0 where it has room."""
        ends = np.where(member.problem.ends.equal, np.abs(self.ends), self.ends)
        return np.concatenate([self.peaks.max(axis=0), ends])


def try_out(member: Member, policy: Policy, mesh: Mesh, times: Array, integrals: Array) -> Trial:
    """`integrals` is the rough size of each. An error of the run is raised."""
    study, problem = member.study, member.problem
    inside = (
        mesh.times[:-1, None] + mesh.lengths[:, None] * _SAMPLES[: 5 if len(problem.path) else 0]
    )
    every = np.unique(np.concatenate([times, mesh.times, inside.ravel()]))
    rows = 128
    while rows <= len(policy.knots):
        rows *= 8
    reach = time_reach(study, mesh.times)
    table = study.build(
        (problem, "trial", rows, reach), lambda: _Table(study, problem, rows, reach)
    )
    values = {
        **member.values,
        **table.values(policy, mesh),
        problem.integral_floor: 1e-3 * integrals,
    }
    outputs, failures = table.course.run(study, values, every, RTOL)
    if failures:
        raise failures[0]
    wanted = np.searchsorted(every, times)
    shown = {name: outputs[name][0, wanted] for name in problem.shown}
    path = np.empty((len(mesh), len(_SAMPLES), 0))
    if len(problem.path):
        path = outputs[_PATH][0, np.searchsorted(every, inside)]
    states, ends = outputs[_STATE][0, np.searchsorted(every, mesh.times)], outputs[_ENDS][0, -1]
    return Trial(shown, states, float(ends[0]), path, ends[1:])


class _Table:
    """The model with its controls looked up in a table of so many rows."""

    def __init__(self, study: Study, problem: Problem, rows: int, reach: float) -> None:
        count, time, exact = problem.control.size, problem.time, problem.exact
        self.knots, self.lean = graph.placeholder("knots", (rows,)), graph.placeholder("lean")
        self.firsts, self.slopes = (graph.placeholder("pieces", (rows * count,)) for _ in range(2))

        def controls(at: Node) -> Node:
            row = graph.maximum(graph.search(self.knots, at) - 1, 0)
            places = row * count + np.arange(count)
            since = time - graph.pick(self.knots, row)
            return graph.pick(self.firsts, places) + graph.pick(self.slopes, places) * since

        in_events = {
            problem.control: graph.where(problem.held, controls(time + self.lean), controls(time))
        }
        dynamics = exact.substituted({problem.control: controls(time)})
        dynamics = replace(dynamics, blocks=exact.substituted(in_events).blocks)
        outputs = {**problem.shown, _STATE: exact.state, _ENDS: problem.exact_ends}
        outputs = dict(zip(outputs, graph.substitute(outputs.values(), in_events), strict=True))
        if len(problem.path):
            (outputs[_PATH],) = graph.substitute(
                [problem.exact_path], {problem.control: controls(time)}
            )
        unchecked = may_be_infinite(study) | {_PATH, _ENDS}
        self.course = Course(dynamics, outputs, reach, unchecked=unchecked)

    def values(self, policy: Policy, mesh: Mesh) -> dict[Node, Array]:
        values = {self.lean: np.array(policy.lean(mesh))}
        given = (policy.knots, policy.firsts, policy.slopes)
        for node, array in zip((self.knots, self.firsts, self.slopes), given, strict=True):
            values[node] = np.full(
                node.size, mesh.times[-1] + mesh.span if node is self.knots else 0.0
            )
            values[node][: array.size] = array.ravel()
        return values
