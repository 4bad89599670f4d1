"""What is settled for a member before the search: its scales, its scheme and its first mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epidsl.analysis.control.mesh import Mesh, coarsest_mesh
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.steps import CLASSICAL, RADAU, Scheme
from epidsl.analysis.control.transcription import Member, reads_controls
from epidsl.analysis.control.trial import Policy, Trial, try_out
from epidsl.analysis.failures import located
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.errors import EpiError, SolverError
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function, Iteration

STABLE = 2.4
"""The longest stable step of the explicit scheme, times the model's fastest rate."""

_FIRST_STEPS = 40
_MOST_EXPLICIT = 400
_POWERS = 16


@dataclass(frozen=True, eq=False)
class Setup:
    """`levels` are constant controls to start from, and `limits` the constraints' fixed levels.

    `uncontrolled` is None if that run fails.
    """

    member: Member
    scheme: Scheme
    mesh: Mesh
    levels: Array
    limits: Array
    uncontrolled: Trial | None


def set_up(study: Study, problem: Problem, values: Values, times: Array, end: float) -> Setup:
    constants = (problem.initial, problem.low, problem.high, problem.declared)
    function = study.build((problem, "constants"), lambda: Function(constants))
    start = study.equations.start
    initial, low, high, declared = (x[0] for x in study.evaluate(function, values))
    for at in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
        raise EpiError(
            f"No value of `{problem.labels[at]}` is allowed: its range is [{low[at]:g}, {high[at]:g}]."
        )
    values = {**values, problem.corners.widths: np.zeros(problem.corners.widths.shape)}
    unit, levels = _levels(low, high, declared, end - start)
    member = Member(study, problem, values, initial, low, high, declared, unit, np.empty(0))
    coarsest = coarsest_mesh(study, problem, values, start, end)
    mesh, _ = coarsest.split(coarsest.lengths * _FIRST_STEPS / coarsest.span)

    def under(controls: Array) -> Trial:
        sizes = np.full(problem.integral_floor.shape, 1e-3)
        return try_out(member, Policy.constant(start, controls), mesh, times, sizes)

    try:
        guide = uncontrolled = under(declared)
    except SolverError as error:
        uncontrolled = None
        for level in levels:
            try:
                guide = under(level)
                break
            except SolverError:
                continue
        else:
            raise error from None
    states = np.tile(initial, (len(mesh) + 1, 1))
    states[:, : guide.states.shape[1]] = guide.states
    sizes, limits = _sizes(member, mesh, states, levels)
    member = replace(member, sizes=sizes)
    pace = max(paces(member, mesh, states, level).max() for level in levels[:3])
    needed = pace * mesh.span / STABLE
    if needed > max(_MOST_EXPLICIT, len(mesh), 0.5 * problem.state.size**2):
        return Setup(member, RADAU, mesh, levels, limits, uncontrolled)
    if needed > _FIRST_STEPS:
        mesh, _ = coarsest.split(coarsest.lengths * pace / STABLE)
    return Setup(member, CLASSICAL, mesh, levels, limits, uncontrolled)


def paces(member: Member, mesh: Mesh, states: Array, controls: Array) -> Array:
    """The model's fastest rate at the start of each step, by the power method."""
    problem = member.problem
    loop = member.study.build((problem, "pace"), lambda: _power_method(problem))
    at = {problem.time: mesh.times[:-1], problem.probe: mesh.middles}
    at |= {problem.state: states[:-1], problem.control: controls}
    found = member.study.evaluate(loop, {**member.values, **at})[0]
    return np.nan_to_num(found, nan=0.0, posinf=0.0)


def check_start(member: Member, mesh: Mesh) -> None:
    """A limit that the first state already breaks is beyond any control."""
    problem = member.problem
    if not len(problem.path) or mesh.flags[0, :-1].any():
        return
    at = {problem.time: mesh.times[0], problem.probe: mesh.middles[0]}
    at |= {problem.state: member.initial, problem.control: member.declared}
    excess = member.evaluate(_measures(member), at)[0][0][: len(problem.path)]
    given = ~reads_controls(member) & ~problem.held.any()
    for row in np.flatnonzero(given & (excess > 1e-6 * member.sizes[: len(excess)])):
        raise SolverError(
            f"{located(member.study.equations, problem.path.places[row])}the problem is infeasible: "
            f"`{problem.path.labels[row]}` cannot hold. It fails by {excess[row]:.4g} at the start."
        )


def _levels(low: Array, high: Array, declared: Array, span: float) -> tuple[Array, Array]:
    """A typical size for each control, and levels that span its range: the middle and ends first."""
    width, near = high - low, np.clip(declared, low, high)
    ends = np.nan_to_num(np.abs([low, high, near]), posinf=0.0).max(axis=0)
    unit = np.where(
        np.isfinite(width) & (width > 0), width, np.where(ends > 0, ends, min(1.0, 10 / span))
    )
    lowest = np.where(np.isfinite(low), low, near - unit)
    highest = np.where(np.isfinite(high), high, near + unit)
    shares = np.array([0.5, 0.0, 1.0, 0.1])[:, None]
    return unit, lowest + shares * (highest - lowest)


def _measures(member: Member) -> Function:
    path, ends = member.problem.path, member.problem.ends
    graphs = (graph.concat([path.excess, ends.excess]), graph.concat([path.level, ends.level]))
    return member.study.build((member.problem, "measures"), lambda: Function(graphs))


def _sizes(member: Member, mesh: Mesh, states: Array, levels: Array) -> tuple[Array, Array]:
    """Each constraint's size, and its level if that is fixed. A level of 0 says nothing of size, so
    there it is how far the two sides get apart.
    """
    problem = member.problem
    if not problem.is_constrained:
        return np.empty(0), np.empty(0)
    at = {problem.time: mesh.times[1:], problem.probe: mesh.middles, problem.state: states[1:]}
    controls = levels[np.arange(len(mesh)) % len(levels)]
    excess, sides = member.evaluate(_measures(member), {**at, problem.control: controls})
    apart = np.nan_to_num(np.abs(excess), nan=0.0, posinf=0.0).max(axis=0)
    sizes = np.nan_to_num(np.abs(sides), nan=0.0, posinf=np.inf).max(axis=0)
    fixed = np.where((sides == sides[0]).all(axis=0), sides[0], np.nan)
    return np.where(sizes > 0, sizes, np.where(apart > 0, apart, 1.0)), fixed


def _power_method(problem: Problem) -> Iteration:
    """Growth over the later passes only, so that neither the states' scales nor rotation mislead."""
    size = problem.state.size
    state = graph.placeholder("power", (size + 2,))
    vector, count, logarithm = state[:size], state[size], state[size + 1]
    (image,) = jvp([problem.rate], {problem.state: vector})
    growth: Node = graph.largest(graph.apply("abs", image))
    logarithm_after = logarithm + graph.where(count < _POWERS / 2, 0, graph.apply("log", growth))
    return Iteration(
        state,
        graph.concat([np.cos(np.arange(size) ** 2.0) + 0.1, 0.0, 0.0]),
        graph.concat([image / growth, count + 1, logarithm_after]),
        count >= _POWERS,
        _POWERS,
        (graph.apply("exp", logarithm * 2 / _POWERS),),
    )
