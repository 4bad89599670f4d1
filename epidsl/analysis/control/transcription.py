"""The problem of one member on one mesh: a finite set of numbers to choose."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.analysis.control.mesh import Mesh
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.steps import Scheme, Steps
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.ir import graph
from epidsl.ir.derivatives import gradient
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node, reads
from epidsl.ir.problems import Function
from epidsl.ir.sparsity import jacobian_pattern


@dataclass(frozen=True, eq=False)
class Member:
    """One set of parameter values, and what follows from it before any search.

    `unit` is a typical size for each control, and `sizes` for each constraint: those along the path,
    then those at the end. A size is infinite where the constraint's level is.
    """

    study: Study
    problem: Problem
    values: Values
    initial: Array
    low: Array
    high: Array
    declared: Array
    unit: Array
    sizes: Array

    def evaluate(self, function: Function, given: Values) -> list[Array]:
        return self.study.evaluate(function, {**self.values, **given})


@dataclass(frozen=True, eq=False)
class Run:
    """The mesh's own trajectory. `inner` has the states at the scheme's points inside each step.

    `excess` has the constraints as `Transcription` counts them, in units of their sizes.
    """

    controls: Array
    states: Array
    inner: Array
    cost: float
    excess: Array


class Transcription:
    """The unknowns are each control's mean over each step. Its `rises` over the steps are given.

    Constraints form one vector: those along the path at both ends of each step, where they are
    `enforced`, and then those at the end. `margins` tightens each, in its own units. With
    `on_average`, a limit on a control has the mean of a step's two ends at both.
    """

    def __init__(
        self,
        member: Member,
        scheme: Scheme,
        mesh: Mesh,
        rises: Array | None = None,
        margins: Array | None = None,
        on_average: bool | np.bool_ = True,
    ) -> None:
        self.member, self.scheme, self.mesh = member, scheme, mesh
        self.problem = problem = member.problem
        self.steps = steps = member.study.build((problem, scheme), lambda: Steps(problem, scheme))
        self.rises = np.zeros((len(mesh), problem.control.size)) if rises is None else rises
        self.low, self.high = member.low + abs(self.rises) / 2, member.high - abs(self.rises) / 2
        decides = mesh.flags[:, -2:].sum(axis=1) > 0
        self.used = np.where(problem.held, decides[:, None], mesh.flows[:, None])
        self.free = self.used & (self.high - self.low > 1e-12 * member.unit)
        self.shares = np.where(decides, 1 / max(decides.sum(), 1), mesh.lengths / mesh.span)[
            :, None
        ]
        self.enforced = self._enforced()
        self.averaged = reads_controls(member) & on_average
        paths = len(problem.path)
        at_end = paths + np.flatnonzero(np.isfinite(member.sizes[paths:]))
        self.owners = np.concatenate([np.nonzero(self.enforced)[2], at_end])
        self._along, self._at_end = len(self.owners) - len(at_end), at_end - paths
        self.sizes = member.sizes[self.owners]
        self.equal = np.concatenate([problem.path.equal, problem.ends.equal])[self.owners]
        self.margins = np.zeros(len(self.owners)) if margins is None else margins
        self.columns = {
            steps.start: mesh.times[:-1],
            steps.length: mesh.lengths,
            problem.probe: mesh.middles,
            problem.flags: mesh.flags,
            steps.rise: self.rises,
        }

    def gathered(self, path: Array, ends: Array) -> Array:
        """One vector of constraints, from axes for steps, their two ends and constraints."""
        return np.concatenate([path[self.enforced], ends[self._at_end]])

    def blended(self, path: Array) -> Array:
        """The constraints or their Jacobians as they are enforced, from axes as for `gathered`."""
        if self.averaged.any():
            path = path.copy()
            path[:, :, self.averaged] = path[:, :, self.averaged].mean(axis=1, keepdims=True)
        return path

    def scattered(self, vector: Array) -> tuple[Array, Array]:
        path, ends = np.zeros(self.enforced.shape), np.zeros(len(self.problem.ends))
        path[self.enforced], ends[self._at_end] = vector[: self._along], vector[self._along :]
        return path, ends

    def evened(self, prices: Array) -> Array | None:
        """With each limit on a control priced alike at both ends of a step; None if there is none.

        Such a limit binds at one end only, which says nothing of the slope that the step should have.
        """
        if not (mixed := reads_controls(self.member)).any():
            return None
        path, ends = self.scattered(prices)
        return self.gathered(np.where(mixed, path.mean(axis=1, keepdims=True), path), ends)

    def run(self, controls: Array, feedback: dict[Node, Array] | None = None) -> Run:
        member, steps = self.member, self.steps
        scan = steps.open_loop if feedback is None else steps.closed_loop
        first = member.initial
        if not self.scheme.is_explicit:
            first = np.append(np.tile(first, 4), 0.0)
        columns = {**self.columns, steps.mean: controls, **(feedback or {})}
        after, controls, inner, path, ends = scan.run(member.study, member.values, first, columns)
        states = np.concatenate([member.initial[None], after[:, : len(member.initial)]])
        excess = (self.gathered(self.blended(path), ends[-1, 1:]) + self.margins) / self.sizes
        is_finite = np.isfinite(states[-1]).all() and np.isfinite(excess).all()
        return Run(controls, states, inner, float(ends[-1, 0]) if is_finite else np.nan, excess)

    def step_values(self, run: Run, prices: Array) -> dict[Node, Array]:
        """What `Steps.slopes` reads for each step, apart from the costate."""
        steps = self.steps
        solved = np.concatenate([run.inner, run.states[1:, None]], axis=1)
        solved[self.mesh.jumps] = run.states[:-1][self.mesh.jumps, None]
        return self.columns | {
            steps.mean: run.controls,
            steps.before: run.states[:-1],
            steps.guess: solved[:, : steps.guess.shape[0]],
            steps.prices: self.scattered(prices / self.sizes)[0],
        }

    def adjoint(self, run: Run, prices: Array) -> tuple[Array, Array, Array]:
        """The costates, and the Lagrangian's gradient by the controls' means and by their rises."""
        member, problem = self.member, self.problem
        weights, function = member.study.build((problem, "last costate"), self._last_costate)
        at_end = {problem.time: self.mesh.times[-1], problem.state: run.states[-1]}
        at_end[weights] = self.scattered(prices / self.sizes)[1]
        last = member.evaluate(function, at_end)[0][0]
        columns = {node: column[::-1] for node, column in self.step_values(run, prices).items()}
        costates, by_mean, by_rise = self.steps.adjoint.run(
            member.study, member.values, last, columns
        )
        return np.concatenate([costates[::-1], last[None]]), by_mean[::-1], by_rise[::-1]

    def reach(self, controls: Array, least: float = 1e-2) -> Array:
        """How far each control might sensibly move: at least so much of its unit."""
        member = self.member
        most = np.abs(np.where(self.used, controls, 0)).max(axis=0)
        reach = np.minimum(member.high - member.low, np.maximum(4 * most, least * member.unit))
        return np.where(reach > 0, reach, 1.0)

    def gain(self, controls: Array, gradient: Array, scale: float, reach: Array) -> float:
        """The share of `scale` that a projected gradient step promises, which is 0 at an optimum."""
        stiffness = np.where(self.free, scale * self.shares / reach**2, 1.0)
        move = np.clip(-gradient / stiffness, self.low - controls, self.high - controls)
        return float(-(move * (gradient + stiffness * move / 2))[self.free].sum() / scale)

    @cached_property
    def weights(self) -> Array:
        """Shares among the constraints' entries, which add up to 1 for each constraint."""
        return 1 / np.bincount(self.owners)[self.owners] if len(self.owners) else np.empty(0)

    def _last_costate(self) -> tuple[Node, Function]:
        problem = self.problem
        weights = graph.placeholder("weights", (len(problem.ends),))
        lagrangian = problem.cost + graph.total(weights * problem.ends.excess)
        return weights, Function((gradient(lagrangian, problem.state),))

    def _enforced(self) -> np.ndarray:
        """A limit on the state alone is met once at each time, and not at the start, which is given."""
        mesh = self.mesh
        mixed = reads_controls(self.member)
        restarts = mesh.breaks[:-1] & ~mesh.jumps
        restarts[0] = False
        first = np.where(mixed, mesh.flows[:, None], restarts[:, None])
        last = np.broadcast_to(mesh.flows[:, None], first.shape)
        return np.stack([first, last], axis=1) & np.isfinite(self.member.sizes[: len(mixed)])


def reads_controls(member: Member) -> np.ndarray:
    """Which constraints along the path read a control, and not the state alone."""
    excess, control = member.problem.path.excess, member.problem.control

    def find() -> np.ndarray:
        if not reads(excess, control):
            return np.zeros(excess.size, bool)
        return np.asarray(jacobian_pattern(excess, control).sum(axis=1)).ravel() > 0

    return member.study.build((member.problem, "mixed"), find)


@dataclass(frozen=True, eq=False)
class Plan:
    """Where a search on one mesh ended. `prices` are the multipliers of `run.excess`.

    `by_mean` and `by_rise` are the Lagrangian's gradient, and `scale` is the size against which
    errors in the cost count. `outcome` is `solved`, `stalled`, `infeasible` or `unbounded`.
    `optimality` allows for moves of about `reach`. `met_saddle` says that the problem was seen
    not to be convex.
    """

    on: Transcription
    run: Run
    costates: Array
    prices: Array
    by_mean: Array
    by_rise: Array
    scale: float
    outcome: str
    iterations: int
    reach: Array
    met_saddle: bool = False
    promised: float = 0.0
    """What a step that failed was to gain, where the gradient alone would not show it."""

    @cached_property
    def optimality(self) -> float:
        idle = (np.abs(self.prices * self.run.excess).sum() + self.promised) / self.scale
        return self.on.gain(self.run.controls, self.by_mean, self.scale, self.reach) + float(idle)


@dataclass(frozen=True, eq=False)
class Start:
    """Where a search begins. One that is near its answer has the rest, as in `Plan`."""

    controls: Array
    costates: Array | None = None
    prices: Array | None = None
    by_mean: Array | None = None
    scale: float = 0.0
    distance: float = 1e-2
    """About how far the cost is from its optimum, as a share of `scale`."""
    most_iterations: int = 10_000
    damping: float = 0.0
    """The least for a Newton step."""
