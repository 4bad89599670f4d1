"""95% intervals: from the standard error where that is small, and else from the profile."""

from __future__ import annotations

import numpy as np

from epidsl.analysis.fitting.ascent import ascend
from epidsl.analysis.fitting.information import Information
from epidsl.analysis.fitting.search import Peak
from epidsl.analysis.fitting.surface import ROUGH, Accuracy, Box, Points, Rows, Surface
from epidsl.ir.expressions import Array

Z = 1.959963984540054

_SMALL = 0.25
_FARTHEST = 40.0
_MOST_TRIALS = 25
_ACCURACY = Accuracy(0.01 * ROUGH.rtol, 0.0)


def intervals(surface: Surface, peak: Peak, information: Information) -> tuple[Array, Array]:
    box, x = surface.box, peak.points.x
    error = information.error * np.hypot(x, box.unit)
    ends = np.stack([_wald(x, error, box, side) for side in (-1, 1)])
    has_range = np.isfinite(box.low) | np.isfinite(box.high)
    room = np.where(has_range, np.minimum(x - box.low, box.high - x), np.abs(x))
    ends = np.where(np.isfinite(error), ends, [box.low, box.high])
    doubtful = ~(error < _SMALL * room) | peak.sharp
    doubtful &= ~information.tangled & peak.converged[:, None]
    if doubtful.any():
        sides, members, which = np.nonzero(np.stack([doubtful, doubtful]))
        profiles = _Profiles(surface, peak, information, members, which, 2.0 * sides - 1)
        ends[sides, members, which] = profiles.ends()
    return np.clip(ends[0], box.low, x), np.clip(ends[1], x, box.high)


def _wald(x: Array, error: Array, box: Box, side: int) -> Array:
    """Symmetric on the logarithm of the distance to one end, or on the logit between two."""
    above, below = x - box.low, box.high - x
    factor = np.exp(side * Z * error * (1 / above + 1 / below))
    end = np.select(
        [np.isfinite(above + below), np.isfinite(above), np.isfinite(below)],
        [
            box.low + (above + below) / (1 + below / (above * factor)),
            box.low + above * factor,
            box.high - below / factor,
        ],
        np.nan,
    )
    return np.where(np.isfinite(end) & (above * below > 0), end, x + side * Z * error)


class _Profiles:
    """Each row moves one estimate to one side, with the others at their best, until the height has
    fallen by Z²/2. The root of twice the fall is nearly linear in the distance, so Newton's method
    is applied to that, within a bracket.
    """

    def __init__(
        self,
        surface: Surface,
        peak: Peak,
        information: Information,
        members: Rows,
        which: Rows,
        sides: Array,
    ) -> None:
        self.surface, self.members, self.which, self.sides = surface, members, which, sides
        self.box, self.top = surface.box[members], peak.points[members]
        self.is_moved = np.arange(surface.size) == which[:, None]
        self.error = information.error[members, which]
        along = information.covariance[members, which]
        self.trend = np.where(self.is_moved, 1.0, np.nan_to_num(along / along[self.is_moved, None]))

    def ends(self) -> Array:
        box, moved, sides = self.box, self.is_moved, self.sides
        bound = np.where(sides > 0, box.high[moved], box.low[moved])
        origin = box.u(self.top.x)[moved]
        reach = np.minimum(np.abs(np.arcsinh(bound / box.unit[moved]) - origin), _FARTHEST)
        distance = np.minimum(np.minimum(Z * self.error, 1.5), reach)
        inner, outer, inside = np.zeros(len(sides)), np.full(len(sides), np.inf), self.top.x.copy()
        rows = np.flatnonzero(reach > 0)
        for _ in range(_MOST_TRIALS):
            if not len(rows):
                break
            tried = distance[rows]
            found = self._best(rows, inside[rows], tried - inner[rows])
            root = np.sqrt(2 * np.maximum(self.top.value[rows] - found.value, 0))
            near = rows[is_near := root < Z]
            steps = box[near].u(found.x[is_near])
            steps = sides[near, None] * (steps - box[near].u(inside[near]))
            self.trend[near] = np.nan_to_num(steps / (tried - inner[rows])[is_near, None])
            inner[near], inside[near] = tried[is_near], found.x[is_near]
            outer[rows[~is_near]] = tried[~is_near]
            newton = tried + (Z - root) * root / (-sides[rows] * found.slope[moved[rows]])
            far = np.minimum(np.minimum(outer[rows], 3 * tried + 1), reach[rows])
            otherwise = np.where(outer[rows] < np.inf, 0.5 * (inner[rows] + outer[rows]), far)
            is_sound = (newton >= inner[rows]) & (newton <= far) & (root > 0.2)
            distance[rows] = np.where(is_sound, newton, otherwise)
            is_done = (is_sound & (np.abs(root - Z) < 0.05)) | (inner[rows] >= reach[rows])
            rows = rows[~is_done & (outer[rows] - inner[rows] > 1e-3 * tried)]
        is_open = inner >= reach
        is_open[rows] |= outer[rows] == np.inf
        return np.where(is_open, bound, box.unit[moved] * np.sinh(origin + sides * distance))

    def _best(self, rows: Rows, inside: Array, further: Array) -> Points:
        """The highest points at which the moved estimates are `further` out than at `inside`."""
        surface, box, moved = self.surface, self.box[rows], self.is_moved[rows]
        members, step = self.members[rows], (self.sides[rows] * further)[:, None]
        ahead, straight = (
            box.moved(inside, step * self.trend[rows]),
            box.moved(inside, step * moved),
        )
        guesses = np.vstack([np.where(moved, straight, ahead), straight])
        both = surface.at(guesses, np.tile(members, 2), _ACCURACY)
        start = both[np.arange(len(rows)) + len(rows) * both.value.reshape(2, -1).argmax(axis=0)]
        fixed = Box(
            np.where(moved, straight, box.low), np.where(moved, straight, box.high), box.unit
        )
        return ascend(lambda x, own: surface.at(x, members[own], _ACCURACY), start, fixed, 2e-3, 40)
