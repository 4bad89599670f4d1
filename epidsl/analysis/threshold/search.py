"""For each member of a batch, the nearest value of one parameter at which a function is 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.expressions import Array

Members: TypeAlias = NDArray[np.int64]
Measure: TypeAlias = Callable[[Array, Members], Array]
"""The function at one value for each of these members. It is NaN where it has none."""

Test: TypeAlias = Callable[[Array, Members], NDArray[np.bool_]]

_EVEN = np.linspace(0, 1, 9)
_RUNGS = (_EVEN, 16**_EVEN, 16 * 4096**_EVEN, 65_536 * 1e8**_EVEN)
"""Distances from the start in units of the parameter's size, in stages that go further and further.
A finite range is crossed in as many stages, by even steps.
"""
_HALVINGS = 40
_FLAT = 1e-7


def nearest_root(
    measure: Measure, is_root: Test, start: Array, spans: list[tuple[Array, Array]]
) -> Array:
    """Each span is searched only where the narrower ones before it hold no root. NaN for none.

    `is_root` tells a root from a pole or a jump, where the sign changes as well.
    """
    roots = np.full(len(start), np.nan)
    origins = np.stack([start, start], axis=1)
    spent = np.zeros(origins.shape, bool)
    for low, high in spans:
        ends = np.stack([np.minimum(low, origins[:, 0]), np.maximum(high, origins[:, 1])], axis=1)
        width = (high - low)[:, None, None]
        size = np.where(origins != 0, np.abs(origins), np.abs(start)[:, None])
        size = np.where((size > 0) & (size < np.inf), size, 1)[..., None]
        for stage, rungs in enumerate(_RUNGS):
            with np.errstate(invalid="ignore"):
                even = width * (stage + _EVEN) / len(_RUNGS)
            points = origins[..., None] + np.where(width < np.inf, even, size * rungs) * [[-1], [1]]
            points = np.clip(points, ends[:, :1, None], ends[:, 1:, None])
            points[spent | ~np.isfinite(origins)] = np.nan
            members = np.flatnonzero(np.isnan(roots))
            points = points[members]
            levels = _levels(measure, points, members)
            # Where the function only tends to 0, rounding further on would pass for a root.
            is_flat = np.maximum(np.abs(levels[..., 1:]), np.abs(levels[..., :-1])) < _FLAT
            is_past = np.logical_or.accumulate(is_flat & (np.diff(points) != 0), axis=2)
            points[..., 1:][is_past] = np.nan
            spent[members] |= is_past[..., -1]
            roots[members] = _among(measure, is_root, points, levels, members, start[members])
        origins = ends
    return roots


def _levels(measure: Measure, points: Array, members: Members) -> Array:
    """The function at each of the points that has a neighbour elsewhere."""
    is_step = np.abs(np.diff(points)) > 0
    needed, levels = np.zeros(points.shape, bool), np.full(points.shape, np.nan)
    needed[..., 1:] = is_step
    needed[..., :-1] |= is_step
    if needed.any():
        levels[needed] = measure(points[needed], members[needed.nonzero()[0]])
    return levels


def _among(
    measure: Measure, is_root: Test, points: Array, levels: Array, members: Members, start: Array
) -> Array:
    """The nearest root between two neighbours in `points`: members, two directions, and rungs."""
    is_step, roots = np.abs(np.diff(points)) > 0, np.full(len(members), np.nan)
    if not is_step.any():
        return roots
    rows = is_step.nonzero()[0]
    ends = np.stack([points[..., :-1][is_step], points[..., 1:][is_step]])
    signs = np.sign(np.stack([levels[..., :-1][is_step], levels[..., 1:][is_step]]))
    for at_edges in (False, True):
        if at_edges:
            chosen = np.flatnonzero((np.isnan(signs).sum(axis=0) == 1) & np.isnan(roots[rows]))
            brackets = _toward_edge(
                measure, ends[:, chosen], signs[:, chosen], members[rows[chosen]]
            )
        else:
            chosen = np.flatnonzero((signs[0] * signs[1] <= 0) & signs.any(axis=0))
            brackets = ends[:, chosen]
        owners = rows[chosen]
        found = _solved(measure, is_root, brackets, members[owners])
        owners, found = owners[~np.isnan(found)], found[~np.isnan(found)]
        order = np.lexsort((np.abs(found - start[owners]), owners))
        owners, first = np.unique(owners[order], return_index=True)
        roots[owners] = found[order][first]
    return roots


def _toward_edge(measure: Measure, ends: Array, signs: Array, members: Members) -> Array:
    """Brackets between a point that has a value and one that has none, or NaN.

    R0 often passes 1 just before it ceases to exist, as a rate of recovery nears 0.
    """
    good, bad = np.where(np.isnan(signs[0]), ends[::-1], ends)
    sign, brackets = np.nansum(signs, axis=0), np.full(ends.shape, np.nan)
    pending = np.arange(len(members))
    for _ in range(_HALVINGS):
        if not pending.size:
            break
        middle = (good[pending] + bad[pending]) / 2
        level = measure(middle, members[pending])
        crossed = level * sign[pending] <= 0
        brackets[:, pending[crossed]] = good[pending[crossed]], middle[crossed]
        good[pending] = np.where(np.isnan(level), good[pending], middle)
        bad[pending] = np.where(np.isnan(level), middle, bad[pending])
        pending = pending[~crossed]
    return brackets


def _solved(measure: Measure, is_root: Test, brackets: Array, members: Members) -> Array:
    from scipy.optimize.elementwise import find_root

    roots = np.full(len(members), np.nan)
    if (known := np.flatnonzero(~np.isnan(brackets[0]))).size:
        low, high = np.sort(brackets[:, known], axis=0)
        limits = {"xrtol": 1e-13, "xatol": 1e-300, "fatol": 2e-15}
        found = find_root(
            measure, (low, high), args=(members[known],), tolerances=limits, maxiter=200
        ).x
        known, found = known[np.isfinite(found)], found[np.isfinite(found)]
        if known.size:
            roots[known] = np.where(is_root(found, members[known]), found, np.nan)
    return roots
