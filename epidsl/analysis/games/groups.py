"""Equilibria of a game with too many strategies for a lattice on every face.

Interior-point paths from scattered points find the faces of some. The others are sought on the faces
beside those, and between any two, where an unstable one parts their basins.
"""

from __future__ import annotations

import itertools

import numpy as np

from epidsl.analysis.games.newton import JointSystem
from epidsl.analysis.games.roots import Roots, Solver, without_repeats
from epidsl.analysis.games.rows import Mask, Rows, ranks
from epidsl.ir.expressions import Array

_EVERY_FACE_WORK = 3**7 * 40**2
_MOST_FLIPPED = 8
_MOST_EXPLORED = 64
_ROUNDS = 8


def tries_every_face(system: JointSystem) -> bool:
    count = system.point.size
    return count <= 7 and 3**count * system.size**2 <= _EVERY_FACE_WORK


def most_points(system: JointSystem) -> int:
    """How many points a member takes at once."""
    return 200 + (3**system.point.size if tries_every_face(system) else 0)


def _path_count(system: JointSystem) -> int:
    return int(np.clip(2000 // system.size, 4, 24))


def explore(solver: Solver, members: Rows, seed: int = 0) -> Roots:
    size, random = solver.size, np.random.default_rng(seed)
    count = _path_count(solver.system) * (4 if seed else 1)
    heights = np.geomspace(0.02, 2, count)[:, None]
    scattered = np.minimum(
        heights * random.uniform(0.1, 1, (count, size)), random.uniform(0.7, 0.98)
    )
    faces = np.array([[0.0] * size, [1.0] * size, [0.3] * size])
    if tries_every_face(solver.system):
        faces = np.array(
            list(itertools.product((0.0, 0.1 + 0.3 * (seed + 1) % 0.8, 1.0), repeat=size))
        )
    each, points, states = _on_stable_states(solver, *_for_all(members, faces))
    tried = solver.solve(each, points, states, (points > 0) & (points < 1))
    found = [tried[tried.is_equilibrium], _by_paths(solver, *_for_all(members, scattered))]
    known = without_repeats(Roots.joined(found))
    new = np.ones(len(known), bool)
    for _ in range(_ROUNDS):
        is_regular = ~known.is_singular & (ranks(known.member) < _MOST_EXPLORED)
        each, points = _neighbours(known[is_regular], new[is_regular])
        if not len(each):
            break
        each, points, states = _on_stable_states(solver, each, points)
        more = _corrected(solver, each, points, states, (points > 0) & (points < 1))
        before = {(m, p.tobytes()) for m, p in zip(known.member, known.point, strict=True)}
        known = without_repeats(Roots.joined([known, more]))
        pairs = zip(known.member, known.point, strict=True)
        new = np.array([(m, p.tobytes()) not in before for m, p in pairs], bool)
    return known


def _for_all(members: Rows, points: Array) -> tuple[Rows, Array]:
    return np.repeat(members, len(points)), np.tile(points, (len(members), 1))


def _on_stable_states(solver: Solver, members: Rows, points: Array) -> tuple[Rows, Array, Array]:
    """One row for each stable state at each point."""
    states = solver.landscape.stable_states(members, points)
    exists = np.isfinite(states).all(axis=2)
    solver.note(members, points[:, None], exists.sum(axis=1, keepdims=True))
    row, layer = np.nonzero(exists)
    return members[row], points[row], states[row, layer]


def _by_paths(solver: Solver, members: Rows, points: Array) -> Roots:
    system = solver.system
    members, points, states = _on_stable_states(solver, members, points)
    gain, size = solver.gains(members, points, states)
    unit = np.zeros((solver.landscape.members, solver.size))
    np.fmax.at(unit, members, np.abs(gain) + 1e-9 * size)
    unit[unit == 0] = 1.0
    given = {system.start: np.hstack([states, points]), system.gain_unit: unit[members]}
    found, ends = solver.landscape.evaluate(system.along_path, members, given)
    points = np.where(ends == 0, found[:, system.states :], ends > 0)
    return _corrected(solver, members, points, found[:, : system.states], ends == 0)


def _corrected(solver: Solver, members: Rows, points: Array, states: Array, free: Mask) -> Roots:
    """Newton's method, which moves to the next face where it meets an end or is pushed off one."""
    found = []
    for _ in range(6):
        roots = solver.solve(members, points, states, free)
        found.append(roots[roots.is_equilibrium])
        blocked = roots.free & ((roots.point <= 1e-9) | (roots.point >= 1 - 1e-9))
        blocked &= ~roots.converged[:, None]
        push = np.where(roots.pushed_inward, np.abs(roots.gain) / (roots.size + 1e-300), 0.0)
        released = (push > 0) & (push == push.max(axis=1, keepdims=True, initial=0))
        released &= (roots.converged & roots.stable)[:, None]
        again = (blocked | released).any(axis=1)
        if not again.any():
            break
        members, states = roots.member[again], roots.state[again]
        points = np.where(blocked, np.round(roots.point), roots.point)[again]
        free = ((roots.free & ~blocked) | released)[again]
    return Roots.joined(found)


def _neighbours(roots: Roots, new: Mask) -> tuple[Rows, Array]:
    """Points with one coordinate moved to another part of its range, and points between two roots."""
    fresh, size = roots[new], roots.point.shape[1]
    firmness = np.where(fresh.free, 0.0, np.abs(fresh.gain) / (fresh.size + 1e-300))
    weakest = np.argsort(firmness, axis=1, kind="stable")[:, :_MOST_FLIPPED]
    is_moved = np.eye(size, dtype=bool)[weakest][:, :, None]
    moved = np.where(is_moved, np.array([0.0, 0.4, 1.0])[:, None], fresh.point[:, None, None])
    row, *_ = changed = np.nonzero((moved != fresh.point[:, None, None]).any(axis=3))
    members, points = [fresh.member[row]], [moved[changed]]
    for apart in range(1, _MOST_FLIPPED):
        first = np.flatnonzero(
            (roots.member[apart:] == roots.member[:-apart]) & (new[apart:] | new[:-apart])
        )
        members.append(roots.member[first])
        points.append((roots.point[first] + roots.point[first + apart]) / 2)
    return np.concatenate(members), np.concatenate(points)
