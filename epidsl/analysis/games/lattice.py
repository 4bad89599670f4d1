"""Every equilibrium of a game with few strategies, by subdivision of each face of the cube.

A lattice covers a box in patches of three points a side. A patch is dropped if the gains cannot vanish
in it, with a margin for their curvature. Newton's method starts in each of the others. Unless that
settles the patch, it becomes a box of the next round.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.games.roots import INDIFFERENT, Roots, Solver
from epidsl.analysis.games.rows import Mask, Rows, distinct, ranks
from epidsl.analysis.games.survey import Boxes, Survey
from epidsl.ir.expressions import Array

MOST_STRATEGIES = 3

_MARGIN = 0.25  # of a second difference: twice the error of a line through a parabola
_NEARLY_LINEAR = 0.7


@dataclass(frozen=True)
class Effort:
    """By the dimension of a face: the patches a side at first, and the most rounds."""

    patches: tuple[int, int, int]
    rounds: tuple[int, int, int]
    most_boxes: int

    def points(self, strategies: int) -> int:
        sides = [1, *(2 * count + 1 for count in self.patches)]
        return sum(len(_faces(strategies, d)[0]) * sides[d] ** d for d in range(strategies + 1))


USUAL = Effort((12, 6, 3), (18, 4, 3), 12)
UTMOST = Effort((37, 13, 5), (18, 30, 24), 48)


@dataclass(frozen=True, eq=False)
class _Patches:
    """Boxes, with each point's state, its distance from a root, and whether it is all but disease-free.

    A plain patch holds at most one root, and in a flat one every point is a root.
    """

    boxes: Boxes
    states: Array
    misfit: Array
    is_faint: Mask
    is_plain: Mask
    is_flat: Mask


def subdivide(solver: Solver, members: Rows, effort: Effort) -> tuple[Roots, Roots]:
    """The roots; and the points at which a gain changes sign by a jump, as unconverged roots."""
    found, jumps = [], []
    for dimension in range(solver.size + 1):
        corners, axes = _faces(solver.size, dimension)
        each, face = (
            np.repeat(members, len(corners)),
            np.tile(np.arange(len(corners)), len(members)),
        )
        boxes = Boxes(each, corners.take(face, 0), axes.take(face, 0), face, None, 1.0)
        if not dimension:
            found.append(_corners(solver, boxes))
            continue
        count = effort.patches[dimension - 1]
        for _ in range(effort.rounds[dimension - 1]):
            patches = _suspects(solver, boxes, count)
            roots, is_open = _settle(solver, patches)
            found.append(roots[roots.is_equilibrium])
            rows = _most_promising(patches, is_open, effort.most_boxes * dimension)
            boxes, count = _next_boxes(solver, patches, rows), 4 if dimension == 1 else 2
            if not rows.size:
                break
        rows = rows[np.isfinite(patches.misfit[rows]).all(axis=1)]
        if boxes.width < 1e-9 and rows.size:
            jumps.append(_best_points(solver, patches, rows))
    roots = Roots.joined(found)
    return roots, Roots.joined([roots[:0], *jumps])


@functools.cache
def _faces(strategies: int, dimension: int) -> tuple[Array, Rows]:
    corners, all_axes = [], []
    for axes in itertools.combinations(range(strategies), dimension):
        ends = [(0.0,) if axis in axes else (0.0, 1.0) for axis in range(strategies)]
        for corner in itertools.product(*ends):
            corners.append(corner)
            all_axes.append(axes)
    return np.array(corners), np.array(all_axes, np.intp).reshape(len(corners), dimension)


def grid(side: int, dimension: int) -> Rows:
    return np.indices((side,) * dimension).reshape(dimension, side**dimension).T


def _corners(solver: Solver, boxes: Boxes) -> Roots:
    survey = Survey(solver, boxes, np.zeros((1, 0)))
    points, each = boxes.corner[survey.box], np.arange(len(survey.box))
    gain, size = (x[survey.line.T, 0] for x in (survey.gain, survey.size))
    rows = each[(np.where(points < 0.5, gain, -gain) <= 1e-6 * size).all(axis=1)]
    held = np.zeros(points[rows].shape, bool)
    states = survey.states[survey.sheet[rows], 0]
    roots = solver.solve(boxes.member[survey.box[rows]], points[rows], states, held)
    return roots[roots.is_equilibrium]


def _suspects(solver: Solver, boxes: Boxes, count: int) -> _Patches:
    dimension, side = boxes.axes.shape[1], 2 * count + 1
    survey = Survey(solver, boxes, grid(side, dimension) / (side - 1))
    box, firsts = survey.box, grid(count, dimension)
    inner = (2 * firsts + grid(3, dimension)[:, None]) @ side ** np.arange(dimension)[::-1]
    least, most = _bounds(np.ascontiguousarray(survey.gain.T)[inner], dimension)
    noise = INDIFFERENT * np.fmax.reduce(survey.size, axis=1)
    can_fall, can_rise = ~(least > noise).T, ~(most < -noise).T
    # A strategy must be pushed against the end at which it is, or else be indifferent.
    allowed = np.stack([can_fall, can_rise, can_fall & can_rise])
    places = np.where(boxes.free, 2, boxes.corner > 0.5)[box].T
    row, patch = np.nonzero(allowed[places, survey.line].all(axis=0))
    # From here on the axes are the points of a patch, its free strategies and the patches.
    lines = survey.line[boxes.axes[box[row]].T, row]
    alike, same = (
        distinct(lines[0] * count + patch) if dimension == 1 else (np.arange(len(row)),) * 2
    )
    at = lines[:, alike] * side**dimension + inner[:, None, patch[alike]]
    gains, noises = survey.gain.take(at), INDIFFERENT * survey.size.take(at)
    is_flat = (np.abs(gains) <= noises).all(axis=(0, 1))[same]
    is_possible, is_plain, misfit = _judged(gains, noises)
    is_possible, is_plain, misfit = is_possible[same], is_plain[same], misfit.take(same, axis=1)
    infection = np.nan_to_num(solver.landscape.infection(survey.states), nan=-np.inf)[:, inner.T]
    is_faint = infection < 1e-6 * infection.max(axis=2, keepdims=True, initial=0)
    if dimension > 1:  # mean slopes mean nothing across the kink at elimination
        is_kinked = _kinked(infection, is_faint, dimension)[survey.sheet[row], patch]
        is_possible, is_plain = is_possible | is_kinked, is_plain & ~is_kinked
    kept = (is_possible | is_flat) & np.isfinite(misfit).any(axis=0)
    kept &= ~np.isin(boxes.member[box[row]], list(solver.landscape.failures))
    patch, row = patch[kept], row[kept]
    parents, width = boxes.taken(box[row]), boxes.width / count
    corner = parents.corner.copy()
    corner[np.arange(len(row))[:, None], parents.axes] += width * firsts[patch]
    own_states = survey.states[survey.sheet[row, None], inner[:, patch].T]
    found = Boxes(
        parents.member, corner, parents.axes, parents.site * len(firsts) + patch, None, width
    )
    is_faint = is_faint[survey.sheet[row], patch]
    return _Patches(found, own_states, misfit[:, kept].T, is_faint, is_plain[kept], is_flat[kept])


def _kinked(infection: Array, is_faint: Mask, dimension: int) -> Mask:
    """Whether infection dies out within a patch, and does not just fade toward its edge."""
    shape, found = (*infection.shape[:2], *(3,) * dimension), np.zeros(infection.shape[:2], bool)
    for axis in range(2, len(shape)):
        line, ends = (np.moveaxis(x.reshape(shape), axis, 0) for x in (infection, is_faint))
        is_early = (ends[0] & (line[1] < 0.4 * line[2])) | (ends[2] & (line[1] < 0.4 * line[0]))
        found |= is_early.any(axis=tuple(range(2, is_early.ndim)))
    return found


def _bends(values: Array, dimension: int) -> Array:
    """The sum over the axes of the largest second difference. The first axis has a patch's points."""
    cube = values.reshape((3,) * dimension + values.shape[1:])
    lines = (np.moveaxis(cube, axis, 0) for axis in range(dimension))
    others = tuple(range(dimension - 1))
    return np.sum([np.abs(x[0] + x[2] - 2 * x[1]).max(axis=others) for x in lines], axis=0)


def _bounds(values: Array, dimension: int) -> tuple[Array, Array]:
    margin = _MARGIN * _bends(values, dimension)
    return values.min(axis=0) - margin, values.max(axis=0) + margin


def _judged(gains: Array, noise: Array) -> tuple[Mask, Mask, Array]:
    """Whether each patch may hold a root, whether at most one, and how far its points are from one.

    Gains often vanish along curves that run side by side. Mixing them by the inverse of their mean
    slopes, as in Krawczyk's test, shows whether the curves cross.
    """
    dimension = gains.shape[1]
    offsets = grid(3, dimension) - 1.0
    slopes = np.tensordot(offsets / np.abs(offsets).sum(axis=0), gains, (0, 0)).swapaxes(0, 1)
    lengths = np.abs(slopes).sum(axis=1)
    with np.errstate(all="ignore"):
        slopes, scaled = slopes / lengths[:, None], gains / lengths
        determinants, inverse = _inverted(slopes)
        is_regular = np.abs(determinants) > 1e-9
        is_regular &= (noise.max(axis=0) < lengths).all(axis=0)
        steps = np.where(is_regular, (inverse * scaled[:, None]).sum(axis=2), gains)
    least, most = _bounds(steps, dimension)
    is_possible = ~is_regular | ((least <= 1e-3) & (most >= -1e-3)).all(axis=0)
    is_plain = is_regular & (
        np.abs(steps - steps.mean(axis=0) - offsets[..., None]).max(axis=(0, 1))
        < 0.5 * _NEARLY_LINEAR
    )
    if dimension == 1:
        first, middle, last = gains[:, 0]
        crosses = (np.sign(first) == -np.sign(last)) & (np.abs(gains) > noise)[::2, 0].all(axis=0)
        is_plain |= crosses & (np.sign(middle - first) != -np.sign(last - middle))
    misfit = np.abs(steps).max(axis=1)
    return is_possible, is_plain, np.where(np.isnan(misfit), np.inf, misfit)


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """The determinants and inverses of up to 3 by 3 matrices, which run along the last axis."""
    size = len(matrices)
    if size == 3:
        rows = np.roll(matrices, -1, axis=0), np.roll(matrices, -2, axis=0)
        adjugate = np.cross(*rows, axis=1).swapaxes(0, 1)
    elif size == 2:
        (a, b), (c, d) = matrices
        adjugate = np.array([[d, -b], [-c, a]])
    else:
        adjugate = np.ones_like(matrices)
    determinants = (matrices[0] * adjugate[:, 0]).sum(axis=0)
    return determinants, adjugate / determinants


def _settle(solver: Solver, patches: _Patches) -> tuple[Roots, Mask]:
    """The roots that Newton's method finds, and the patches that still may hold another."""
    boxes, each = patches.boxes, np.arange(len(patches.is_flat))
    dimension, is_faint = boxes.axes.shape[1], patches.is_faint
    offsets, free = grid(3, dimension) / 2, boxes.free
    # Slopes on one side of the kink at elimination say nothing of the other, so each gets a start.
    best, beyond = (
        np.where(side, np.inf, patches.misfit).argmin(axis=1) for side in (is_faint, ~is_faint)
    )
    best[patches.is_flat], beyond[patches.is_flat] = 0, -1
    twice = np.flatnonzero(patches.is_flat | (is_faint & np.isfinite(patches.misfit)).any(axis=1))
    rows, at = np.concatenate([each, twice]), np.concatenate([best, beyond[twice]])
    starts = boxes.taken(rows).points(offsets[at, None])[:, 0]
    roots = solver.solve(boxes.member[rows], starts, patches.states[rows, at], free[rows])
    own = roots[: len(each)]
    distance = np.abs(own.point - boxes.corner - free * boxes.width / 2).max(axis=1) / boxes.width
    is_found = own.converged & own.stable
    reach = 0.501 if dimension == 1 else 1.0
    is_settled = patches.is_flat | (
        is_found & patches.is_plain & ~own.is_singular & (distance <= reach)
    )
    if dimension > 1:
        is_settled |= is_found & own.is_singular & (distance <= 1)
    return roots, ~is_settled


def _most_promising(patches: _Patches, is_open: Mask, most: int) -> Rows:
    """The open patches, but no more than `most` for a member."""
    boxes, rows = patches.boxes, np.flatnonzero(is_open)
    rows = rows[np.lexsort((patches.misfit[rows].min(axis=1), boxes.member[rows]))]
    return rows[ranks(boxes.member[rows]) < most]


def _next_boxes(solver: Solver, patches: _Patches, rows: Rows) -> Boxes:
    """Two sheets may share a patch, which then becomes one box with a hint from each."""
    boxes, hints = patches.boxes.taken(rows), solver.landscape.extremes(patches.states[rows])
    firsts, same = distinct(boxes.member, boxes.site)
    repeats = np.setdiff1d(np.arange(len(rows)), firsts)
    hints[firsts[same[repeats]]] = solver.landscape.extremes(
        np.concatenate([hints[firsts[same[repeats]]], hints[repeats]], axis=1)
    )
    return dataclasses.replace(boxes, site=distinct(boxes.site)[1], hints=hints).taken(firsts)


def _best_points(solver: Solver, patches: _Patches, rows: Rows) -> Roots:
    boxes = patches.boxes.taken(rows)
    best = np.argmin(patches.misfit[rows], axis=1)
    chosen = boxes.points(grid(3, boxes.axes.shape[1])[best, None] / 2)[:, 0]
    return solver.solve(
        boxes.member, chosen, patches.states[rows, best], np.zeros(chosen.shape, bool)
    )
