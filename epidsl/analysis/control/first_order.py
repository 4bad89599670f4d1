"""Methods that need the adjoint's gradient only: one for large models, and the classical sweep."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epidsl.analysis.control.newton import RUNAWAY
from epidsl.analysis.control.penalties import Penalties
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.transcription import Plan, Run, Start, Transcription
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function

_MOST_ROUNDS = 40
_ROUND = 150
_MOST_SWEEPS = 2000
_FINEST = 1e-7
_WIDE = 0.3
"""With no curvature to go by, a small gradient proves nothing unless a long move gains little."""


def solve_by_gradient(
    on: Transcription, start: Start, tolerance: float, is_known: Callable[[Run], bool] | None = None
) -> Plan | None:
    """L-BFGS-B on an augmented Lagrangian. None as for `solve_by_newton`."""
    run = on.run(np.clip(start.controls, *_bounds(on)))
    if not np.isfinite(run.cost):
        return None
    tolerance = max(tolerance, _FINEST)
    first_scale = scale = start.scale or abs(run.cost) or 1.0
    penalties = Penalties(on, run.excess, start.prices, 0.1 / scale)
    outcome, iterations = "stalled", 0
    wanted = 0.1 * start.distance if len(run.excess) else tolerance
    for _ in range(_MOST_ROUNDS):
        wanted, earlier = max(wanted, tolerance), run
        run, count = _descend(on, run, penalties, scale, wanted)
        iterations += count
        prices = penalties.at(run.excess, 0.0)[1]
        plan = _plan(on, run, prices, scale, outcome, iterations)
        scale = max(abs(run.cost), 1e-6 * first_scale)
        if (np.abs(run.controls) > RUNAWAY * on.member.unit).any():
            outcome = "unbounded"
            break
        if is_known is not None and is_known(run):
            return None
        holds = penalties.violations(run.excess).max(initial=0) <= 5 * tolerance
        if holds and plan.optimality <= 10 * tolerance:
            outcome = "solved"
            break
        if penalties.are_hopeless(run.excess, scale):
            outcome = "infeasible"
            break
        if (run is earlier and not len(prices)) or iterations >= start.most_iterations:
            break
        if count < _ROUND or on.gain(run.controls, plan.by_mean, scale, plan.reach) < 100 * wanted:
            penalties.update(prices, run.excess, tolerance, 0.2, 0.25)
            wanted *= 0.1
    return _plan(on, run, prices, scale, outcome, iterations)


def _descend(
    on: Transcription, run: Run, penalties: Penalties, scale: float, tolerance: float
) -> tuple[Run, int]:
    """Scaled so that distances between controls are those of functions of time, on any mesh."""
    from scipy.optimize import Bounds, minimize

    free, reach = on.free, on.reach(run.controls, _WIDE)
    units = (0.1 * reach / np.sqrt(np.where(free, on.shares, 1.0)))[free]
    best, least, gain = run, np.inf, np.inf

    def merit(point: Array) -> tuple[float, Array]:
        nonlocal best, least, gain
        controls = run.controls.copy()
        controls[free] = point * units
        tried = on.run(controls)
        if not np.isfinite(tried.cost):
            return least + 10 * (1 + abs(least)), np.zeros_like(point)
        terms, prices, _ = penalties.at(tried.excess, 0.0)
        value, by_mean = (tried.cost + terms) / scale, on.adjoint(tried, prices)[1]
        if value < least:
            best, gain = (
                (tried if least < np.inf else run),
                on.gain(controls, by_mean, scale, reach),
            )
            least = value
        return value, by_mean[free] * units / scale

    def watch(_: Array) -> None:
        if gain <= tolerance or least < -(RUNAWAY**2):
            raise StopIteration

    if not free.any():
        return run, 0
    found = minimize(
        merit,
        run.controls[free] / units,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*(bound[free] / units for bound in _bounds(on))),
        callback=watch,
        options={"maxiter": _ROUND, "maxcor": 12, "ftol": 1e-14, "gtol": 0.0},
    )
    return best, int(found.nit)


def solve_by_sweep(
    on: Transcription, start: Start, tolerance: float, is_known: Callable[[Run], bool] | None = None
) -> Plan | None:
    """States forward, costates backward, and then part of the way to the controls that minimise the
    Hamiltonian (Lenhart and Workman, 2007). The share is a half, or less while that raises the cost.
    """
    run, nothing = on.run(np.clip(start.controls, *_bounds(on))), np.empty(0)
    if not np.isfinite(run.cost):
        return None
    problem, mesh = on.problem, on.mesh
    costate, bends = on.member.study.build((problem, "bends"), lambda: _bends(problem))
    first_scale, share = start.scale or abs(run.cost) or 1.0, 0.5
    for sweep in range(1, min(_MOST_SWEEPS, start.most_iterations) + 1):
        scale = max(abs(run.cost), 1e-6 * first_scale)
        plan = _plan(on, run, nothing, scale, "stalled", sweep)
        if plan.optimality <= tolerance:
            return _plan(on, run, nothing, scale, "solved", sweep)
        if (np.abs(run.controls) > RUNAWAY * on.member.unit).any():
            return _plan(on, run, nothing, scale, "unbounded", sweep)
        middle = {
            problem.time: mesh.middles,
            problem.probe: mesh.middles,
            problem.control: run.controls,
        }
        middle |= {problem.state: _middles(run.states), costate: _middles(plan.costates)}
        bend = on.member.evaluate(bends, middle)[0] * mesh.lengths[:, None]
        reach = on.reach(run.controls)
        move = np.where(bend > 0, -plan.by_mean / bend, -np.sign(plan.by_mean) * 10 * reach)
        move = np.clip(np.where(on.free, move, 0), on.low - run.controls, on.high - run.controls)
        while not (tried := on.run(run.controls + share * move)).cost < run.cost:
            if (share := share / 2) < 1e-9:
                return plan
        run, share = tried, min(0.5, 1.5 * share)
    return plan


def _bends(problem: Problem) -> tuple[Node, Function]:
    """The Hamiltonian's second derivative by each control."""
    costate = graph.placeholder("costate", problem.state.shape)
    (slope,) = vjp([(problem.rate, costate)], [problem.control])
    diagonal = np.arange(slope.size) * (slope.size + 1)
    return costate, Function(
        (graph.take(graph.flatten(jacobian(slope, problem.control)), diagonal),)
    )


def _bounds(on: Transcription) -> tuple[Array, Array]:
    """A hair inside, since a slope that is infinite or lost in a branch counts as 0 at a bound."""
    hair = on.free * 1e-13 * on.member.unit
    return on.low + hair, on.high - hair


def _middles(values: Array) -> Array:
    return (values[1:] + values[:-1]) / 2


def _plan(
    on: Transcription, run: Run, prices: Array, scale: float, outcome: str, count: int
) -> Plan:
    costates, by_mean, by_rise = on.adjoint(run, prices)
    if (evened := on.evened(prices)) is not None:
        by_rise = on.adjoint(run, evened)[2]
    return Plan(
        on,
        run,
        costates,
        prices,
        by_mean,
        by_rise,
        scale,
        outcome,
        count,
        on.reach(run.controls, _WIDE),
    )
