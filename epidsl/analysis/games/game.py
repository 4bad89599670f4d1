"""The graphs of one game, built once for a model and a list of strategies in play."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from epidsl import progress
from epidsl.analysis.games.epidemic import Epidemic
from epidsl.analysis.games.newton import JointSystem
from epidsl.analysis.games.payoffs import Payoffs, check_read, steady_value
from epidsl.analysis.games.planner import Planner
from epidsl.analysis.games.space import Space, in_play
from epidsl.analysis.steady import require_autonomous, steady_problem
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import NotApplicableError
from epidsl.ir.expressions import Array, Place
from epidsl.ir.node import Node
from epidsl.ir.problems import Function

STEPS = 20_000
"""What a search costs, in evaluations of the rates: each step solves a linear system."""

_MOST_UNKNOWNS = 1500
_BLOCK_NUMBERS = 6e7


def game_of(study: Study, choose: Sequence[str] | str | None) -> Game:
    names = in_play(study, choose)
    require_autonomous(study, "steady state at which to take the payoffs", names)
    game = study.build(("game", names), lambda: Game(study, names))
    if (size := game.epidemic.size + game.space.size) > _MOST_UNKNOWNS:
        raise NotApplicableError(
            f"This game has {size:,} states and strategies, and the limit is {_MOST_UNKNOWNS:,}. "
            "Use fewer groups."
        )
    return game


class Game:
    """Read `payoffs` and `welfare` first inside `Study.build`, which words their errors."""

    def __init__(self, study: Study, names: tuple[str, ...]) -> None:
        assert study.program.game is not None
        self.block = study.program.game
        self.space = Space(study.equations, names)
        self.problem = steady_problem(study)
        self.epidemic = Epidemic(self.problem, self.space)

    @cached_property
    def payoffs(self) -> Payoffs:
        payoffs = Payoffs(self.space)
        for payoff in payoffs.named:
            self.epidemic.check_settles(payoff.value, payoff.place)
        return payoffs

    @cached_property
    def system(self) -> JointSystem:
        return JointSystem(self.epidemic, self.payoffs)

    @cached_property
    def deviations(self) -> Function:
        payoffs = self.payoffs
        return Function(
            tuple(self.problem.at([payoffs.regret, payoffs.current, payoffs.deviation]))
        )

    @property
    def welfare_place(self) -> Place:
        return (self.block.welfare and self.block.welfare.place) or self.block.place

    @cached_property
    def welfare(self) -> Node:
        """A graph of the model's state and parameters."""
        if self.block.welfare is None:
            raise NotApplicableError(
                "The game has no `welfare` to maximise. Add a line such as `welfare -(C * V + I) / N`."
            )
        node = steady_value(self.space, self.block.welfare, (), self.welfare_place)
        self.epidemic.check_settles(node, self.welfare_place)
        return node

    @cached_property
    def planner(self) -> Planner:
        check_read(self.space)
        return Planner(self.epidemic, self.welfare)

    @cached_property
    def shown_levels(self) -> Function:
        return Function((self.space.shown_levels,))

    def blocks(
        self, values: Values, points: int, description: str
    ) -> Iterator[tuple[int, int, dict[Node, Array]]]:
        """The first member, the number and the values of as many as can each hold `points` points."""
        members = member_count(values)
        each = points * (2 * self.epidemic.size + 4 * self.space.size + 4)
        size = max(1, int(_BLOCK_NUMBERS // each))
        for first in progress.track(range(0, members, size), description):
            block = np.arange(first, min(first + size, members))
            yield first, len(block), select_members(values, block)
