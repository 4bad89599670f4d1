"""The check on an equilibrium: what the best response to it would gain."""

from __future__ import annotations

import dataclasses

import numpy as np

from epidsl.analysis.games.game import Game
from epidsl.analysis.games.landscape import Landscape
from epidsl.analysis.games.roots import Roots
from epidsl.analysis.games.rows import Mask, Rows, distinct
from epidsl.ir.expressions import Array

TOLERANCE = 1e-6
"""The regret that is allowed, as a share of the payoffs."""

_FIRST_TRIES = 129
_LATER_TRIES = 9
_ZOOMS = 9


def checked(game: Game, landscape: Landscape, roots: Roots) -> tuple[Roots, Mask, Mask]:
    """The roots with their regret; where no other option is better; and where no other level is.

    Nothing comes from the search but the strategies, and which steady state is meant: that state is
    found again by following the flow, and each continuous strategy's whole range is tried.
    """
    members = roots.member
    rows, same = distinct(landscape.kinds[members], roots.point, roots.state)
    states = landscape.follow(members[rows], roots.point[rows], roots.state[rows, None])[same, 0]
    states = np.where(np.isnan(states), roots.state, states)
    given = {game.space.point: roots.point, game.problem.unknown: states}
    regret, current, _ = landscape.evaluate(
        game.deviations, members, given | {game.payoffs.tried: roots.point}
    )
    typical = _typical_size(game, landscape, roots)
    steepness = np.abs(roots.slopes).sum(axis=2)
    options_hold = (regret <= TOLERANCE * (roots.size + typical + 1e-6 * steepness)).all(axis=1)
    levels_hold = np.ones(len(roots), bool)
    if game.payoffs.continuous and len(roots):
        best, spread = _best_response(game, landscape, members, roots.point, states)
        gained = np.maximum(best - current, 0.0)
        levels_hold &= (gained <= 1e-3 * TOLERANCE * (np.abs(current) + spread)).all(axis=1)
        regret = regret + gained
    return dataclasses.replace(roots, regret=regret.max(axis=1)), options_hold, levels_hold


def _typical_size(game: Game, landscape: Landscape, roots: Roots) -> Array:
    """The payoffs when there is much infection. At an equilibrium all of them may be 0."""
    states = landscape.hints[landscape.kinds[roots.member], 1]
    given = {game.space.point: roots.point, game.problem.unknown: states}
    _, size = landscape.evaluate(game.system.survey, roots.member, given)
    return 1e-2 * np.nan_to_num(size, posinf=0.0)


def _best_response(
    game: Game, landscape: Landscape, members: Rows, points: Array, states: Array
) -> tuple[Array, Array]:
    """The best payoff for each coordinate, and the least change in it between neighbouring tries."""

    def payoffs(tried: Array) -> Array:
        rows = np.repeat(np.arange(len(members)), tried.shape[1])
        given = {
            game.space.point: points[rows],
            game.problem.unknown: states[rows],
            game.payoffs.tried: tried.reshape(len(rows), -1),
        }
        paid = landscape.evaluate(game.deviations, members[rows], given)[2].reshape(tried.shape)
        return np.where(np.isnan(paid), -np.inf, paid)

    tried = np.linspace(0, 1, _FIRST_TRIES)[:, None] + np.zeros_like(points)[:, None]
    paid, step = payoffs(tried), 1 / (_FIRST_TRIES - 1)
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(np.diff(paid, axis=1)), nan=np.inf, posinf=np.inf).min(axis=1)
    for _ in range(_ZOOMS):
        centre = np.take_along_axis(tried, paid.argmax(axis=1)[:, None], 1)
        tried = np.clip(centre + step * np.linspace(-1, 1, _LATER_TRIES)[:, None], 0, 1)
        paid, step = payoffs(tried), 2 * step / (_LATER_TRIES - 1)
    return paid.max(axis=1), np.nan_to_num(spread, posinf=0.0)
