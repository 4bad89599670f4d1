"""`nash()`: the equilibria as a dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epidsl.analysis.games import groups, lattice, regret
from epidsl.analysis.games.game import Game, game_of
from epidsl.analysis.games.payoffs import Payoff
from epidsl.analysis.games.readings import Readings
from epidsl.analysis.games.regimes import regimes
from epidsl.analysis.games.search import Equilibria, find_equilibria
from epidsl.analysis.study import Study, warn
from epidsl.errors import NotApplicableError
from epidsl.ir.node import Node
from epidsl.results.datasets import Field, dimensions

if TYPE_CHECKING:
    import xarray as xr

_OURS = (
    "count",
    "regret",
    "welfare",
    "convergent_stable",
    "indifferent",
    "mixed",
    "equilibrium",
    "R0",
    "regime",
    "status",
)


def nash(study: Study, choose: Sequence[str] | None = None) -> xr.Dataset:
    game = game_of(study, choose)
    found = find_equilibria(study, game, study.values)
    roots, own = found.roots, study.own
    counts = np.bincount(roots.member, minlength=study.size)
    dim, most = own("equilibrium"), int(counts.max())
    mixed = game.payoffs.modes[roots.mode]
    given = {
        game.space.point: roots.point,
        game.problem.unknown: roots.state,
        game.problem.held: found.held,
        game.payoffs.mixed: mixed,
    }
    readings = Readings(study, game, roots.member, found.rank, {dim: most}, given)
    field, fields = readings.field, readings.common_fields()
    named, welfare = game.payoffs.named, optional_welfare(study, game)
    values = readings.read("payoffs", [payoff.value for payoff in named] + welfare)
    for payoff, rows in zip(named, values, strict=False):
        fields[payoff_name(study, payoff)] = field(
            rows, payoff_dims(payoff), role="payoff", long_name=payoff.description
        )
    if welfare:
        fields[own("welfare")] = field(values[-1])
    fields[own("convergent_stable")] = field(found.is_convergent_stable)
    fields[own("regret")] = field(roots.regret, long_name="what the best response would gain")
    fields[own("indifferent")] = field(
        found.is_indifferent, long_name="whether it starts a continuum"
    )
    if game.payoffs.continuous:
        is_mix = (mixed * roots.free).any(axis=1)
        fields[own("mixed")] = field(
            is_mix, long_name="whether a level is a mix of its range's ends"
        )
    for name, rows in readings.strategies(point=np.nan_to_num(found.until)).items():
        ends = np.where(found.is_indifferent, rows.T, np.nan).T
        text = f"{name} at the other end of a continuum"
        fields[own(f"{name}_until")] = field(ends, study.labels.dims[name], long_name=text)
    fields[own("count")] = Field((), counts, {"long_name": "number of equilibria"})
    space = game.space
    ranges = readings.read("ranges", [space.shown_levels, space.lows, space.highs])
    text = "the equilibria, with the name of each strategy that is not at an end of its range"
    fields[own("regime")] = Field(
        (), regimes(space, found, study.size, *ranges), {"long_name": text}
    )
    if "incomplete" in found.notes:
        warn(found.notes["incomplete"])
    attrs = {"notes": "\n".join(_notes(game, found)), "regret_tolerance": regret.TOLERANCE}
    return study.result(
        "nash", fields, {dim: Field((dim,), np.arange(most))}, found.failures, attrs
    )


def optional_welfare(study: Study, game: Game) -> list[Node]:
    """The equilibria do not depend on a welfare that is missing or has no steady value."""
    try:
        return game.space.played(study.build(("welfare", game), lambda: game.welfare))
    except NotApplicableError:
        return []


def payoff_name(study: Study, payoff: Payoff) -> str:
    return study.own(payoff.name + "_" * (payoff.name in _OURS))


def payoff_dims(payoff: Payoff) -> tuple[str, ...]:
    return dimensions([variable.index for variable in payoff.over])


def _notes(game: Game, found: Equilibria) -> list[str]:
    notes = list(found.notes.values()) + game.space.remarks
    is_sampled = game.space.size > lattice.MOST_STRATEGIES and not groups.tries_every_face(
        game.system
    )
    if is_sampled and "incomplete" not in found.notes:
        notes.append(
            f"With {game.space.size} strategies the search starts from a sample of points, so it can "
            "miss a pair of equilibria."
        )
    return notes
