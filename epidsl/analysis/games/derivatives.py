"""Equilibria and optima in the form that the implicit function theorem takes."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from epidsl.analysis.games.ascent import SEEPAGES
from epidsl.analysis.games.equilibria import optional_welfare, payoff_dims, payoff_name
from epidsl.analysis.games.game import Game, game_of
from epidsl.analysis.games.readings import shown_strategies
from epidsl.analysis.games.roots import INDIFFERENT
from epidsl.analysis.games.rows import Rows
from epidsl.analysis.games.search import find_equilibria
from epidsl.analysis.games.summit import find_optima
from epidsl.analysis.implicit import Implicit, Located
from epidsl.analysis.steady.readings import lasting_results
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node


def implicit(
    study: Study, choose: Sequence[str] | None = None, index: int | None = None
) -> Implicit:
    """`index` counts a member's equilibria as `nash` lists them. It is needed if there are several."""
    if study.program.game is None and study.program.path_game is not None:
        raise NotApplicableError("A `game over time` has no derivatives here; use method='sobol'.")
    if index is not None and (isinstance(index, bool) or not isinstance(index, numbers.Integral)):
        raise EpiError(f"`index` numbers the equilibria from 0, so it cannot be {index!r}.")
    game = game_of(study, choose)
    form = study.build(("implicit", game), lambda: _equilibrium_form(study, game))
    return dataclasses.replace(form, locate=functools.partial(_locate_equilibrium, game, index))


def optimum_implicit(study: Study, choose: Sequence[str] | None = None) -> Implicit:
    game = game_of(study, choose)
    return study.build(("implicit optimum", game), lambda: _optimum_form(study, game))


def _equilibrium_form(study: Study, game: Game) -> Implicit:
    problem, point, payoffs = game.problem, game.space.point, game.payoffs
    free, ends = (graph.placeholder(name, point.shape) for name in ("free", "ends"))
    (gain,) = problem.at([payoffs.gain])
    residual = graph.concat([game.epidemic.residual, graph.where(free, gain, point - ends)])
    outputs = _outputs(study, game)
    outputs |= {payoff_name(study, x): problem.at([x.value])[0] for x in payoffs.named}
    dims = {payoff_name(study, x): payoff_dims(x) for x in payoffs.named}
    held = [problem.held, free, ends, payoffs.mixed]
    unknown, packed, (residual, *nodes) = _packed(
        [problem.unknown, point], held, [residual, *outputs.values()]
    )
    locate = functools.partial(_locate_equilibrium, game, None)
    return Implicit(unknown, packed, residual, dict(zip(outputs, nodes, strict=True)), locate, dims)


def _optimum_form(study: Study, game: Game) -> Implicit:
    problem, point, planner = game.problem, game.space.point, game.planner
    free, ends = (graph.placeholder(name, point.shape) for name in ("free", "ends"))
    by_state, by_point = planner.lagrangian_slopes
    residual = graph.concat(
        [game.epidemic.seeping, graph.where(free, by_point, point - ends), by_state]
    )
    outputs = _outputs(study, game)
    unknown, held, (residual, *nodes) = _packed(
        [problem.unknown, point, planner.multipliers],
        [problem.held, free, ends, game.epidemic.seepage],
        [residual, *outputs.values()],
    )
    locate = functools.partial(_locate_optimum, game)
    return Implicit(unknown, held, residual, dict(zip(outputs, nodes, strict=True)), locate, {})


def _outputs(study: Study, game: Game) -> dict[str, Node]:
    results = lasting_results(game.problem)
    outputs = shown_strategies(game) | dict(
        zip(results, game.space.played(*results.values()), strict=True)
    )
    return outputs | {
        study.own("welfare"): game.problem.at([x])[0] for x in optional_welfare(study, game)
    }


def _packed(
    unknowns: list[Node], helds: list[Node], graphs: list[Node]
) -> tuple[Node, Node, list[Node]]:
    """Each list of inputs as one vector, and the graphs as graphs of those."""
    vectors, parts = [], {}
    for name, inputs in (("unknown", unknowns), ("held", helds)):
        vectors.append(graph.placeholder(name, (sum(node.size for node in inputs),)))
        offset = 0
        for node in inputs:
            parts[node], offset = graph.part_of(vectors[-1], offset, node.shape), offset + node.size
    return vectors[0], vectors[1], graph.substitute(graphs, parts)


def _locate_equilibrium(game: Game, index: int | None, study: Study, values: Values) -> Located:
    found = find_equilibria(study, game, values)
    roots, failures = found.roots, dict(found.failures)
    counts = np.bincount(roots.member, minlength=member_count(values))
    wanted = np.full(len(counts), index or 0) + counts * ((index or 0) < 0)
    for member in np.flatnonzero(
        (wanted < 0) | (wanted >= counts) | ((counts > 1) & (index is None))
    ):
        failures.setdefault(int(member), EpiError(_no_such(int(counts[member]), index)))
    is_chosen = found.rank == wanted[roots.member]
    reasons = {
        "is part of a continuum": found.is_indifferent,
        "is infinite": (roots.point == 1).any(axis=1)
        & _is_endless(study, game, values, roots.member, roots.point),
        "lies on a kink between two limits": (
            roots.free
            & (
                np.abs(roots.gain)
                > 1e6 * INDIFFERENT * (roots.size + np.abs(roots.slopes).max(axis=2))
            )
        ).any(axis=1),
    }
    for reason, rows in reasons.items():
        for member in roots.member[rows & is_chosen].tolist():
            failures.setdefault(
                member, NotApplicableError(f"The equilibrium {reason}, so it has no derivative.")
            )
    unknown = np.hstack([roots.state, roots.point])
    held = np.hstack(
        [found.held, roots.free & (roots.reach > 0), roots.point, game.payoffs.modes[roots.mode]]
    )
    return _by_member(
        len(counts), roots.member[is_chosen], unknown[is_chosen], held[is_chosen], failures
    )


def _no_such(count: int, index: int | None) -> str:
    if count == 0:
        return "There is no Nash equilibrium to differentiate; nash() says why."
    choices = "index=0" if count == 1 else f"index=0 to {count - 1}"
    if index is None:
        return (
            f"There are {count} Nash equilibria. Pick one with {choices}, in the order of nash()."
        )
    return f"There is no Nash equilibrium with index={index}; use {choices}."


def _is_endless(
    study: Study, game: Game, values: Values, members: Rows, points: Array
) -> np.ndarray:
    if not len(members):
        return np.zeros(0, bool)
    (levels,) = study.evaluate(
        game.shown_levels, select_members(values, members) | {game.space.point: points}
    )
    return np.asarray(np.isinf(levels).any(axis=1))


def _locate_optimum(game: Game, study: Study, values: Values) -> Located:
    found = find_optima(study, game, values)
    members, failures, at = found.best.member, dict(found.failures), found.rounded
    for member in members[
        ~found.best.arrived | _is_endless(study, game, values, members, at.point)
    ].tolist():
        failures[member] = NotApplicableError(
            "The optimum is infinite or on a jump, so it has no derivative."
        )
    seepage, multipliers, free = (
        np.where(found.on_ridge, SEEPAGES[-1], 0.0),
        at.state,
        (at.point > 0) & (at.point < 1),
    )
    if len(members):
        problem = game.problem
        given = {
            problem.unknown: at.state,
            problem.held: found.held,
            game.space.point: at.point,
            game.epidemic.seepage: seepage,
        }
        _, hessian, multipliers = study.evaluate(
            game.planner.derivatives, select_members(values, members) | given
        )
        free &= hessian.any(axis=2)
    unknown = np.hstack([at.state, at.point, np.broadcast_to(multipliers, at.state.shape)])
    held = np.hstack([found.held, free, at.point, seepage[:, None]])
    return _by_member(member_count(values), members, unknown, held, failures)


def _by_member(
    count: int, members: Rows, unknown: Array, held: Array, failures: Mapping[int, EpiError]
) -> Located:
    arrays = [np.full((count, rows.shape[1]), np.nan) for rows in (unknown, held)]
    for array, rows in zip(arrays, (unknown, held), strict=True):
        array[members] = rows
        array[list(failures)] = np.nan
    return Located(arrays[0], arrays[1], failures)
