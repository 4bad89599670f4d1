"""Slopes that keep a limit on a control level across each step.

Such a limit, as on doses a day, drifts with the state. A step that had to meet it at both ends would
leave room unused, at a cost that falls only as fast as the step's length. So a search meets it on
average, and the controls are then tilted until it holds at both ends.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epidsl.analysis.control.transcription import Plan, Run, Transcription, reads_controls
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function
from epidsl.ir.sparsity import jacobian_pattern

_PASSES = 2
NEARLY_BINDING = 1e-3


def levelled(plan: Plan) -> Plan:
    """The same means, on a transcription that enforces every limit at both ends of a step."""
    on, run = plan.on, plan.run
    member, controls = on.member, run.controls
    if not reads_controls(member).any():
        return plan
    reach = on.reach(controls)
    room = np.minimum(2 * np.minimum(controls - member.low, member.high - controls), reach)
    room *= on.used & ~on.problem.held & (room > 1e-5 * reach)
    first, last = _levers(on, run, 0), _levers(on, run, 1)
    levers = (first + last) / 2
    if on.averaged.any():
        on, run = _tilted(on, controls, levers, room)
    # A rise moves a limit's mean a third as much as the mean of its ends, which the search saw.
    prices = on.scattered(plan.prices)[0].sum(axis=1, keepdims=True)
    by_rise = plan.by_rise[:, None] - prices @ (last - first) / 6
    # Nothing can be gained from a slope that a binding limit forbids.
    binding = levers * (_drifts(on, run)[1] < NEARLY_BINDING)[..., None]
    by_rise -= by_rise @ least_change(binding, room) @ binding
    return replace(plan, on=on, run=run, by_rise=by_rise[:, 0])


def sloping(on: Transcription) -> np.ndarray:
    """Which controls may bring slopes to a finer mesh.

    Linear controls that share a limit trade places freely, and a slope would keep one off its bound.
    """
    problem = on.problem
    if problem.control.size == 1 or not reads_controls(on.member).any():
        return np.ones(problem.control.size, bool)

    def curved() -> np.ndarray:
        costate = graph.placeholder("costate", problem.state.shape)
        (slope,) = vjp([(problem.rate, costate)], [problem.control])
        return jacobian_pattern(slope, problem.control).diagonal()

    return on.member.study.build((problem, "curved"), curved)


def _tilted(
    on: Transcription, controls: Array, levers: Array, room: Array
) -> tuple[Transcription, Run]:
    on = Transcription(on.member, on.scheme, on.mesh, on.rises, on_average=False)
    run = on.run(controls)
    for _ in range(_PASSES):
        drift, slack = _drifts(on, run)
        binding = levers * (slack < np.abs(drift) + NEARLY_BINDING)[..., None]
        tilts = least_change(binding, room) @ (np.clip(drift, -slack, slack) - drift)[..., None]
        rises = np.clip(on.rises + tilts[..., 0], -room, room)
        tilted = Transcription(on.member, on.scheme, on.mesh, rises, on_average=False)
        if not np.isfinite((tried := tilted.run(controls)).cost):
            break
        on, run = tilted, tried
    return on, run


def _levers(on: Transcription, run: Run, end: int) -> Array:
    """The Jacobian of the limits by the controls, at one end of each step."""
    member, problem, steps = on.member, on.problem, slice(end, end + len(on.mesh))
    function = member.study.build(
        (problem, "levers"), lambda: Function((jacobian(problem.path.excess, problem.control),))
    )
    at = {problem.time: on.mesh.times[steps], problem.probe: on.mesh.middles}
    at |= {problem.state: run.states[steps], problem.control: run.controls + (end - 0.5) * on.rises}
    levers = member.evaluate(function, at)[0] / member.sizes[: len(problem.path), None]
    return np.where(on.enforced[:, 0, :, None] & np.isfinite(levers), levers, 0.0)


def _drifts(on: Transcription, run: Run) -> tuple[Array, Array]:
    """How much each limit's excess rises over each step, and how much it may."""
    path = on.scattered(run.excess)[0]
    return path[:, 1] - path[:, 0], np.maximum(-path.sum(axis=1), 0) * ~on.problem.path.equal


def least_change(levers: Array, room: Array) -> Array:
    """The least change in the controls for a change in the limits, shared by the room they have."""
    shared = levers.transpose(0, 2, 1) * room[..., None]
    return shared @ np.linalg.pinv(levers @ shared, hermitian=True)
