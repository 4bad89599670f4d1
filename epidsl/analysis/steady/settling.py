"""The state that a run ends in, where that depends on the whole way there."""

from __future__ import annotations

import dataclasses

import numpy as np

from epidsl.analysis.simulate import plain_dynamics
from epidsl.analysis.steady.problem import SteadyProblem
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import Course, time_reach
from epidsl.backend import Values, member_count, select_members
from epidsl.ir import graph
from epidsl.ir.dynamics import Dynamics
from epidsl.ir.expressions import Array

_LONGER = 16
_MOST_TRIES = 7
_RTOL = 1e-11


def final_states(study: Study, problem: SteadyProblem, values: Values) -> Array:
    """The whole state of each member after a very long run, or NaN if it does not come to rest."""
    equations, horizon = problem.equations, problem.equations.program.horizon
    span = horizon.end - horizon.start if horizon else 100.0
    final = np.full((member_count(values), equations.state.size), np.nan)
    going = np.arange(len(final))
    for _ in range(_MOST_TRIES if problem.period is None else 3):
        span *= _LONGER
        times = equations.start + span * np.array([0.55, 1.0])
        reach = time_reach(study, times)
        course = study.build(
            ("settling", problem, reach), lambda r=reach: _course(study, problem, r)
        )  # type: ignore[misc]
        outputs, failures = course.run(study, select_members(values, going), times, _RTOL)
        states, scale = outputs["state"], outputs["scale"][:, -1]
        before, after = states[:, 0, problem.positions], states[:, 1, problem.positions]
        is_rising = (after > 1.01 * before) & (after > 1e-16 * scale) & problem.infected
        at_rest = ((np.abs(after - before) <= 1e-9 * scale) & ~is_rising).all(axis=1)
        states[:, 1, problem.positions] = np.where(np.abs(after) < 1e-11 * scale, 0.0, after)
        final[going[at_rest]] = states[at_rest, 1]
        at_rest[list(failures)] = True
        if not (going := going[~at_rest]).size:
            break
    return final


def _course(study: Study, problem: SteadyProblem, reach: float) -> Course:
    equations = problem.equations
    unknown = graph.take(equations.state, problem.positions)
    (scale,) = graph.substitute([problem.scale], {problem.unknown: unknown})
    return Course(_dynamics(study, problem), {"state": equations.state, "scale": scale}, reach)


def _dynamics(study: Study, problem: SteadyProblem) -> Dynamics:
    dynamics, equations = plain_dynamics(study), problem.equations
    if not problem.disease_free:
        return dynamics
    healthy = graph.where(equations.infected, 0.0, problem.change)
    if problem.period is not None:
        return dataclasses.replace(dynamics, initial=problem.whole_start)
    return dataclasses.replace(dynamics, initial=problem.whole_start, rate=healthy, blocks=())
