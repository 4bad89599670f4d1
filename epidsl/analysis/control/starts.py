"""The best plan on the first mesh, from as many starts as seem to lead to different optima."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from epidsl.analysis.control.mesh import MOST_STEPS
from epidsl.analysis.control.setup import Setup
from epidsl.analysis.control.transcription import Plan, Run, Start, Transcription
from epidsl.analysis.control.widths import first_widths
from epidsl.errors import SolverError
from epidsl.ir.expressions import Array

Solver: TypeAlias = Callable[
    [Transcription, Start, float, Callable[[Run], bool] | None], Plan | None
]

ROUGH = 1e-5
SMALL = 48
"""The most states and controls for which a search is cheap."""

_SAME = 0.03
_MOST_FAVOURITES = 4
_MOST_IF_LARGE = 3
_ALONG = (0.0, 0.1, 0.25, 0.45, 0.7)
_RANKS = {"unbounded": 0, "solved": 1, "stalled": 2, "infeasible": 3}


def first_plans(setup: Setup, solver: Solver, neighbour: Plan | None) -> list[Plan]:
    """The different ends of the searches, best first. `neighbour` is another member's best."""
    on, runs = _finite_runs(setup)
    on = Transcription(first_widths(on, runs), on.scheme, on.mesh)
    plans: list[Plan] = []
    is_large, searches = on.problem.size > SMALL, 0

    def is_known(run: Run) -> bool:
        return any(p.outcome == "solved" and _distance(p, run.controls) < _SAME for p in plans)

    def search(start: Start) -> None:
        nonlocal searches
        searches += 1
        plan = solver(on, start, ROUGH, is_known)
        if plan is not None and not is_known(plan.run):
            plans.append(plan)
            plans.sort(key=_rank)

    if neighbour is not None and neighbour.on.mesh.jumps.sum() == on.mesh.jumps.sum():
        search(_borrowed(neighbour, on))
    if not plans or plans[0].outcome != "solved":
        first = min(runs, key=_promise)
        is_feasible = first.excess.max(initial=0) <= 0 and not on.equal.any()
        search(
            Start(first.controls, scale=0.0 if is_feasible else max(abs(run.cost) for run in runs))
        )
    is_bumpy = any(plan.met_saddle for plan in plans) or bool(neighbour and neighbour.met_saddle)
    for run, is_favourite in [*((run, False) for run in runs[:3]), *_uneven(setup, on, is_bumpy)]:
        if plans and (plans[0].outcome == "unbounded" or (is_large and searches >= _MOST_IF_LARGE)):
            break
        if not plans or plans[0].outcome != "solved":
            search(Start(run.controls))
        elif is_favourite and is_bumpy and not is_large:
            search(Start(run.controls, scale=plans[0].scale, distance=1e-3))
        elif (controls := _other_valley(plans[0], run)) is not None:
            search(Start(controls, scale=plans[0].scale, distance=1e-3))
    if not plans:
        raise SolverError("The derivatives of the objective are not finite at any start.")
    return [replace(plans[0], met_saddle=is_bumpy), *plans[1:]]


def _finite_runs(setup: Setup) -> tuple[Transcription, list[Run]]:
    """The runs under constant controls, on a mesh that is fine enough to follow some."""
    mesh = setup.mesh
    for _ in range(4):
        on = Transcription(setup.member, setup.scheme, mesh)
        runs = [on.run(np.tile(level, (len(mesh), 1))) for level in _inward(setup)]
        if finite := [run for run in runs if np.isfinite(run.cost)]:
            return on, finite
        if 4 * len(mesh) < MOST_STEPS:
            mesh, _ = mesh.split(np.full(len(mesh), 4))
    raise SolverError(
        "The objective or a constraint is not finite for any constant control that was tried. "
        "Narrow the controls' ranges to where they are."
    )


def _uneven(setup: Setup, on: Transcription, is_bumpy: bool) -> list[tuple[Run, bool]]:
    """Runs with one control favoured over the others, and so marked; or with effort early or late.

    Controls that compete for one budget often have an optimum for each that takes it all.
    """
    low, high = _inward(setup)[1:3]
    count, steps = len(low), len(on.mesh)
    if count > 1:
        groups = np.arange(count) * min(count, _MOST_FAVOURITES) // count
        masks = [np.tile(groups == group, (steps, 1)) for group in np.unique(groups)]
    else:
        early = (on.mesh.middles < on.mesh.times[0] + on.mesh.span / 2)[:, None]
        masks = [early, ~early] if is_bumpy else []
    runs = (on.run(np.where(mask, high, low)) for mask in masks)
    return [(run, count > 1) for run in runs if np.isfinite(run.cost)]


def _inward(setup: Setup) -> Array:
    return setup.levels + 0.05 * (setup.levels[0] - setup.levels)


def _promise(run: Run) -> tuple[float, float]:
    return float(run.excess.max(initial=0)), run.cost


def _rank(plan: Plan) -> tuple[int, float]:
    if plan.outcome == "infeasible":
        return _RANKS[plan.outcome], float(plan.run.excess.max())
    return _RANKS[plan.outcome], plan.run.cost


def _distance(plan: Plan, controls: Array) -> float:
    on = plan.on
    apart = np.abs(controls - plan.run.controls) * on.shares * on.used
    return float((apart.sum(axis=0) / on.reach(plan.run.controls)).max())


def _other_valley(plan: Plan, far: Run) -> Array | None:
    """A start beyond a hill, if the way from `far` to the plan is not downhill throughout.

    To come closer to meeting the constraints is downhill, whatever it costs.
    """
    on, best = plan.on, plan.run
    way = [far.controls + share * (best.controls - far.controls) for share in _ALONG]
    runs = [far, *map(on.run, way[1:]), best]
    misses = [np.where(on.equal, np.abs(run.excess), run.excess).max(initial=1e-3) for run in runs]
    climbs = np.diff([run.cost for run in runs]) > 1e-4 * plan.scale
    climbs &= np.diff(misses) >= 0
    return way[int(climbs.argmax())] if climbs.any() else None


def _borrowed(plan: Plan, on: Transcription) -> Start:
    """Another member's plan as a start."""
    theirs, ours = plan.on.mesh, on.mesh
    if (
        len(theirs) == len(ours)
        and (plan.on.enforced == on.enforced).all()
        and len(plan.prices) == len(on.owners)
    ):
        start = Start(plan.run.controls, plan.costates, plan.prices, plan.by_mean, plan.scale)
        return replace(start, distance=1e-4)
    nearest = np.searchsorted(theirs.times, ours.middles).clip(1, len(theirs)) - 1
    nearest[ours.jumps] = np.flatnonzero(theirs.jumps)
    return Start(plan.run.controls[nearest], distance=1e-3)
