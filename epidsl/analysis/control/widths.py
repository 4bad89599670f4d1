"""How widely each corner of a model is rounded, from one mesh to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epidsl.analysis.control.transcription import Member, Plan, Run, Transcription
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function

_FIRST = 0.2
_SHRINK = 0.15


def first_widths(on: Transcription, runs: Sequence[Run]) -> Member:
    """A share of how far the runs go on the nearer side, which is 0 for a corner that none crosses."""
    if not on.problem.corners.widths.size:
        return on.member
    return _with_widths(
        on.member, _FIRST * _depths(np.concatenate([_gaps(on, run) for run in runs]))
    )


def narrower(plan: Plan) -> tuple[Member, Array]:
    """The member for the next mesh, and the parts in which each step must cross its new widths."""
    member, corners = plan.on.member, plan.on.problem.corners
    if not corners.widths.size:
        return member, np.ones(len(plan.on.mesh))
    gaps, old = _gaps(plan.on, plan.run), member.values[corners.widths]
    widths = _SHRINK * np.where(old > 0, old, _FIRST * _depths(gaps))
    is_near = (np.minimum(gaps[1:], gaps[:-1]) < old + widths) & (
        np.maximum(gaps[1:], gaps[:-1]) > -old - widths
    )
    parts = np.where(
        is_near & corners.is_step & (widths > 0), 2 * np.abs(np.diff(gaps, axis=0)) / widths, 1
    )
    return _with_widths(member, widths), parts.max(axis=1).clip(1, 32)


def sharp_runs(plan: Plan) -> list[Run]:
    """The plan's run with no corner rounded, if any is."""
    on = plan.on
    widths = on.member.values[on.problem.corners.widths]
    if not widths.any():
        return []
    sharp = Transcription(
        _with_widths(on.member, 0 * widths),
        on.scheme,
        on.mesh,
        on.rises,
        on.margins,
        on.averaged.any(),
    )
    return [sharp.run(plan.run.controls)]


def _depths(gaps: Array) -> Array:
    return np.minimum(gaps.max(axis=0), -gaps.min(axis=0)).clip(0)


def _gaps(on: Transcription, run: Run) -> Array:
    problem, mesh = on.problem, on.mesh
    function = on.member.study.build((problem, "gaps"), lambda: Function((problem.corners.gaps,)))
    steps = np.minimum(np.arange(len(mesh) + 1), len(mesh) - 1)
    at = {
        problem.time: mesh.times,
        problem.probe: mesh.middles[steps],
        problem.flags: mesh.flags[steps],
    }
    at |= {problem.state: run.states, problem.control: run.controls[steps]}
    return np.nan_to_num(on.member.evaluate(function, at)[0], nan=0.0, posinf=0.0, neginf=0.0)


def _with_widths(member: Member, widths: Array) -> Member:
    return replace(member, values={**member.values, member.problem.corners.widths: widths})
