"""Derivatives of the optimal objective: by the envelope theorem, those of the Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidsl.analysis.control.answers import answers, checked_times
from epidsl.analysis.control.problem import Problem, problem_of
from epidsl.analysis.control.transcription import Member, Plan, Transcription
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.errors import EpiError
from epidsl.ir import graph
from epidsl.ir.derivatives import gradient, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node, inputs_of
from epidsl.ir.problems import Function

_APART = 1e-7


def derivatives(
    study: Study, output: str, parameters: Sequence[str], times: Any = None, method: str = "auto"
) -> tuple[Array, dict[str, Array]]:
    """The objective and its derivative by each parameter; NaN where the search does not converge."""
    if output not in ("objective", study.own("objective")):
        raise EpiError(
            f'`control` has no output {output!r} to differentiate. Use "objective"; '
            'differentiable("control") also has the controls and the states.'
        )
    twin, grid = problem_of(study, tuple(parameters)), checked_times(study, times, method)
    value, slopes = np.full(study.size, np.nan), np.full((study.size, twin.nudge.size), np.nan)
    for member, answer in enumerate(
        answers(study, set_apart(study, study.values), grid, method, study.size)
    ):
        if not isinstance(answer, EpiError):
            if not answer.doubt:
                value[member], slopes[member] = (
                    twin.sign * answer.trial.cost,
                    objective_slopes(answer.plan, twin),
                )
        elif not study.batch.axes:
            raise answer
    shapes = [study.equations.value(name).shape for name in parameters]
    parts = np.split(
        slopes, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1], axis=1
    )
    return value, {
        n: x.reshape(-1, *shape) for n, x, shape in zip(parameters, parts, shapes, strict=True)
    }


def set_apart(study: Study, values: Values) -> dict[Node, Array]:
    """With events and switches a hair earlier, each by its own amount, so that any that are due
    together can move apart.
    """
    problem = problem_of(study)
    times = [x for clock in problem.clocks for x in (clock.first, clock.period) if x is not None]
    moved, count = dict(values), 0
    for node in inputs_of([*times, problem.next_switch]):
        if node in study.equations.parameters.inputs.values():
            shares = np.sqrt(np.arange(count, count + node.size) % 97 + 2.0).reshape(node.shape)
            moved[node], count = np.asarray(values[node] * (1 - _APART * shares)), count + node.size
    return moved


def twin_member(member: Member, twin: Problem) -> Member:
    """The same member in a problem whose parameters can be nudged."""
    extra = {
        twin.nudge: np.zeros(twin.nudge.shape),
        twin.corners.widths: member.values[member.problem.corners.widths],
    }
    return replace(member, problem=twin, values={**member.values, **extra})


def objective_slopes(plan: Plan, twin: Problem) -> Array:
    """By each element of the twin's `nudge`."""
    member = twin_member(plan.on.member, twin)
    on = Transcription(member, plan.on.scheme, plan.on.mesh, plan.on.rises, on_average=False)
    steps, mesh, build = on.steps, on.mesh, member.study.build
    along = build(
        (steps, "envelope"),
        lambda: Function(tuple(steps.slopes([twin.nudge, steps.start, steps.length]))),
    )
    given = on.step_values(plan.run, plan.prices) | {steps.costate: plan.costates[1:]}
    direct, by_start, by_length = (
        np.broadcast_to(x, (len(mesh), *x.shape[1:])) for x in member.evaluate(along, given)
    )
    by_time = np.append(by_start - by_length, 0.0) + np.append(0.0, by_length)
    weights, at_ends = build((twin, "envelope"), lambda: _at_ends(twin))
    pushes = np.where(on.used, plan.by_mean, 0.0)
    prices = (1.0, on.scattered(plan.prices / on.sizes)[1], plan.costates[0])
    bounds = (
        pushes.clip(min=0).sum(axis=0) * np.isfinite(member.low),
        pushes.clip(max=0).sum(axis=0) * np.isfinite(member.high),
    )
    given = {
        weights: np.hstack([*prices, *bounds]),
        twin.time: mesh.times[-1],
        twin.state: plan.run.states[-1],
    }
    total = direct.sum(axis=0) + by_time @ time_slopes(on) + member.evaluate(at_ends, given)[0][0]
    return twin.sign * total


def time_slopes(on: Transcription) -> Array:
    """How each of the mesh's times moves with the nudge: those of events and switches do."""
    member, problem, mesh = on.member, on.problem, on.mesh
    slopes = np.zeros((len(mesh.times), problem.nudge.size))
    slack = mesh.slack

    def value_and_slope(node: Node, given: Values) -> list[Array]:
        function = member.study.build(
            (node, "slope"), lambda: Function((node, gradient(node, problem.nudge)))
        )
        return member.evaluate(function, given)

    def move(times: Array, by: Array) -> None:
        for time, slope in zip(times, by, strict=True):
            if mesh.times[0] < time < mesh.times[-1]:
                slopes[np.abs(mesh.times - time) <= 2 * slack] = slope

    if graph.number(problem.next_switch) != np.inf:
        move(
            *value_and_slope(problem.next_switch, {problem.probe: mesh.times[mesh.breaks] + slack})
        )
    for block, clock in enumerate(problem.clocks):
        times = mesh.times[:-1][mesh.flags[:, block] > 0]
        first, slope = value_and_slope(clock.first, {})
        slope = np.repeat(slope, len(times), axis=0)
        if clock.period is not None:
            period, stretch = value_and_slope(clock.period, {})
            slope += np.round((times - first) / period)[:, None] * stretch
        move(times[slope.any(axis=1)], slope[slope.any(axis=1)])
    return slopes


def _at_ends(problem: Problem) -> tuple[Node, Function]:
    parts = graph.concat(
        [problem.cost, problem.ends.excess, problem.initial, problem.low, problem.high]
    )
    weights = graph.placeholder("weights", parts.shape)
    return weights, Function(tuple(vjp([(parts, weights)], [problem.nudge])))
