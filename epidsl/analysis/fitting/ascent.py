"""A trust-region ascent within ranges, from many points at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epidsl.analysis.fitting.surface import Box, Points, Rows
from epidsl.ir.expressions import Array

ENOUGH_AGREEING = 3

_LONGEST_STEP = 3.0
_NOISE = 1e-5
_RACE_FROM = 3
_STEPS_TO_CATCH_UP = (5, 300)
"""Once enough of its rivals agree on the best, and before."""
_SAME_HEIGHT = 0.05


def ascend(
    evaluate: Callable[[Array, Rows], Points],
    points: Points,
    box: Box,
    tolerance: float,
    limit: int,
    rivals: int = 1,
) -> Points:
    """Each point climbs until a step promises less than `tolerance`, or for `limit` steps.

    `evaluate` gets new positions and the rows that they belong to. Rows come in groups of `rivals`,
    and one that cannot catch up with the best of its group gives up.
    """
    points = Points(points.table.copy(), points.size)
    rows = np.flatnonzero(points.value > -np.inf)
    radius = np.ones(len(rows))
    for count in range(limit):
        here, own = points[rows], box[rows]
        step, promise = proposal(here, own, radius)
        going = promise > tolerance * (1 + 1e-4 * np.abs(here.value))
        if rivals > 1 and count >= _RACE_FROM:
            heights = points.value.reshape(-1, rivals)
            patience = np.where(agreeing(heights) >= ENOUGH_AGREEING, *_STEPS_TO_CATCH_UP)
            groups = rows // rivals
            going &= here.value + patience[groups] * promise > heights.max(axis=1)[groups]
        if not going.all():
            rows, radius, step = rows[going], radius[going], step[going]
            here, own = here[going], own[going]
        if not len(rows):
            break
        there = evaluate(own.moved(here.x, step), rows)
        length = np.abs(step).max(axis=1)
        step = own.u(there.x) - own.u(here.x)
        rise = (here.slope * step).sum(axis=1)
        promise = rise - 0.5 * np.einsum("ni,nij,nj->n", step, here.curvature, step)
        gain = there.value - here.value
        # Near the peak the solver's error hides the gain, but not the slopes.
        by_slopes = 0.5 * (rise + (there.slope * step).sum(axis=1))
        gain = np.where(np.abs(gain) < _NOISE + 1e-9 * np.abs(here.value), by_slopes, gain)
        better = gain > 0
        points.table[rows[better]] = there.table[better]
        wider = np.minimum(np.maximum(radius, 2 * length), _LONGEST_STEP)
        kept = np.where(gain > 0.7 * promise, wider, radius)
        radius = np.where(better & (gain > 0.25 * promise), kept, 0.3 * np.minimum(length, radius))
    return points


def agreeing(heights: Array) -> Rows:
    """How many in each row are as high as its highest. NaN is no height."""
    top = np.fmax.reduce(heights, axis=1, keepdims=True)
    return (heights > top - _SAME_HEIGHT - 1e-5 * np.abs(top)).sum(axis=1)


def proposal(points: Points, box: Box, radius: Array) -> tuple[Array, Array]:
    """A Newton step, damped until it is about `radius` long, and the gain that it promises."""
    x, slope, curvature = points.x, points.slope, points.curvature
    held = ((x <= box.low) & (slope <= 0)) | ((x >= box.high) & (slope >= 0))
    if is_any_held := held.any():
        slope = np.where(held, 0.0, slope)
        curvature = np.where(held[:, :, None] | held[:, None, :], 0.0, curvature)
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.abs(sizes)
    along = np.einsum("ni,nij->nj", slope, axes)
    least = 1e-14 * sizes.max(axis=1, initial=0) + 1e-12
    damping = np.maximum((np.abs(along) / radius[:, None] - sizes).max(axis=1), least)
    lengths = along / (sizes + damping[:, None])
    step = np.einsum("nij,nj->ni", axes, lengths)
    promise = (lengths * (along - 0.5 * sizes * lengths)).sum(axis=1)
    return np.where(held, 0.0, step) if is_any_held else step, promise
