"""What a result shows at an equilibrium or an optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.games import herd
from epidsl.analysis.games.game import Game
from epidsl.analysis.games.rows import Rows
from epidsl.analysis.steady.readings import whole_states
from epidsl.analysis.study import Study
from epidsl.backend import Values, select_members
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function
from epidsl.results.datasets import Field


def shown_strategies(game: Game) -> dict[str, Node]:
    """The whole arrays of the strategies in play, as graphs of the point."""
    space = game.space
    arrays = {name: space.equations.value(name) for name in space.names}
    for one in space.strategies:
        level = graph.part_of(space.shown_levels, one.span.start, one.level.shape)
        arrays[one.name] = space.written(arrays[one.name], one, level)
    return arrays


@dataclass(frozen=True, eq=False)
class Readings:
    """Rows of solutions, and where each goes in arrays of the shape `(members, *places)`.

    `given` has the point, the steady state and whatever else the graphs read, for each row.
    """

    study: Study
    game: Game
    members: Rows
    at: Rows
    places: dict[str, int]
    given: Values

    def field(self, rows: np.ndarray, dims: tuple[str, ...] = (), **attrs: str) -> Field:
        count = math.prod(self.places.values())
        blank = False if rows.dtype == bool else np.nan
        data = np.full((self.study.size, count, *rows.shape[1:]), blank)
        data[self.members, self.at] = rows
        shape = (self.study.size, *self.places.values(), *rows.shape[1:])
        return Field((*self.places, *dims), data.reshape(shape), attrs)

    def read(self, key: str, nodes: list[Node], **instead: Array) -> list[Array]:
        """Graphs of the state and the point, for each row; at another `point` if one is given."""
        game, count = self.game, len(self.members)
        function = self.study.build((key, game), lambda: Function(tuple(game.problem.at(nodes))))
        if not count:
            return [np.empty((0, *node.shape)) for node in nodes]
        values = self._values() | ({game.space.point: instead["point"]} if instead else {})
        return [
            np.broadcast_to(x, (count, *x.shape[1:])) for x in self.study.evaluate(function, values)
        ]

    def strategies(self, **instead: Array) -> dict[str, Array]:
        shown = self.study.build(("shown", self.game), lambda: shown_strategies(self.game))
        return dict(
            zip(shown, self.read("strategies", list(shown.values()), **instead), strict=True)
        )

    def user_field(self, name: str, rows: Array, **attrs: str) -> Field:
        labels = self.study.labels
        return self.field(rows, labels.dims[name], **(labels.attrs[name] | attrs))

    def settings(self) -> dict[Node, Array]:
        """The model's inputs, with each row's strategies."""
        study, game = self.study, self.game
        inputs, values = study.equations.parameters.inputs, self._values()
        if not len(self.members):
            return values
        arrays = study.evaluate(game.epidemic.setting, values)[4:]
        return values | {inputs[n]: x for n, x in zip(game.space.names, arrays, strict=True)}

    def common_fields(self) -> dict[str, Field]:
        """The strategies, the steady state, and R0 if the model has one."""
        study, game = self.study, self.game
        fields = {n: self.user_field(n, x, role="strategy") for n, x in self.strategies().items()}
        settings, count = self.settings(), len(self.members)
        levers = (x.parameter.name for choice in game.block.choices for x in choice.strategies)
        kept = [n for n in dict.fromkeys(levers) if n not in fields and n not in study.batch.axes]
        arrays = self.read(f"kept {kept}", [study.equations.value(n) for n in kept]) if kept else []
        fields |= {n: self.user_field(n, x) for n, x in zip(kept, arrays, strict=True)}
        states = np.empty((0, study.equations.state.size))
        if count:
            states = whole_states(study, game.problem, settings, self.given[game.problem.unknown])
        for name, field in study.fields_at(states, (), settings).items():
            fields[name] = self.user_field(name, field.data)
        return fields | self._reproduction(settings)

    def _values(self) -> dict[Node, Array]:
        return select_members(self.study.values, self.members) | dict(self.given)

    def _reproduction(self, settings: Values) -> dict[str, Field]:
        study, game = self.study, self.game
        if not study.program.infected:
            return {}
        try:
            numbers = herd.numbers_at(study, game, settings, len(self.members))
        except NotApplicableError:
            return {}
        fields = {study.own("R0"): self.field(numbers, long_name="reproduction number")}
        for one in game.space.strategies:
            if not study.labels.dims[one.name]:
                levels = np.full(study.size, np.nan)
                members = np.unique(self.members[numbers > 0])
                levels[members] = herd.thresholds(study, game, one, members)
                text = f"{one.name} at which R0 is 1, if its range has one"
                fields[study.own(f"{one.name}_herd")] = Field((), levels, {"long_name": text})
        return fields
