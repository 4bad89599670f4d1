"""How wrong a plan on a mesh is, and the finer mesh that mends that.

Controls are first constant over each step. The slopes of that answer, limited as in a finite-volume
scheme so that switches stay sharp, then shape the steps of the next mesh. The search never chooses
slopes itself: on singular and constrained arcs it would make them swing.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epidsl.analysis.control.levelling import sloping
from epidsl.analysis.control.mesh import Mesh
from epidsl.analysis.control.transcription import (
    Member,
    Plan,
    Run,
    Start,
    Transcription,
    reads_controls,
)
from epidsl.analysis.control.trial import Trial
from epidsl.analysis.control.widths import sharp_runs
from epidsl.ir.expressions import Array

_ROUGHNESS = 1e-3
_SHORTEST = 1e-4
_JUMP = 0.1
_DRIFT = 1e-4
_NEAR = 3e-6
_MOST_PARTS = 16


class Errors:
    """Estimates for each step, as shares of the plan's scale, from the plan and its trial."""

    def __init__(self, plan: Plan, trial: Trial) -> None:
        self.plan, self.trial, self.on, self.mesh = plan, trial, plan.on, plan.on.mesh
        self.prices = self.on.scattered(plan.prices / self.on.sizes)[0]
        self.path, self.ends = self.on.scattered(plan.run.excess * self.on.sizes - self.on.margins)
        self.chords = _chords(plan)

    @cached_property
    def slopes(self) -> Array:
        on = self.on
        own = on.rises / np.where(on.mesh.flows, on.mesh.lengths, 1)[:, None]
        return np.where(sloping(on), limited_slopes(self.plan), own)

    @cached_property
    def stepping(self) -> Array:
        """What each step's own error adds to the cost. No finer mesh mends a rounded corner."""
        runs = [self.plan.run, *sharp_runs(self.plan)]
        return min(map(self._drifts, runs), key=np.sum)

    def _drifts(self, run: Run) -> Array:
        """How much further from the trial each step takes a run, valued at the costates."""
        plan, on, size = self.plan, self.on, self.trial.states.shape[1]
        drift = ((self.trial.states - run.states[:, :size]) * plan.costates[:, :size]).sum(axis=1)
        starts = np.flatnonzero(~self.mesh.jumps)
        errors = np.zeros(len(self.mesh))
        errors[starts] = np.diff(drift[np.append(starts, -1)])
        if self.prices.size:
            path = on.scattered(run.excess * on.sizes - on.margins)[0]
            missed = np.where(on.enforced, self.trial.path[:, [0, -1]] - path, 0)
            errors += (self.prices * missed).sum(axis=(1, 2))
        return np.abs(errors) / plan.scale

    @cached_property
    def bulges(self) -> Array:
        """How far each constraint rises within a step, above the higher of its ends."""
        return np.nan_to_num(self.trial.peaks - self.trial.path[:, [0, -1]].max(axis=1), nan=0.0)

    @cached_property
    def shaping(self) -> Array:
        """What a freer control could still gain in each step."""
        gains = 2 * (np.abs(self.plan.by_rise) * self.own_gaps).sum(axis=1)
        return gains / self.plan.scale + self.bulging

    @cached_property
    def bulging(self) -> Array:
        """The worth of the margins that the bulges call for."""
        if not self.prices.size:
            return np.zeros(len(self.mesh))
        prices = self.prices.sum(axis=1)
        prices[1:] = (prices[1:] + prices[:-1]) / 2
        return (prices * self.bulges).sum(axis=1) / self.plan.scale

    @cached_property
    def unused(self) -> Array:
        """The worth of the room that a limit on a control leaves, as it binds at one end only."""
        room = np.abs(self.path[:, 0] - self.path[:, 1]) / 2 * reads_controls(self.on.member)
        return (self.prices.sum(axis=1) * room).sum(axis=1) / self.plan.scale

    @cached_property
    def own_gaps(self) -> Array:
        return self.gaps(self.on.rises)

    @cached_property
    def drift(self) -> float:
        """The largest difference from the trial's states, as a share of each state's own largest."""
        states = self.trial.states[np.append(~self.mesh.jumps, True)]
        ours = self.plan.run.states[np.append(~self.mesh.jumps, True), : states.shape[1]]
        sizes = np.abs(states).max(axis=0)
        return float(
            (np.abs(states - ours).max(axis=0) / (sizes + 1e-12 * sizes.max() + 1e-300)).max()
        )

    @cached_property
    def total(self) -> float:
        plan = self.plan
        estimate = float(self.shaping.sum() + self.stepping.sum() + self.unused.sum())
        # Constraints that the trial meets with room to spare, or misses, are worth their prices.
        missed = self.on.gathered(self.trial.path[:, [0, -1]], self.trial.ends) / self.on.sizes
        spare = abs(float(plan.prices @ missed)) if self.on.margins.any() else 0.0
        spare = max(spare / plan.scale - float(self.bulging.sum()), 0.0)
        return max(estimate, abs(self.trial.cost - plan.run.cost) / plan.scale) + spare

    def gaps(self, rises: Array) -> Array:
        """How far each piece is from a smooth curve: its misfit with its neighbours, and its bend."""
        means, mesh = self.plan.run.controls, self.mesh
        joined = ~mesh.breaks[1:-1, None] & ~self.on.problem.held
        misfits = np.abs(np.diff(means, axis=0) - (rises[1:] + rises[:-1]) / 2) * joined
        misfits = _framed(misfits)
        bends = np.fmax(np.abs(np.diff(self.chords, axis=0)), 0) * mesh.lengths[:, None]
        return np.maximum(np.maximum(misfits[1:], misfits[:-1]) / 2, bends / 12)

    def roughness(self, gaps: Array) -> Array:
        """The largest of the `gaps` that matter, as a share of the control's size."""
        on, means = self.on, self.plan.run.controls
        size = np.minimum(on.reach(means), np.abs(np.where(on.used, means, 0)).max(axis=0))
        size = np.maximum(size, 1e-3 * on.reach(means))
        return np.where(
            self.mesh.lengths > _SHORTEST * self.mesh.span,
            (gaps / size).max(axis=1),
            0.0,
        )

    def is_rough(self) -> bool:
        rough = self.roughness(self.own_gaps)
        is_long = rough * self.mesh.lengths > _SHORTEST / 2 * self.mesh.span
        return bool(((rough > 5 * _ROUGHNESS) & is_long).any())

    def parts(self, accuracy: float, most_for_looks: int) -> Array:
        """How many parts each step needs for the cost, and for an accurate curve of the controls."""
        lengths = self.mesh.lengths
        rough = self.roughness(self.gaps(self.slopes * lengths[:, None]))
        looks = np.where(rough > _JUMP, _MOST_PARTS, np.sqrt(rough / _ROUGHNESS))
        looks = np.minimum(looks, 1.01 * lengths / (_SHORTEST * self.mesh.span)).clip(1)
        if self.on.scheme.is_explicit:  # errors in the states can cancel in the cost
            looks = np.maximum(
                looks, lengths / lengths.max() * min(4, (self.drift / _DRIFT) ** 0.25)
            )
        looks = 1 + (looks - 1) * min(1.0, most_for_looks / max((looks - 1).sum(), 1))
        stepping = _allotted(self.stepping, 0.1 * accuracy, self.on.scheme.order)
        # Slopes, which a plan of constant steps is about to gain, raise the order.
        unused = self.unused / (5 if sloping(self.on).all() else 1)
        shaping = _allotted(self.shaping + unused, 0.2 * accuracy, 2 if self.on.rises.any() else 3)
        return np.maximum(np.maximum(stepping, shaping), looks - 0.2).clip(1, _MOST_PARTS)

    def margins(self) -> Array:
        """What to tighten each constraint by, on the same mesh, for it to hold in the trial."""
        bulges = _framed(1.5 * self.bulges)
        path = np.maximum(bulges[1:-1, None], np.stack([bulges[:-2], bulges[2:]], axis=1))
        path += np.nan_to_num(self.trial.path[:, [0, -1]] - self.path)
        return self.on.gathered(path, self.trial.ends - self.ends)


def limited_slopes(plan: Plan) -> Array:
    """Van Leer's monotonised central slopes, and none at a lone step between two levels."""
    chords, lengths = _chords(plan), plan.on.mesh.lengths[:, None]
    left, right = chords[:-1], chords[1:]
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    changes = np.abs(np.diff(plan.run.controls, axis=0))
    changes = _framed(changes, np.nan) + 0 * chords
    steepest = 2 * np.fmin(changes[:-1], changes[1:]) / lengths
    slopes = np.where(left * right > 0, np.clip((left + right) / 2, -steepest, steepest), 0.0)
    outer = _framed(np.fmax(np.abs(chords), 0))
    is_switch = np.abs(left) + np.abs(right) > 12 * np.maximum(outer[:-3], outer[3:])
    is_switch &= np.maximum(outer[:-3], outer[3:]) > 0
    return np.where(is_switch | np.isnan(slopes), 0.0, slopes)


def carried_over(
    plan: Plan, member: Member, slopes: Array, mesh: Mesh, old: np.ndarray
) -> tuple[Transcription, Start]:
    """The plan as a start on a finer mesh, whose steps lie in the `old` ones."""
    before = plan.on
    offsets = (mesh.middles - before.mesh.middles[old])[:, None]
    turning = _turning(before.mesh, slopes)[old]
    means = np.clip(plan.run.controls[old] + slopes[old] * offsets, member.low, member.high)
    room = 2 * np.minimum(means - member.low, member.high - means)
    rises = np.clip((slopes[old] + turning * offsets) * mesh.lengths[:, None], -room, room)
    rises *= sloping(before)
    on = Transcription(
        member,
        before.scheme,
        mesh,
        rises * (room > 1e-3 * np.minimum(member.unit, before.reach(plan.run.controls))),
    )
    shares = np.where(mesh.flows, mesh.lengths / before.mesh.lengths[old], 1.0)
    within = np.where(mesh.flows, offsets[:, 0] / before.mesh.lengths[old] + (1 - shares) / 2, 0.0)
    costates = plan.costates[old] + within[:, None] * np.diff(plan.costates, axis=0)[old]
    path, ends = before.scattered(plan.prices)
    path = path.sum(axis=1)[old] * shares[:, None] / np.maximum(on.enforced.sum(axis=1), 1)
    prices = on.gathered(np.broadcast_to(path[:, None], on.enforced.shape), ends)
    costates = np.concatenate([costates, plan.costates[-1:]])
    return on, Start(
        means, costates, prices, plan.by_mean[old] * shares[:, None], plan.scale, _NEAR
    )


def _chords(plan: Plan) -> Array:
    """The slope from each step's middle to the next: one for each time, and NaN at a break."""
    mesh = plan.on.mesh
    chords = np.full((len(mesh) + 1, plan.run.controls.shape[1]), np.nan)
    chords[1:-1] = np.diff(plan.run.controls, axis=0) / np.diff(mesh.middles)[:, None]
    chords[mesh.breaks] = np.nan
    chords[:, plan.on.problem.held] = np.nan
    return chords


def _turning(mesh: Mesh, slopes: Array) -> Array:
    """The lesser of the second derivatives on the two sides of each step, if they agree."""
    turns = np.zeros((len(mesh) + 1, slopes.shape[1]))
    turns[1:-1] = np.diff(slopes, axis=0) / np.diff(mesh.middles)[:, None]
    turns[mesh.breaks] = 0
    left, right = turns[:-1], turns[1:]
    return np.where(
        (left * right > 0) & (slopes != 0), np.where(abs(left) < abs(right), left, right), 0.0
    )


def _allotted(errors: Array, target: float, order: int) -> Array:
    """The fewest parts that bring the sum of the errors down to the target."""
    if errors.sum() <= target:
        return np.ones(len(errors))
    roots = errors ** (1 / (order + 1))
    return roots * (roots.sum() / target) ** (1 / order)


def _framed(rows: Array, fill: float = 0.0) -> Array:
    edge = np.full((1, rows.shape[1]), fill)
    return np.concatenate([edge, rows, edge])
