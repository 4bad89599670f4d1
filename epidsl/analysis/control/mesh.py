"""The steps in time on which a control is sought, with every event and switch at a step's end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.control.problem import Problem
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.errors import SolverError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function

MOST_STEPS = 40_000
SLACK = 1e-11


@dataclass(frozen=True, eq=False)
class Mesh:
    """Steps between `times`. One with any of its `flags` set takes no time, and runs events.

    `breaks` marks the times at which the model itself changes, and so the control may jump. The
    last step never runs events, though it may take no time.
    """

    times: Array
    flags: Array
    breaks: np.ndarray

    def __len__(self) -> int:
        return len(self.flags)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def middles(self) -> Array:
        return self.times[:-1] + self.lengths / 2

    @cached_property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def slack(self) -> float:
        """Times that are closer than this are one."""
        return SLACK * float(max(abs(self.times[0]), abs(self.times[-1])))

    @cached_property
    def jumps(self) -> np.ndarray:
        return np.asarray(self.flags.any(axis=1))

    @cached_property
    def flows(self) -> np.ndarray:
        """The steps that take time."""
        return self.lengths > 0

    def split(self, parts: Array) -> tuple[Mesh, np.ndarray]:
        """With each step in so many equal parts, and the old step that each new one lies in."""
        counts = np.where(self.flows, np.ceil(parts - 1e-9).clip(1), 1).astype(int)
        old = np.repeat(np.arange(len(self)), counts)
        part = np.arange(len(old)) - (np.cumsum(counts) - counts)[old]
        times = self.times[old] + self.lengths[old] * part / counts[old]
        breaks = np.append(self.breaks[old] & (part == 0), True)
        return Mesh(np.append(times, self.times[-1]), self.flags[old], breaks), old

    def cut(self, times: Array) -> tuple[Mesh, np.ndarray]:
        """With more times, apart from those that are next to one already there."""
        times = np.unique(times[(times > self.times[0]) & (times < self.times[-1])])
        at = np.searchsorted(self.times, times)
        room = np.minimum(self.times[at] - times, times - self.times[at - 1])
        apart = (room > 1e-6 * self.span) & (np.diff(times, prepend=-np.inf) > 1e-6 * self.span)
        at, times = at[apart], times[apart]
        old = np.insert(np.arange(len(self)), at, at - 1)
        mesh = Mesh(
            np.insert(self.times, at, times), self.flags[old], np.insert(self.breaks, at, False)
        )
        return mesh, old


def coarsest_mesh(study: Study, problem: Problem, values: Values, start: float, end: float) -> Mesh:
    """One step from each event or switch to the next."""
    slack = SLACK * max(abs(start), abs(end))
    due = event_times(study, problem, values, start, end)
    switches = switch_times(study, problem, values, start, end)
    every = np.sort(np.concatenate([*due, switches]))
    inner = every[(every > start + slack) & (every < end - slack)]
    points = np.concatenate([[start], inner[np.diff(inner, prepend=-np.inf) > slack], [end]])
    flags = np.zeros((len(points), problem.flags.size))
    for block, times in enumerate(due):
        flags[np.searchsorted(points, times - 2 * slack), block] = 1
    if problem.held.any():
        decides = flags[:, :-2] @ problem.reading > 0
        if decides[0]:
            flags[decides, -2] = 1
        else:
            flags[0, -1], flags[1:-1, -1] = 1, decides[1:-1]
    jumps = flags.sum(axis=1) > 0
    times = np.repeat(points, 1 + jumps)
    steps = np.zeros((len(times), flags.shape[1]))
    steps[(np.cumsum(1 + jumps) - 2)[jumps]] = flags[jumps]
    if jumps[-1]:
        times = np.append(times, end)
    return Mesh(times, steps[: len(times) - 1], np.ones(len(times), bool))


def event_times(
    study: Study, problem: Problem, values: Values, start: float, end: float
) -> list[Array]:
    """For each block, the times at which it runs."""
    if not problem.clocks:
        return []
    pairs = [x for c in problem.clocks for x in (c.first, np.inf if c.period is None else c.period)]
    function = study.build((problem, "clocks"), lambda: Function((graph.concat(pairs),)))
    slack, due = SLACK * max(abs(start), abs(end)), []
    for first, period in study.evaluate(function, values)[0].reshape(-1, 2):
        times = np.array([first])
        if period < np.inf:
            _check_count((end - max(first, start)) / period if period > 0 else 0)
            counts = (
                (np.array([start - slack, end + slack]) - first) / period if period > 0 else [0, 0]
            )
            times = first + period * np.arange(max(np.ceil(counts[0]), 0), np.floor(counts[1]) + 1)
        due.append(times[(times >= start - slack) & (times <= end + slack)])
    return due


def switch_times(study: Study, problem: Problem, values: Values, start: float, end: float) -> Array:
    if graph.number(problem.next_switch) == np.inf:
        return np.empty(0)
    function = study.build((problem, "switches"), lambda: Function((problem.next_switch,)))
    slack, times = SLACK * max(abs(start), abs(end)), [start]
    while times[-1] < end:
        _check_count(len(times))
        probe = {**values, problem.probe: np.array(times[-1] + slack)}
        times.append(float(study.evaluate(function, probe)[0][0]))
    return np.array(times[1:-1])


def _check_count(count: float) -> None:
    if count > MOST_STEPS / 2:
        raise SolverError(
            f"The horizon holds more than {MOST_STEPS // 2:,} events and switches, which is the "
            "limit for optimal control. Make them rarer, or the horizon shorter."
        )
