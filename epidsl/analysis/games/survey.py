"""The stable states and the gains on a lattice in each of many boxes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.analysis.games.roots import Solver
from epidsl.analysis.games.rows import Mask, Rows, distinct, taken
from epidsl.ir.expressions import Array


@dataclass(frozen=True, eq=False)
class Boxes:
    """Cubes of one `width` in the coordinates `axes`, each from its `corner`.

    Boxes in the same place have the same `site`. `hints` are states to look near; without them the
    landscape uses its own.
    """

    member: Rows
    corner: Array
    axes: Rows
    site: Rows
    hints: Array | None
    width: float

    def taken(self, rows: Any) -> Boxes:
        hints = None if self.hints is None else self.hints[rows]
        member, corner, axes, site = taken((self.member, self.corner, self.axes, self.site), rows)
        return Boxes(member, corner, axes, site, hints, self.width)

    @property
    def free(self) -> Mask:
        free = np.zeros(self.corner.shape, bool)
        np.put_along_axis(free, self.axes, True, 1)
        return free

    def points(self, offsets: Array) -> Array:
        """`offsets` are from 0 to 1, along the box's own axes: the same for all, or a stack."""
        directions = np.eye(self.corner.shape[1])[self.axes]
        return np.minimum(self.corner[:, None] + self.width * (offsets @ directions), 1.0)


class Survey:
    """One row for each box and each of its stable states, counted from the least infected.

    A row's `box` is its number in the boxes, and its `sheet` that in `states`. `gain` and `size` have
    the axes lines and points, and `line` says which serves each strategy and row. In a map of two
    costs, one for each strategy, a line is shared by all the members with the same one cost.
    """

    def __init__(self, solver: Solver, boxes: Boxes, offsets: Array) -> None:
        length = len(offsets)
        kinds = solver.landscape.kinds[boxes.member]
        firsts, shared = distinct(kinds * (boxes.site.max(initial=0) + 1) + boxes.site)
        points = boxes.taken(firsts).points(offsets)
        sheets, counts = _sheets(solver, boxes.taken(firsts), points)
        is_usual = (counts == 1).all(axis=1)[shared]
        solver.settles[boxes.member[is_usual]] = True
        solver.note(boxes.member[~is_usual], points[shared[~is_usual]], counts[shared[~is_usual]])
        _, layers, _, size = sheets.shape
        self.states = sheets.reshape(len(firsts) * layers, length, size)
        self.box, layer = np.nonzero(np.arange(layers) < counts.max(axis=1)[shared, None])
        self.sheet = shared[self.box] * layers + layer
        self.line = np.empty((solver.size, len(self.box)), np.intp)
        members, gains, sizes, used = boxes.member[self.box], [], [], 0
        for coordinates, cohorts in solver.cohorts:
            rows, numbers = distinct(self.sheet * (cohorts.max() + 1) + cohorts[members])
            gain, terms = solver.gains(
                np.repeat(members[rows], length),
                points[self.sheet[rows] // layers].reshape(-1, solver.size),
                self.states[self.sheet[rows]].reshape(len(rows) * length, size),
                (coordinates, cohorts),
            )
            for coordinate in coordinates:
                gains.append(gain[:, coordinate].reshape(-1, length))
                sizes.append(terms[:, coordinate].reshape(-1, length))
                self.line[coordinate], used = used + numbers, used + len(rows)
        self.gain, self.size = np.concatenate(gains), np.concatenate(sizes)


def _sheets(solver: Solver, boxes: Boxes, points: Array) -> tuple[Array, Rows]:
    """States by box, sheet and point, and how many each point has. Its last one fills the sheets."""
    count, length, size = points.shape
    hints = None if boxes.hints is None else np.repeat(boxes.hints, length, axis=0)
    states = solver.landscape.stable_states(
        np.repeat(boxes.member, length), points.reshape(-1, size), hints
    )
    states = states.reshape(count, length, *states.shape[1:])
    counts = np.isfinite(states).all(axis=3).sum(axis=2)
    highest = np.maximum(np.minimum(counts[..., None] - 1, np.arange(states.shape[2])), 0)
    return np.take_along_axis(states, highest[..., None], 2).swapaxes(1, 2), counts
