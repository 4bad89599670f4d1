"""The equilibrium path for each member, checked on the model itself, as a dataset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epidsl.analysis.path_games.conditions import MOST_KNOTS, PAYOFFS, WHOLE, Conditions
from epidsl.analysis.path_games.newton import Search
from epidsl.analysis.path_games.paths import Mesh, Path, mesh_for, needed_knots
from epidsl.analysis.simulate import time_coordinates
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import RTOL, output_times, time_reach
from epidsl.backend import Values, select_members
from epidsl.errors import EpiError, SolverError
from epidsl.ir.expressions import Array
from epidsl.results.datasets import Field, dimensions
from epidsl.results.settings import find_parameter, suggestion

if TYPE_CHECKING:
    import xarray as xr

_STEPS = (200, 800, 3200, 12_800)
_MOST_UNKNOWNS = 400_000
_AGREEMENT = 5e-5
_WORST_REGRET = 1e-4


def nash(study: Study, choose: Sequence[str] | None = None) -> xr.Dataset:
    names, times = _in_play(study, choose), output_times(study)
    reach = time_reach(study, times)
    conditions = study.build(("path game", names), lambda: Conditions(study, names, reach))
    study.choose_backend("system", 100_000, problems=5)
    shapes = {
        name: node.shape
        for name, node in conditions.course.outputs.items()
        if name not in (WHOLE, PAYOFFS)
    }
    paths = {
        name: np.full((study.size, len(times), *shape), np.nan) for name, shape in shapes.items()
    }
    scores = np.full((3, study.size, len(conditions.players)), np.nan)
    unplayed = np.full((study.size, len(times)), np.nan)
    failures = {}
    for members, values in study.blocks(1, "Solving the game"):
        try:
            member = _Member(study, conditions, select_members(values, 0), times)
            outputs, regret = member.equilibrium()
            without = member.run(member.steady(member.declared), None)
        except EpiError as error:
            failures[members.start] = error
            continue
        for name, array in paths.items():
            array[members] = outputs[name]
        scores[:, members.start] = outputs[PAYOFFS][-1], regret, without[PAYOFFS][-1]
        unplayed[members] = without[WHOLE][:, np.flatnonzero(study.equations.infected)].sum(axis=1)
    time = study.own("time")
    fields = {name: study.field(name, (time,), array) for name, array in paths.items()}
    dims, shape, coords = _player_dimensions(study, conditions)
    described = {
        "payoff": "an individual's payoff",
        "regret": "what an individual could gain by another path",
        "payoff_unplayed": "the payoff if all keep to the declared values",
    }
    for (name, text), score in zip(described.items(), scores, strict=True):
        fields[study.own(name)] = Field(dims, score.reshape(-1, *shape), {"long_name": text})
    if study.program.infected:
        attrs = {"long_name": "all infected, if all keep to the declared values"}
        fields[study.own("infected_unplayed")] = Field((time,), unplayed, attrs)
    attrs = {"view": "nash_path", "strategies": " ".join(names), "rtol": RTOL}  # type: ignore[dict-item]
    return study.result("nash", fields, time_coordinates(study, times) | coords, failures, attrs)


def _in_play(study: Study, choose: Sequence[str] | None) -> tuple[str, ...]:
    assert study.program.path_game is not None
    known = dict.fromkeys(c.strategy.parameter.name for c in study.program.path_game.choices)
    asked = known if choose is None else [choose] if isinstance(choose, str) else choose
    names = [find_parameter(study.program, name).name for name in asked]
    for name in names or [""]:
        if name not in known:
            raise EpiError(f"The game has no strategy `{name}`. {suggestion(name, known)}")
    if swept := [name for name in names if name in study.batch.axes]:
        raise EpiError(
            f"`{swept[0]}` is swept, so it cannot be chosen too. Leave it out of `choose`."
        )
    return tuple(name for name in known if name in names)


def _player_dimensions(
    study: Study, conditions: Conditions
) -> tuple[tuple[str, ...], tuple[int, ...], dict[str, Field]]:
    """The game's indices if there is a player for each element; else one dimension of starts."""
    players, indices = conditions.players, [variable.index for variable in conditions.game.over]
    shape = tuple(map(len, indices))
    if len(players) == 1:
        return (), (), {}
    if [player.element for player in players] == list(range(int(np.prod(shape)))):
        return dimensions(indices), shape, {}
    dim = study.own("player")
    labels = np.array([study.equations.label(player.start) for player in players])
    return (dim,), (len(players),), {dim: Field((dim,), labels)}


class _Member:
    def __init__(self, study: Study, conditions: Conditions, values: Values, times: Array) -> None:
        self.study, self.conditions, self.values, self.times = study, conditions, values, times
        self.low, self.high, self.declared = (
            x[0] for x in study.evaluate(conditions.limits, values)
        )
        if (empty := np.flatnonzero(~(self.low <= self.high))).size:
            raise EpiError(f"The range of `{conditions.labels[empty[0]]}` is empty.")
        self.events, self.breaks = self._timetable()

    def equilibrium(self) -> tuple[dict[str, Array], Array]:
        search = Search(self.study, self.conditions, self.values)
        first = self.started(np.clip(self.declared, self.low, self.high))
        path, payoffs, outputs = None, np.nan, None
        for steps in _STEPS:
            if path is not None and steps * self.conditions.point.size > _MOST_UNKNOWNS:
                break
            mesh = mesh_for(self.breaks, self.events, steps, path or first)
            if len(mesh.times) + 2 * len(self.breaks) >= MOST_KNOTS:
                break
            found = search.solve(path.on(mesh), 1e-4) if path else None
            if (
                found := found or search.solve(self.started(first.strategies[0], mesh), 1.0)
            ) is None:
                if steps > _STEPS[0]:
                    break
                continue
            path, outputs = found, self.run(found, None)
            payoffs = outputs[PAYOFFS][-1]
            if steps > _STEPS[0] and np.allclose(search.payoffs(path), payoffs, _AGREEMENT, 0):
                break
        if path is None or outputs is None:
            raise SolverError(
                "No equilibrium path was found. A strategy may pay at every level, and need a "
                "finite range; or the rates may need smoothing."
            )
        regret = self._regret(path, outputs[PAYOFFS][-1])
        stakes = np.abs(payoffs) + np.abs(search.payoffs(first))
        if not (regret <= _WORST_REGRET * stakes).all():
            raise SolverError(
                f"The path found is no equilibrium: an individual could gain {regret.max():.3g} "
                "by another. The equilibrium may need people to mix whole paths."
            )
        return outputs, regret

    def steady(self, strategies: Array) -> Path:
        mesh = mesh_for(self.breaks[[0, -1]], [], 1, None)
        return Path(mesh, np.empty((2, 0)), strategies[None])

    def started(self, strategies: Array, mesh: Mesh | None = None) -> Path:
        """The path under constant strategies, with costates of 0."""
        mesh = mesh or mesh_for(self.breaks, self.events, _STEPS[0], None)
        times, rows = np.unique(mesh.times, return_inverse=True)
        forward = self.run(self.steady(strategies), None, times)[WHOLE][rows]
        costates = np.zeros(
            (len(rows), self.conditions.point.size - forward.shape[1] - len(strategies))
        )
        return Path(mesh, np.hstack([forward, costates]), np.tile(strategies, (len(rows) - 1, 1)))

    def run(self, crowd: Path, own: Path | None, times: Array | None = None) -> dict[str, Array]:
        """The adaptive solver on the model, with individuals on their `own` path of the same mesh."""
        conditions, (knots, values) = self.conditions, crowd.knots()
        both = np.stack([values, values if own is None else own.knots()[1]])
        both = np.clip(both, self.low, self.high) if len(crowd.strategies) > 1 else both
        kept = needed_knots(knots, np.hstack(list(both)))
        knots, both = knots[kept], both[:, kept]
        spare = MOST_KNOTS - len(knots)
        given = {
            conditions.knots: np.append(
                knots, knots[-1] + (knots[-1] - knots[0]) * (1 + np.arange(spare))
            ),
            conditions.paths: np.pad(both.transpose(0, 2, 1), ((0, 0), (0, 0), (0, spare)), "edge"),
        }
        outputs, failures = conditions.course.run(
            self.study, {**self.values, **given}, self.times if times is None else times
        )
        if failures:
            raise failures[0]
        return {name: array[0] for name, array in outputs.items()}

    def _regret(self, path: Path, payoffs: Array) -> Array:
        """Best responses are sought afresh, from both ends of the range, with the population fixed."""
        coarse = path.on(mesh_for(self.breaks, self.events, _STEPS[0], path))
        rough, fine = (
            Search(self.study, self.conditions, self.values, x.strategies) for x in (coarse, path)
        )
        reached, responses = np.abs(path.strategies).max(axis=0), []
        for end in (self.low, self.high):
            level = np.where(np.isfinite(end), end, np.copysign(reached, end))
            start = replace(coarse, strategies=np.broadcast_to(level, coarse.strategies.shape))
            responses.append(rough.solve(start, 1.0))
        best = max(filter(None, responses), key=lambda x: rough.payoffs(x).sum(), default=None)
        if best is None:
            raise SolverError(
                "No best response was found, so the equilibrium could not be checked."
            )
        best = best.on(path.mesh)
        outputs = self.run(path, fine.solve(best, 1e-4) or best, self.times[-1:])
        return np.maximum(outputs[PAYOFFS][-1] - payoffs, 0)

    def _timetable(self) -> tuple[list[tuple[float, int]], Array]:
        study, conditions, (start, end) = self.study, self.conditions, self.times[[0, -1]]
        slack, events, switches = 1e-10 * max(abs(start), abs(end)), [], [start]
        clocks = study.evaluate(conditions.outset, self.values)[1][0].reshape(-1, 2)
        for block, (first, period) in enumerate(clocks):
            count = min((end + slack - first) / period, MOST_KNOTS) if period > 0 else 0
            due = first + np.append(0, period * np.arange(1, int(count) + 1))
            events += [(time, block) for time in due if start - slack <= time <= end + slack]
        while switches[-1] < end and len(switches) + len(events) < MOST_KNOTS // 4:
            probe = {conditions.probe: np.array(switches[-1] + slack)}
            switches.append(
                min(end, study.evaluate(conditions.next_switch, {**self.values, **probe})[0][0])
            )
        if switches[-1] < end:
            raise SolverError(
                f"A game over time can have at most {MOST_KNOTS // 4} events and switches."
            )
        times = np.sort([*switches, *(time for time, _ in events)]).clip(start, end)
        breaks = times[np.diff(times, prepend=-np.inf) > 2 * slack]
        return [(breaks[np.argmin(np.abs(breaks - time))], block) for time, block in events], breaks
