"""How the optimal controls and trajectories change with parameters, by the implicit function theorem.

The size of each change is one more state, which never moves. The Newton step's feedback on those
states is then the derivative of the controls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epidsl.analysis.control import riccati
from epidsl.analysis.control.curvature import Expansion
from epidsl.analysis.control.envelope import time_slopes, twin_member
from epidsl.analysis.control.evidence import steps_at
from epidsl.analysis.control.newton import Search
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.refinement import carried_over, limited_slopes
from epidsl.analysis.control.transcription import Member, Plan, Transcription
from epidsl.analysis.control.trial import Policy
from epidsl.ir import graph
from epidsl.ir.derivatives import jvp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function

_AT_ONCE = 4
_SHARP, _BLURRED = 1e-10, 2e-4


def path_slopes(plan: Plan, twin: Problem, times: Array) -> Array:
    """With axes for the twin's `nudge`, for `times`, and for all of `shown` in one vector."""
    search = _centred(plan, times)
    on = search.on
    member = twin_member(on.member, twin)
    wider = member.study.build((twin, "wider"), lambda: _widened(twin))
    shifts = time_slopes(Transcription(member, on.scheme, on.mesh))
    steps, shares = steps_at(on.mesh, times)
    ends = steps + (shares > 0.5)
    at = {twin.time: times, twin.exact.state: search.run.states[ends, : twin.exact.state.size]}
    at[twin.control] = Policy.of(plan).at(times, twin, on.mesh)
    directions, slopes = np.eye(twin.nudge.size + _AT_ONCE, twin.nudge.size), []
    for first in range(0, twin.nudge.size, _AT_ONCE):
        some = directions[first : first + _AT_ONCE]
        initial, low, high = (
            np.broadcast_to(x, (_AT_ONCE, x.shape[1]))
            for x in member.evaluate(wider.constants, {wider.by_nudge: some})
        )
        policy = _feedback(search, member, wider, some, shifts @ some.T, np.stack([low.T, high.T]))
        for row in range(min(_AT_ONCE, twin.nudge.size - first)):
            if policy is None:
                slopes.append(np.full((len(times), wider.shown.outputs[0].size), np.nan))
                continue
            states, means = policy.follow(np.concatenate([initial[row], np.eye(_AT_ONCE + 1)[row]]))
            moved = shifts @ some[row]
            means = (
                means
                - on.rises
                * ((moved[1:] + moved[:-1]) / 2 / np.where(on.mesh.flows, on.mesh.lengths, 1))[
                    :, None
                ]
            )
            controls = _controls_at(on, means, states, times)
            controls = np.where(at[twin.control] <= member.low, low[row], controls)
            controls = np.where(at[twin.control] >= member.high, high[row], controls)
            changes = {wider.by_nudge: some[row], wider.by_control: controls}
            changes[wider.by_state] = states[ends, : twin.exact.state.size]
            slopes.append(member.evaluate(wider.shown, at | changes)[0])
    return np.array([np.broadcast_to(x, (len(times), x.shape[1])) for x in slopes])


def _centred(plan: Plan, times: Array) -> Search:
    """The answer on a mesh that holds the output times.

    A sharp switch would stick to the mesh and seem not to move, so a barrier blurs it over some steps.
    """
    slopes = limited_slopes(plan)
    mesh, means = plan.on.mesh, plan.run.controls
    jumps = np.abs(np.diff(means, axis=0))[~mesh.breaks[1:-1]] / plan.on.reach(means)
    is_switched = (jumps[:, ~plan.on.problem.held] > 0.1).any()
    finer, old = mesh.split(mesh.lengths * 200 / mesh.span)
    cut, older = finer.cut(times)
    on, start = carried_over(plan, plan.on.member, slopes, cut, old[older])
    search = Search(on, start)
    search.solve(1e-9, None)
    if is_switched:
        search = Search(on, replace(start, distance=_BLURRED * means.shape[1]))
        search.centre(25)
    search.penalties.harden(search.prices, _SHARP / search.scale)
    return search


@dataclass(frozen=True, eq=False)
class _Wider:
    """`problem` has the sizes of the `directions` as more states. They move the time of each point
    by `shifts` and that of an event by `delays`, and lengthen each step by `stretches`.

    `constants` and `shown` are derivatives along `by_nudge`, `by_state` and `by_control`.
    """

    problem: Problem
    directions: Node
    shifts: Node
    stretches: Node
    delays: Node
    by_nudge: Node
    by_state: Node
    by_control: Node
    constants: Function
    shown: Function


def _widened(twin: Problem) -> _Wider:
    size = twin.state.size
    state = graph.placeholder("state", (size + _AT_ONCE,))
    amounts = state[size:]
    directions = graph.placeholder("directions", (_AT_ONCE, twin.nudge.size))
    shifts, stretches, delays = (graph.placeholder("motion", (_AT_ONCE,)) for _ in range(3))
    changes = {twin.state: state[:size], twin.nudge: amounts @ directions}
    rate, excess = graph.substitute(
        [twin.rate, twin.path.excess], {**changes, twin.time: twin.time + amounts @ shifts}
    )
    (jump,) = graph.substitute([twin.jump], {**changes, twin.time: twin.time + amounts @ delays})
    cost, ends = graph.substitute([twin.cost, twin.ends.excess], changes)
    problem = replace(
        twin,
        state=state,
        rate=graph.concat([rate * (1 + amounts @ stretches), graph.zeros(amounts.shape)]),
        jump=graph.concat([jump, amounts]),
        cost=cost,
        path=replace(twin.path, excess=excess),
        ends=replace(twin.ends, excess=ends),
    )
    along = {
        node: graph.placeholder("change", node.shape)
        for node in (twin.nudge, twin.exact.state, twin.control)
    }
    constants = Function(
        tuple(jvp([twin.initial, twin.low, twin.high], {twin.nudge: along[twin.nudge]}))
    )
    shown = Function(tuple(jvp([graph.concat(twin.shown.values())], along)))
    by_nudge, by_state, by_control = along.values()
    return _Wider(
        problem,
        directions,
        shifts,
        stretches,
        delays,
        by_nudge,
        by_state,
        by_control,
        constants,
        shown,
    )


def _feedback(
    search: Search, member: Member, wider: _Wider, directions: Array, shifts: Array, bounds: Array
) -> riccati.Policy | None:
    """`shifts` is the motion of the mesh's times, and `bounds` that of the controls' bounds."""
    on, run, mesh = search.on, search.run, search.on.mesh
    growth = np.diff(shifts, axis=0)[:, None]
    at_points = shifts[:-1, None] + on.scheme.nodes[:, None] * growth
    stretches = np.broadcast_to(
        growth / np.where(mesh.flows, mesh.lengths, 1)[:, None, None], at_points.shape
    )
    motion = {wider.directions: directions, wider.delays: shifts[:-1][mesh.jumps]}
    motion |= {
        wider.shifts: at_points.reshape(-1, _AT_ONCE),
        wider.stretches: stretches.reshape(-1, _AT_ONCE),
    }
    member = replace(member, problem=wider.problem, values={**member.values, **motion})

    def padded(array: Array) -> Array:
        return np.concatenate([array, np.zeros((*array.shape[:-1], _AT_ONCE))], axis=-1)

    longer = replace(run, states=padded(run.states), inner=padded(run.inner))
    wide = Transcription(member, on.scheme, mesh, on.rises, on_average=on.averaged.any())
    expansion = Expansion(wide, longer, padded(search.costates), search.prices, by_points=True)
    transitions, costs, final = search.quadratic(expansion)
    pulls = -np.einsum("skm,smp->kmp", search.holding, bounds)
    count = run.controls.shape[1]
    costs[:, :count, -1 - _AT_ONCE : -1] += pulls
    costs[:, -1 - _AT_ONCE : -1, :count] += pulls.transpose(0, 2, 1)
    search.damping = search.last_damping = 0.0
    return search.convex_policy(transitions, costs, final, least=1e-8)


def _controls_at(on: Transcription, means: Array, states: Array, times: Array) -> Array:
    """Straight through the means of the two nearest steps, but never across a break."""
    mesh, held = on.mesh, on.problem.held
    flowing = np.flatnonzero(mesh.flows)
    steps, shares = steps_at(mesh, times)
    own = flowing[(np.searchsorted(flowing, steps, side="right") - 1).clip(0)]
    forward = np.where(shares > 0.5, ~mesh.breaks[own + 1], mesh.breaks[own])
    other = np.where(forward, own + ~mesh.breaks[own + 1], own - ~mesh.breaks[own])
    apart = np.where(other == own, np.inf, mesh.middles[other] - mesh.middles[own])
    controls = means[own] + ((times - mesh.middles[own]) / apart)[:, None] * (
        means[other] - means[own]
    )
    if held.any():
        before = np.searchsorted(mesh.times, times).clip(1)
        first = on.problem.exact.state.size
        controls[:, held] = states[
            before if mesh.flags[:, -1].any() else steps, first : first + held.sum()
        ]
    return controls
