"""The global maximum of the welfare, for each member of a batch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.games.ascent import Ascent, Climbers
from epidsl.analysis.games.game import STEPS, Game
from epidsl.analysis.games.landscape import CYCLES, Landscape
from epidsl.analysis.games.lattice import grid
from epidsl.analysis.games.roots import blame
from epidsl.analysis.games.rows import Mask, Rows
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir.expressions import Array

_SIDES = {1: 65, 2: 17, 3: 7, 4: 4}
_SCATTERED = 64
_MOST_CLIMBERS = 6
_TIE = 1e-12


@dataclass(frozen=True, eq=False)
class Optima:
    """A row for each member that has an optimum. `rounded` is the maximum at the least seepage, where
    `on_ridge`; its derivatives are those of the optimum, which itself lies on a kink.
    """

    best: Climbers
    rounded: Climbers
    on_ridge: Mask
    held: Array
    failures: Mapping[int, EpiError]
    notes: Mapping[str, str]


def find_optima(study: Study, game: Game, values: Values) -> Optima:
    study.build(("planner", game), lambda: game.planner)
    study.choose_backend("iteration", STEPS, member_count(values), problems=5)
    points, parts = _sample(game.space.size), []
    failures, notes = dict[int, EpiError](), dict[str, str]()
    for first, count, block in game.blocks(values, len(points), "Social optimum"):
        found = _search(game, Landscape(study, game.epidemic, block, count), points)
        found.best.member[:] += first
        parts.append(found)
        failures |= {first + member: error for member, error in found.failures.items()}
        notes |= found.notes
    best, rounded = (Climbers.joined([getattr(x, n) for x in parts]) for n in ("best", "rounded"))
    on_ridge, held = (np.concatenate([getattr(x, n) for x in parts]) for n in ("on_ridge", "held"))
    return Optima(best, rounded, on_ridge, held, failures, notes)


def _sample(size: int) -> Array:
    if size in _SIDES:
        return grid(_SIDES[size], size) / (_SIDES[size] - 1)
    random = np.random.default_rng(0)
    heights = np.geomspace(0.05, 3, _SCATTERED)[:, None]
    scattered = np.minimum(heights * random.uniform(0, 1, (_SCATTERED, size)), 1)
    return np.vstack([np.linspace(0, 1, 11)[:, None] * np.ones(size), scattered])


def _search(game: Game, landscape: Landscape, points: Array) -> Optima:
    ascent, notes = Ascent(landscape, game.planner), dict[str, str]()
    starts = _starts(game, ascent, points, notes)
    smooth = ascent.climb(starts, 12 + 2 * game.space.size)
    stalled = np.flatnonzero(~smooth.arrived)
    rounded, limits = ascent.along_ridge(smooth[stalled]) if stalled.size else (smooth[:0],) * 2
    everyone, rounded = Climbers.joined([smooth, limits]), Climbers.joined([smooth, rounded])
    rows = _winners(everyone, landscape.members)
    best, rounded = everyone[rows], rounded[rows]
    on_ridge = (rows >= len(smooth.member)) & best.arrived
    if (unsure := np.flatnonzero(~best.arrived)).size:
        polished = ascent.by_compass(best[unsure])
        polished.promise[:] = np.nan
        best.put(unsure, polished)
        notes["rough"] = (
            "The welfare jumps or is not smooth at the optimum, so it was found by comparing values."
        )
    held = select_members(landscape.values, best.member)[landscape.problem.held]
    held = np.broadcast_to(held, (len(rows), held.shape[-1]))
    return Optima(best, rounded, on_ridge, held, landscape.failures, notes)


def _starts(game: Game, ascent: Ascent, points: Array, notes: dict[str, str]) -> Climbers:
    """The highest of the points that are above their neighbours, on each sheet of stable states."""
    landscape, length = ascent.landscape, len(points)
    kinds = len(landscape.examples)
    states = landscape.stable_states(
        np.repeat(landscape.examples, length), np.tile(points, (kinds, 1))
    )
    states = states.reshape(kinds, length, *states.shape[1:]).swapaxes(1, 2)[landscape.kinds]
    count, sheets, _, size = states.shape
    members, all_points = (
        np.repeat(np.arange(count), sheets * length),
        np.tile(points, (count * sheets, 1)),
    )
    flat = states.reshape(len(members), size)
    welfare = ascent.welfare(members, all_points, flat)
    spoilt = ~(welfare < np.inf)
    exists = np.isfinite(flat).all(axis=1)
    hopeless = np.asarray(np.isneginf(welfare).reshape(count, -1).all(axis=1))
    spoilt |= hopeless[members] & exists
    places = [(game.space.played(game.welfare)[0], game.welfare_place)]
    blame(landscape, "welfare", places, members[spoilt], all_points[spoilt], flat[spoilt])
    landscape.fail(np.flatnonzero(hopeless), NotApplicableError(CYCLES.format(where="")))
    welfare[np.isin(members, list(landscape.failures))] = -np.inf
    if sheets > 1:
        notes["bistable"] = (
            "At some strategies the model has several stable steady states. The optimum is the best of "
            "them all, which need not be the one that the epidemic reaches."
        )
    if not exists.reshape(count, sheets, length)[~hopeless, 0].all():
        notes["unsettled"] = (
            "Strategies at which the model has no stable steady state are left out."
        )
    heights = np.where(
        _is_peak(welfare.reshape(-1, length), points.shape[1]).ravel(), welfare, -np.inf
    )
    heights = heights.reshape(count, -1)
    order = np.argsort(-heights, axis=1, kind="stable")[:, :_MOST_CLIMBERS]
    rows = (order + sheets * length * np.arange(count)[:, None]).ravel()
    rows = rows[np.isfinite(heights.ravel()[rows])]
    unknown = np.full(len(rows), np.nan)
    return Climbers(
        members[rows],
        all_points[rows],
        flat[rows],
        welfare[rows],
        unknown,
        np.zeros(len(rows), bool),
    )


def _is_peak(welfare: Array, size: int) -> Mask:
    """Above the point before it along each axis, and not below the one after."""
    if size not in _SIDES:
        return np.ones(welfare.shape, bool)
    cube = welfare.reshape(len(welfare), *(_SIDES[size],) * size)
    is_peak = np.ones(cube.shape, bool)
    for axis in range(1, size + 1):
        line, flags = np.moveaxis(cube, axis, 0), np.moveaxis(is_peak, axis, 0)
        rises = line[1:] > line[:-1] + _TIE * np.abs(np.nan_to_num(line[:-1]))
        flags[1:] &= rises
        flags[:-1] &= ~rises
    is_peak = is_peak.reshape(welfare.shape)
    is_peak[np.arange(len(welfare)), welfare.argmax(axis=1)] |= ~is_peak.any(axis=1)
    return is_peak


def _winners(climbers: Climbers, members: int) -> Rows:
    """Each member's highest. Among equals, one that arrived, and then the least effort."""
    highest = np.full(members, -np.inf)
    np.maximum.at(highest, climbers.member, climbers.welfare)
    top = highest[climbers.member]
    # The limit of a path is a little less exact than a point that happens to lie on the kink.
    is_best = climbers.welfare >= top - np.where(climbers.arrived, 1e-9, 0) * np.abs(top)
    effort = np.round(climbers.point.sum(axis=1), 3)
    order = np.lexsort((-climbers.welfare, effort, ~climbers.arrived, ~is_best, climbers.member))
    return order[np.diff(climbers.member[order], prepend=-1) != 0]
