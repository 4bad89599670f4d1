"""How wrong a plan on a mesh is, and the finer mesh that mends that.

Controls are first constant over each step. The slopes of that answer, limited as in a finite-volume
scheme so that switches stay sharp, then shape the steps of the next mesh. The search never chooses
slopes itself: on singular and constrained arcs it would make them swing.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epidsl.analysis.control.mesh import Mesh
from epidsl.analysis.control.transcription import Plan, Start, Transcription
from epidsl.analysis.control.trial import Trial
from epidsl.ir.expressions import Array

_ROUGHNESS = 1e-3
_SHORTEST = 1e-4
_JUMP = 0.1
_MOST_PARTS = 16


class Errors:
    """Estimates for each step, as shares of the plan's scale, from the plan and its trial."""

    def __init__(self, plan: Plan, trial: Trial) -> None:
        self.plan, self.trial, self.on, self.mesh = plan, trial, plan.on, plan.on.mesh
        self.prices = self.on.scattered(plan.prices / self.on.sizes)[0]
        self.path, self.ends = self.on.scattered(plan.run.excess * self.on.sizes - self.on.margins)
        self.slopes = limited_slopes(plan)

    @cached_property
    def stepping(self) -> Array:
        """What each step's own error adds to the cost: its drift from the trial, at the costates."""
        plan, size = self.plan, self.trial.states.shape[1]
        drift = ((self.trial.states - plan.run.states[:, :size]) * plan.costates[:, :size]).sum(
            axis=1
        )
        starts = np.flatnonzero(~self.mesh.jumps)
        errors = np.zeros(len(self.mesh))
        errors[starts] = np.diff(drift[np.append(starts, -1)])
        missed = np.where(self.on.enforced, self.trial.path[:, [0, -1]] - self.path, 0)
        errors += (self.prices * missed).sum(axis=(1, 2))
        return np.abs(errors) / plan.scale

    @cached_property
    def bulges(self) -> Array:
        """How far each constraint rises within a step, above the higher of its ends on the mesh."""
        ends = np.where(self.on.enforced, self.path, self.trial.path[:, [0, -1]]).max(axis=1)
        bulges = np.nan_to_num(self.trial.peaks - ends, nan=0.0).clip(0)
        return np.where(self.mesh.flows[:, None], bulges, 0.0)

    @cached_property
    def shaping(self) -> Array:
        """What a freer control could still gain in each step."""
        gains = 2 * (np.abs(self.plan.by_rise) * self.gaps(self.on.rises)).sum(axis=1)
        bulges = self.trial.peaks - self.trial.path[:, [0, -1]].max(axis=1)
        prices = self.prices.sum(axis=1)
        prices[1:] = (prices[1:] + prices[:-1]) / 2
        return (gains + (prices * np.nan_to_num(bulges, nan=0.0)).sum(axis=1)) / self.plan.scale

    @cached_property
    def total(self) -> float:
        return float(self.shaping.sum() + self.stepping.sum())

    def gaps(self, rises: Array) -> Array:
        """How far each piece is from a smooth curve: its misfit with its neighbours, and its bend."""
        means, mesh = self.plan.run.controls, self.mesh
        joined = ~mesh.breaks[1:-1, None] & ~self.on.problem.held
        misfits = np.abs(np.diff(means, axis=0) - (rises[1:] + rises[:-1]) / 2) * joined
        misfits = np.pad(misfits, ((1, 1), (0, 0)))
        bends = np.nan_to_num(np.abs(np.diff(_chords(self.plan), axis=0))) * mesh.lengths[:, None]
        return np.maximum(np.maximum(misfits[1:], misfits[:-1]) / 2, bends / 12)

    def roughness(self, rises: Array) -> Array:
        """The largest of the `gaps` that matter, as a share of the control's size."""
        on, means = self.on, self.plan.run.controls
        size = np.minimum(on.reach(means), np.abs(np.where(on.used, means, 0)).max(axis=0))
        size = np.maximum(size, 1e-3 * on.reach(means))
        return np.where(
            self.mesh.lengths > _SHORTEST * self.mesh.span,
            (self.gaps(rises) / size).max(axis=1),
            0.0,
        )

    def is_rough(self) -> bool:
        return bool(self.roughness(self.on.rises).max() > 4 * _ROUGHNESS)

    def parts(self, accuracy: float, most_for_looks: int) -> Array:
        """How many parts each step needs for the cost, and for an accurate curve of the controls."""
        lengths = self.mesh.lengths
        rough = self.roughness(self.slopes * lengths[:, None])
        looks = np.where(rough > _JUMP, _MOST_PARTS, np.sqrt(rough / _ROUGHNESS))
        looks = np.minimum(looks, 1.01 * lengths / (_SHORTEST * self.mesh.span)).clip(1)
        looks = 1 + (looks - 1) * min(1.0, most_for_looks / max((looks - 1).sum(), 1))
        stepping = _allotted(self.stepping, 0.1 * accuracy, self.on.scheme.order)
        shaping = _allotted(self.shaping, 0.2 * accuracy, 2)
        return np.maximum(np.maximum(stepping, shaping), looks - 0.2).clip(1, _MOST_PARTS)

    def margins(self) -> Array:
        """What to tighten each constraint by, on the same mesh, for it to hold in the trial."""
        bulges = np.pad(1.2 * self.bulges, ((1, 1), (0, 0)))
        path = np.maximum(bulges[1:-1, None], np.stack([bulges[:-2], bulges[2:]], axis=1))
        path = np.maximum(path, self.on.scattered(self.on.margins)[0])
        return self.on.gathered(path, self.trial.ends - self.ends)


def limited_slopes(plan: Plan) -> Array:
    """Van Leer's monotonised central slopes, and none at a lone step between two levels."""
    chords, lengths = _chords(plan), plan.on.mesh.lengths[:, None]
    left, right = chords[:-1], chords[1:]
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    changes = np.abs(np.diff(plan.run.controls, axis=0))
    changes = np.pad(changes, ((1, 1), (0, 0)), constant_values=np.nan) + 0 * chords
    steepest = 2 * np.fmin(changes[:-1], changes[1:]) / lengths
    slopes = np.where(left * right > 0, np.clip((left + right) / 2, -steepest, steepest), 0.0)
    outer = np.pad(np.nan_to_num(np.abs(chords)), ((1, 1), (0, 0)))
    is_switch = np.abs(left) + np.abs(right) > 12 * np.maximum(outer[:-3], outer[3:])
    is_switch &= np.maximum(outer[:-3], outer[3:]) > 0
    return np.where(is_switch | plan.on.problem.held, 0.0, np.nan_to_num(slopes))


def carried_over(
    plan: Plan, slopes: Array, mesh: Mesh, old: np.ndarray
) -> tuple[Transcription, Start]:
    """The plan as a start on a finer mesh, whose steps lie in the `old` ones."""
    before, member = plan.on, plan.on.member
    offsets = (mesh.middles - before.mesh.middles[old])[:, None]
    turning = _turning(before.mesh, slopes)[old]
    means = np.clip(plan.run.controls[old] + slopes[old] * offsets, member.low, member.high)
    room = 2 * np.minimum(means - member.low, member.high - means)
    rises = np.clip((slopes[old] + turning * offsets) * mesh.lengths[:, None], -room, room)
    on = Transcription(
        member, before.scheme, mesh, rises * (room > 1e-3 * before.reach(plan.run.controls))
    )
    shares = np.where(mesh.flows, mesh.lengths / before.mesh.lengths[old], 1.0)
    within = np.where(mesh.flows, offsets[:, 0] / before.mesh.lengths[old] + (1 - shares) / 2, 0.0)
    costates = plan.costates[old] + within[:, None] * np.diff(plan.costates, axis=0)[old]
    path, ends = before.scattered(plan.prices)
    path = path.sum(axis=1)[old] * shares[:, None] / np.maximum(on.enforced.sum(axis=1), 1)
    prices = on.gathered(np.broadcast_to(path[:, None], on.enforced.shape), ends)
    costates = np.concatenate([costates, plan.costates[-1:]])
    return on, Start(means, costates, prices, plan.by_mean[old] * shares[:, None], plan.scale, 1e-5)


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
