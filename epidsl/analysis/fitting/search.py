"""Finding the peak: Fisher scoring from several starts, then Newton's method from the best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.fitting.ascent import ENOUGH_AGREEING, agreeing, ascend, proposal
from epidsl.analysis.fitting.surface import FINE, ROUGH, Box, Points, Rows, Surface
from epidsl.ir.expressions import Array

STARTS = 8

_CANDIDATES_FOR_A_START = 8
_WIDER_ROUNDS = (1.5, 2.5, 1.0)
_FAR = 2.0
_PLATEAU = 1e-3
_NUDGE = 3e-5
_LEFT_TO_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class Peak:
    """For each member, the best point with its Fisher information, and its observed information.

    `sharp` marks the estimates that sit on a corner or a cliff. `agreeing` of `starts` starts came
    to this height.
    """

    points: Points
    observed: Array
    sharp: NDArray[np.bool_]
    converged: NDArray[np.bool_]
    agreeing: NDArray[np.int64]
    starts: NDArray[np.int64]


def find_peak(surface: Surface, starts: int | None, seed: int) -> Peak:
    """Without a number of `starts`, more rounds follow while few agree on the best point, or while it
    lies on a plateau or far from where the search was dense.
    """
    count, members = starts or STARTS, np.arange(surface.members)
    random = np.random.default_rng(seed)
    found = _climbed(surface, members, surface.guess, count, 1, random)
    best, heights = _best_of(found, count), found.value.reshape(-1, count)
    box = surface.box.on_the_side_of(surface.guess)
    centres, shapes_curves = surface.guess.copy(), surface.graphs.shapes_curves
    for width in () if starts else _WIDER_ROUNDS:
        is_found = (best.value > -np.inf)[:, None]
        is_adrift = ~is_found | (np.einsum("nii->ni", best.curvature) < _PLATEAU)
        is_far = np.abs(box.u(best.x) - box.u(centres)) > _FAR
        is_unexplored = ((is_adrift | is_far) & shapes_curves).any(axis=1)
        is_doubtful = is_unexplored | (agreeing(heights) < ENOUGH_AGREEING)
        if not len(again := members[is_doubtful]):
            break
        # An estimate that ran off to a plateau is sought further the other way.
        has_fallen = np.abs(best.x) < np.abs(surface.guess)
        away = box.moved(
            centres, np.where(has_fallen, _FAR, -_FAR) * np.sign(surface.guess) * shapes_curves
        )
        centres[again] = np.where(is_adrift, np.where(is_found, away, centres), best.x)[again]
        found = _climbed(surface, again, centres[again], count, width, random)
        added = np.full((surface.members, count - 1), np.nan)
        added[again] = found.value.reshape(-1, count)[:, 1:]  # the centre is no fresh evidence
        heights, found = np.hstack([heights, added]), _best_of(found, count)
        is_higher = found.value > best.value[again]
        best.table[again[is_higher]] = found.table[is_higher]
    return _polished(surface, best, agreeing(heights), (~np.isnan(heights)).sum(axis=1))


def _best_of(points: Points, count: int) -> Points:
    first = np.arange(0, len(points.table), count)
    return points[first + points.value.reshape(-1, count).argmax(axis=1)]


def _climbed(
    surface: Surface,
    members: Rows,
    centres: Array,
    count: int,
    width: float,
    random: np.random.Generator,
) -> Points:
    """`count` points for each member: from its centre, and from the best of many around it."""
    tried = 1 + _CANDIDATES_FOR_A_START * (count - 1)
    box = surface.box.on_the_side_of(surface.guess)
    x = _candidates(box[members, None], centres, tried, width, random)
    points = surface.at(x.reshape(-1, surface.size), np.repeat(members, tried), ROUGH)
    # The best of each width, since the best of all tend to lie on one hill.
    heights = points.value.reshape(-1, tried)
    bands = heights[:, 1:].reshape(len(members), count - 1, _CANDIDATES_FOR_A_START)
    chosen = bands.argmax(axis=2) + np.arange(1, tried, _CANDIDATES_FOR_A_START)
    chosen = np.hstack([np.zeros((len(members), 1), np.intp), chosen])
    points = points[(chosen + tried * np.arange(len(members))[:, None]).ravel()]
    owners = np.repeat(members, count)

    def evaluate(x: Array, rows: Rows) -> Points:
        return surface.at(x, owners[rows], ROUGH)

    return ascend(evaluate, points, box[owners], 1e-3, 150, rivals=count)


def _candidates(
    box: Box, centres: Array, count: int, width: float, random: np.random.Generator
) -> Array:
    """Latin hypercubes about each centre, from a factor of 2 wide to one of 100 either way, to the
    power of `width`. Every third one covers the whole of each finite range instead.
    """
    size = centres.shape[1]
    strata = random.random((count, size)).argsort(axis=0)
    shares = (strata + random.random((count, size))) / count
    reach = width * np.log(np.geomspace(2, 100, count))[:, None]
    middle = box.u(centres[:, None])
    # A centre of 0 has no size to go by, so those points reach up past the unit's thousandfold.
    last = np.where(middle == 0, np.minimum(3 * reach, 10), middle + reach)
    first, last = np.maximum(middle - reach, box.u(box.low)), np.minimum(last, box.u(box.high))
    near = box.unit * np.sinh(first + shares * (last - first))
    is_wide = np.isfinite(box.high - box.low) & (np.arange(count) % 3 == 2)[:, None]
    x = np.clip(np.where(is_wide, box.low + shares * (box.high - box.low), near), box.low, box.high)
    x[:, 0] = centres
    return x


def _polished(
    surface: Surface, best: Points, agreed: NDArray[np.int64], starts: NDArray[np.int64]
) -> Peak:
    everyone = np.arange(surface.members)
    best.x[best.value == -np.inf] = surface.guess[best.value == -np.inf]
    if (best.x == 0).any():  # it may be held there only to keep its sign
        best = ascend(lambda x, rows: surface.at(x, rows, ROUGH), best, surface.box, 1e-3, 150)
    latest = [_Neighbourhood(surface, best.x, everyone)]

    def evaluate(x: Array, rows: Rows) -> Points:
        latest[0] = _Neighbourhood(surface, x, rows)
        return latest[0].newton

    found = ascend(evaluate, latest[0].newton, surface.box, 1e-10, 50)
    (around,) = latest
    if not np.array_equal(around.centre.x, found.x):
        around = _Neighbourhood(surface, found.x, everyone)
    is_finite = found.value > -np.inf
    converged = is_finite.copy()
    near, box = around.newton[is_finite], surface.box[is_finite]
    step, left = proposal(near, box, np.ones(len(near.table)))
    converged[is_finite] = left < _LEFT_TO_GAIN * (1 + 1e-5 * np.abs(near.value))
    # A last step too small to change the height needs no run, and doubles the digits.
    is_slight = (
        (left < 1e-9) & (np.abs(step).max(axis=1) < _NUDGE) & ~around.sharp[is_finite].any(1)
    )
    around.centre.x[is_finite] = box.moved(near.x, step * is_slight[:, None])
    return Peak(around.centre, around.observed, around.sharp, converged, agreed, starts)


class _Neighbourhood:
    """The observed information at some points, from differences of exact slopes beside them."""

    def __init__(self, surface: Surface, x: Array, members: Rows) -> None:
        size, box = surface.size, surface.box[members, None]
        steps = _NUDGE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        beside = box.moved(x[:, None], steps)
        points = surface.at(beside.reshape(-1, size), np.repeat(members, len(steps)), FINE)
        self.centre = centre = points[:: len(steps)]
        # The axes are now points, sides and the estimate that is moved.
        value = points.value.reshape(len(x), -1)[:, 1:].reshape(-1, 2, size)
        usable = value > -np.inf
        moved = (box.u(beside) - box.u(x[:, None]))[:, 1:].reshape(-1, 2, size, size)
        moved = np.where(usable, np.einsum("nsii->nsi", moved), 0.0)
        slopes = points.slope.reshape(len(x), -1, size)[:, 1:].reshape(-1, 2, size, size)
        changes = np.where(usable[..., None], slopes - centre.slope[:, None, None], 0.0)
        observed = (changes[:, 1] - changes[:, 0]) / (moved[:, 0] - moved[:, 1])[..., None]
        self.observed = np.nan_to_num(
            0.5 * (observed + observed.swapaxes(1, 2)), posinf=0, neginf=0
        )

        bends = np.einsum("nsii->nsi", changes)
        gains = value - centre.value[:, None, None]
        expected = moved * (centre.slope[:, None] + 0.5 * bends)
        fisher = np.einsum("nii->ni", centre.curvature)
        noise = 1e-3 + 1e-8 * (np.abs(centre.value)[:, None] + fisher)
        is_cliff = (usable & (np.abs(gains - expected) > noise[:, None])).any(axis=1)
        is_corner = (moved != 0).all(axis=1) & (
            np.abs(bends.sum(axis=1)) > 0.3 * np.abs(bends).sum(axis=1) + _NUDGE * (fisher + 1e-2)
        )
        # A wall that two estimates meet may slant, and the peak then lie further along it.
        is_walled = ~usable.all(axis=1)
        self.sharp = is_cliff | is_corner | (is_walled & (is_walled.sum(axis=1) == 1)[:, None])

        self.newton = newton = Points(centre.table.copy(), size)
        either = self.sharp[:, :, None] | self.sharp[:, None, :]
        newton.curvature[:] = np.where(either, centre.curvature, self.observed)
        is_top = self.sharp & ~(gains > 0).any(axis=1)
        newton.slope[is_top] = 0.0
        newton.curvature[(is_top[:, :, None] | is_top[:, None, :]) & ~np.eye(size, dtype=bool)] = (
            0.0
        )
