"""Climbing the welfare from given points, by a projected Newton method on the cube.

At herd immunity the welfare has a kink, and with several strategies a ridge, on which any such method
stalls. A seepage of infection rounds it off, and the maximum is followed as the seepage falls to 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.analysis.games.landscape import Landscape
from epidsl.analysis.games.planner import Planner
from epidsl.analysis.games.rows import Mask, Rows, taken
from epidsl.ir.expressions import Array

SEEPAGES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-16, 1e-18)
"""The maximum moves by the root of the seepage, so a tenth as far at each stage."""

_SHORTER = (0.5 ** np.arange(1, 5), 0.03 * 0.2 ** np.arange(10))
_ROUNDING = 2e-15
_STILL = 1e-11


@dataclass(frozen=True, eq=False)
class Climbers:
    """One row for each attempt. `promise` is the welfare that a Newton step still expects to gain."""

    member: Rows
    point: Array
    state: Array
    welfare: Array
    promise: Array
    arrived: Mask

    def __getitem__(self, rows: Any) -> Climbers:
        return Climbers(*taken(vars(self).values(), rows))

    def put(self, rows: Any, other: Climbers) -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[rows] = new

    @staticmethod
    def joined(parts: Sequence[Climbers]) -> Climbers:
        return Climbers(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))


class Ascent:
    def __init__(self, landscape: Landscape, planner: Planner) -> None:
        self.landscape, self.planner = landscape, planner

    def welfare(self, members: Rows, points: Array, states: Array, seepage: float = 0.0) -> Array:
        given = self._given(points, states, seepage)
        (welfare,) = self.landscape.evaluate(self.planner.value, members, given)
        return np.where(np.isnan(states).any(axis=1), -np.inf, welfare)

    def placed(
        self, members: Rows, points: Array, guesses: Array, seepage: float = 0.0
    ) -> Climbers:
        """At these points, on the stable states nearest the guesses."""
        states = self.landscape.follow(members, points, guesses[:, None], seepage)[:, 0]
        welfare = self.welfare(members, points, states, seepage)
        welfare[np.isnan(welfare)] = -np.inf
        unknown = np.full(len(members), np.nan)
        return Climbers(
            members, points.copy(), states, welfare, unknown, np.zeros(len(members), bool)
        )

    def climb(self, climbers: Climbers, steps: int, seepage: float = 0.0) -> Climbers:
        climbers, going = climbers[:], np.flatnonzero(np.isfinite(climbers.welfare))
        for _ in range(steps):
            if not going.size:
                break
            now = climbers[going]
            given = self._given(now.point, now.state, seepage)
            gradient, hessian, _ = self.landscape.evaluate(
                self.planner.derivatives, now.member, given
            )
            is_smooth = np.isfinite(gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
            gradient, hessian = (np.nan_to_num(x, posinf=0, neginf=0) for x in (gradient, hessian))
            step, is_peak = _newton_step(now.point, gradient, hessian, np.abs(now.welfare))
            promise = (gradient * step).sum(axis=1) / 2
            is_near = promise <= _ROUNDING * np.abs(now.welfare)
            is_near |= np.abs(step).max(axis=1) <= _STILL
            moved = self._along(now, step, is_near, seepage)
            has_moved = (moved.point != now.point).any(axis=1)
            moved.promise[:], moved.arrived[:] = promise, is_near & is_smooth & is_peak
            climbers.put(going, moved)
            going = going[has_moved & ~is_near]
        return climbers

    def along_ridge(self, climbers: Climbers) -> tuple[Climbers, Climbers]:
        """The maxima at the least seepage, and their limits without it.

        Much seepage can carry a climber off to a lower peak, and then it starts again with less.
        """
        rounded, limits = self._down_the_seepages(climbers, SEEPAGES)
        for first in (2, 4):
            lower = np.flatnonzero(
                limits.welfare < climbers.welfare - 1e-9 * np.abs(climbers.welfare)
            )
            if lower.size:
                again = self._down_the_seepages(climbers[lower], SEEPAGES[first:])
                rounded.put(lower, again[0])
                limits.put(lower, again[1])
        return rounded, limits

    def by_compass(self, climbers: Climbers) -> Climbers:
        """Without derivatives, for a maximum on the edge of a jump."""
        climbers, (count, size) = climbers[:], climbers.point.shape
        radius, random = np.full(count, 0.05), np.random.default_rng(0)
        for _ in range(150):
            going = np.flatnonzero(radius > 1e-12)
            if not going.size:
                break
            slants = random.normal(size=(8 * (size > 1), size)) / np.sqrt(size)
            directions = np.vstack([np.eye(size), slants])
            moves = radius[going, None, None] * np.vstack([directions, -directions])
            now = climbers[going]
            improved = _keep_better(now, self._best_of(now, moves, 0.0))
            climbers.put(going, now)
            radius[going] *= np.where(improved, 1.0, 0.3)
        return climbers

    def _down_the_seepages(
        self, climbers: Climbers, seepages: Sequence[float]
    ) -> tuple[Climbers, Climbers]:
        path = [climbers]
        for stage, seepage in enumerate(seepages):
            last = path[-1]
            start = self.placed(last.member, last.point, last.state, seepage)
            if stage > 1:
                ahead = np.clip(last.point + (last.point - path[-2].point) / 10, 0, 1)
                _keep_better(start, self.placed(last.member, ahead, last.state, seepage))
            lost = np.isneginf(start.welfare)
            start.point[lost], start.state[lost] = last.point[lost], last.state[lost]
            path.append(self.climb(start, 40 + 4 * last.point.shape[1], seepage))
        last = path[-1]
        beyond = np.clip(last.point + (last.point - path[-2].point) / 9, 0, 1)
        beyond = np.where((last.point > 0) & (last.point < 1), beyond, last.point)
        limit = self.placed(last.member, beyond, last.state)
        _keep_better(limit, self.placed(last.member, last.point, last.state))
        # Rounding leaves a trace of infection on one side of the threshold, so try just beside it.
        fades = self.landscape.problem.infected & (last.state < 0.2 * path[-2].state)
        for side in (1e-3, -1e-3):
            beside = np.clip(beyond + side * (beyond - last.point), 0, 1)
            clean = self.placed(last.member, beside, np.where(fades, 0.0, last.state))
            is_clean = fades.any(axis=1) & ~(clean.state * fades).any(axis=1)
            is_clean &= clean.welfare >= limit.welfare - 1e-10 * np.abs(limit.welfare)
            limit.put(is_clean, clean[is_clean])
        limit.promise[:], limit.arrived[:] = last.promise, last.arrived
        return last, limit

    def _given(self, points: Array, states: Array, seepage: float) -> dict[Any, Array]:
        planner = self.planner
        return {
            planner.point: points,
            planner.unknown: states,
            planner.epidemic.seepage: np.array(seepage),
        }

    def _along(self, now: Climbers, step: Array, is_near: Mask, seepage: float) -> Climbers:
        """The whole step if it pays, else the best of some shorter ones, else none."""
        moved = now[:]
        whole = self._best_of(now, step[:, None], seepage)
        # So near a smooth peak, rounding hides the gain but the step is still good.
        slack = is_near * 4 * _ROUNDING * np.abs(now.welfare)
        is_taken = whole.welfare > now.welfare - slack
        moved.put(is_taken, whole[is_taken])
        waiting = np.flatnonzero(~is_taken & ~is_near)
        with np.errstate(all="ignore"):
            room = np.where(step == 0, np.inf, ((step > 0) - now.point) / step).min(axis=1)
        for lengths in _SHORTER:
            if not waiting.size:
                break
            tries = np.minimum(room[waiting, None], 1) * np.append(1.0, lengths)
            some = now[waiting]
            improved = _keep_better(
                some, self._best_of(some, tries[..., None] * step[waiting, None], seepage)
            )
            moved.put(waiting, some)
            waiting = waiting[~improved]
        return moved

    def _best_of(self, now: Climbers, moves: Array, seepage: float) -> Climbers:
        count, tries, size = moves.shape
        points = (now.point[:, None] + moves).reshape(-1, size)
        points = np.where(points < 1e-14, 0.0, np.where(points > 1 - 1e-14, 1.0, points))
        members, guesses = np.repeat(now.member, tries), np.repeat(now.state, tries, axis=0)
        tried = self.placed(members, points, guesses, seepage)
        return tried[np.arange(count) * tries + tried.welfare.reshape(count, tries).argmax(axis=1)]


def _keep_better(climbers: Climbers, others: Climbers) -> Mask:
    is_better = others.welfare > climbers.welfare
    climbers.put(is_better, others[is_better])
    return is_better


def _newton_step(point: Array, gradient: Array, hessian: Array, size: Array) -> tuple[Array, Mask]:
    """Uphill whatever the curvature, and not out through a face; and whether it curves down."""
    outward = np.where(point <= 0, -1.0, np.where(point >= 1, 1.0, 0.0))
    held, identity = gradient * outward > 0, np.eye(point.shape[1])
    unit = np.abs(gradient).max(axis=1) + 1e-9 * size + 1e-300
    while True:
        pull = np.where(held, 0.0, gradient)
        bends = (
            np.where(held[:, :, None] | held[:, None, :], 0.0, hessian + hessian.swapaxes(1, 2)) / 2
        )
        curvatures, axes = np.linalg.eigh(held[:, None] * identity * unit[:, None, None] - bends)
        along = np.einsum("mij,mi->mj", axes, pull)
        least = np.maximum(np.abs(along), 1e-9 * size[:, None] + 1e-300)
        step = np.where(
            held, 0.0, np.einsum("mij,mj->mi", axes, along / np.maximum(np.abs(curvatures), least))
        )
        leaves = step * outward > 0
        if not leaves.any():
            convex = curvatures[:, 0] < -1e-6 * (np.abs(curvatures).max(axis=1) + size)
            return step, ~convex | (outward * ~held).any(axis=1)
        held = held | leaves
