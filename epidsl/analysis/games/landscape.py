"""The stable steady states of a block of members, at any strategies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from epidsl.analysis.games.epidemic import Epidemic
from epidsl.analysis.games.rows import Mask, Rows, distinct
from epidsl.analysis.steady.stability import exponents, leading, spectra
from epidsl.analysis.study import Study
from epidsl.backend import Values, select_members
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function, Iteration

_CHUNK_NUMBERS = 4_000_000
_TRACE = 1e-7  # of infection, with which a disease-free guess can leave that state
_MOST_HINTS = 4

CYCLES = (
    "The model has no stable steady state{where}: it cycles or grows without bound, so there is "
    "nowhere to take the payoffs. `simulate` shows what it does."
)
_CONTINUUM = (
    "The steady states form a continuum, as after an epidemic in a closed population, so no stable one "
    "gives the payoffs. Add births or a loss of immunity, or write `game over time`."
)
_SHIFTING_TOTALS = (
    "Which totals the flows conserve changes with the strategies, so the steady states cannot be "
    "followed from one strategy to another."
)


class Landscape:
    """Members that differ only in what the flows never read, such as costs, are of one `kind`, and
    share all the work on steady states.

    An array of states has the axes rows, states and unknowns. The states are by rising infection,
    and NaN pads them.
    """

    def __init__(self, study: Study, epidemic: Epidemic, values: Values, members: int) -> None:
        self.study, self.epidemic, self.members = study, epidemic, members
        self.space, self.problem, self.values = epidemic.space, epidemic.problem, dict(values)
        self.examples, self.kinds = self.alike(self.varied(epidemic.inputs))
        self.failures: dict[int, EpiError] = {}
        ordinary = 0.2 + 0.2 * np.modf(np.arange(1, self.space.size + 1) * math.sqrt(2))[0]
        points = np.tile(ordinary, (len(self.examples), 1))
        held = self.problem.hold(study, self.settings(self.examples, points))
        other = self.problem.hold(study, self.settings(self.examples, points[:, ::-1] / 2))
        shifts = ~np.isclose(held[:, :-1], other[:, :-1], atol=1e-9).all(axis=1)
        shifts = np.broadcast_to(shifts, len(points))[self.kinds]
        self.fail(np.flatnonzero(shifts), NotApplicableError(_SHIFTING_TOTALS))
        self.values[self.problem.held] = held[0] if len(held) == 1 else held[self.kinds]
        self._check_ranges()
        self.hints = self._first_hints(ordinary)

    def varied(self, inputs: Iterable[Node]) -> tuple[Node, ...]:
        """Those of the inputs that differ between members."""
        return tuple(x for x in inputs if x in self.values and self.values[x].ndim > x.ndim)

    def alike(self, inputs: Iterable[Node]) -> tuple[Rows, Rows]:
        """`distinct` for the members, by their values of these inputs."""
        return distinct(np.zeros(self.members), *(self.values[x] for x in inputs))

    def evaluate(
        self, problem: Function | Iteration, members: Rows, given: Mapping[Node, Array]
    ) -> list[Array]:
        """The outputs, with one row for each of `members`."""
        if not len(members):
            return [np.empty((0, *node.shape)) for node in problem.outputs]
        read = {x: self.values[x] for x in problem.parameters if x not in given}
        arrays = self.study.evaluate(problem, select_members(read, members) | dict(given))
        return [x if len(x) == len(members) else np.repeat(x, len(members), 0) for x in arrays]

    def settings(self, members: Rows, points: Array) -> dict[Node, Array]:
        """The model's inputs with the strategies at these points."""
        inputs = self.study.equations.parameters.inputs
        arrays = self.evaluate(self.epidemic.setting, members, {self.space.point: points})[4:]
        chosen = {inputs[name]: x for name, x in zip(self.space.names, arrays, strict=True)}
        return select_members(self.values, members) | chosen

    def stable_states(
        self, members: Rows, points: Array, hints: Array | None = None, seepage: float = 0.0
    ) -> Array:
        """What the flow reaches from the hints; where that is nothing, from all sorts of states."""
        hints = self.hints[self.kinds[members]] if hints is None else hints
        states = self.follow(members, points, hints, seepage)
        lost = np.flatnonzero(np.isnan(states[:, 0]).any(axis=1))
        if lost.size:
            found, _ = self._from_afar(members[lost], points[lost], thorough=False)
            states = padded(states, found.shape[1])
            states[lost] = padded(found, states.shape[1])
        return states

    def follow(
        self, members: Rows, points: Array, guesses: Array, seepage: float | Array = 0.0
    ) -> Array:
        """The different stable states that lie near each row's guesses, or that the flow reaches."""
        return self._settle(members, points, guesses, math.inf, seepage)[0]

    def growth(self, members: Rows, slopes: Array, period: Array) -> Array:
        held = select_members(self.values, members)[self.problem.held]
        return leading(exponents(spectra(slopes, held), period))

    def infection(self, states: Array) -> Array:
        """What states are ordered by."""
        infected = self.problem.infected
        return states @ (infected if infected.any() else np.arange(len(infected)) + 1.0)

    def extremes(self, states: Array) -> Array:
        """The least and the most infected of each row's states."""
        level = self.infection(states)
        ends = [np.argmin(np.where(np.isnan(level), np.inf, sign * level), 1) for sign in (1, -1)]
        return np.take_along_axis(states, np.stack(ends, axis=1)[..., None], 1)

    def fail(self, members: Rows, error: EpiError) -> None:
        for member in members.tolist():
            self.failures.setdefault(member, error)

    @property
    def _may_invade(self) -> Mask:
        return self.problem.infected if self.problem.infected.any() else self.problem.is_count

    def _check_ranges(self) -> None:
        space, everyone = self.space, np.arange(self.members)
        given = {space.point: np.zeros(space.size)}
        (reach,) = self.evaluate(space.room, everyone, given)
        is_empty = ~(reach >= -1e-12)
        for at in np.flatnonzero(is_empty.any(axis=0)).tolist():
            place = space.strategy_at(at).lever.place
            message = (
                f"{place}: the range of `{space.label(at)}` is empty, so no level can be chosen."
            )
            self.fail(everyone[is_empty[:, at]], EpiError(message))

    def _first_hints(self, ordinary: Array) -> Array:
        """For each kind, states to start from anywhere: found at the corners and inside the cube."""
        size, kinds = self.space.size, len(self.examples)
        if not self.problem.size:
            return np.zeros((kinds, 2, 0))
        corners = list(itertools.product((0.0, 1.0), repeat=size if size <= 2 else 1))
        anchors = np.vstack([ordinary, np.broadcast_to(corners, (len(corners), size))])
        members, points = np.repeat(self.examples, len(anchors)), np.tile(anchors, (kinds, 1))
        states, growth = self._from_afar(members, points, thorough=True)
        is_neutral = (growth[:: len(anchors)] == 0).any(axis=1)
        self.fail(np.flatnonzero(is_neutral[self.kinds]), NotApplicableError(_CONTINUUM))
        states = states.reshape(kinds, len(anchors), *states.shape[1:])
        hints = self.extremes(states.reshape(kinds, states.shape[1] * states.shape[2], -1))
        if states.shape[2] == 1:
            return hints
        counts = np.isfinite(states[..., 0]).sum(axis=2)
        richest = states[np.arange(kinds), counts.argmax(axis=1), :_MOST_HINTS]
        richest[counts.max(axis=1) < 2] = np.nan
        return np.concatenate([hints, richest], axis=1)

    def _from_afar(self, members: Rows, points: Array, thorough: bool) -> tuple[Array, Array]:
        """From the model's own start, with little and with much infection."""
        given = {self.space.point: points}
        start, scale, low, high = (
            x[:, None] for x in self.evaluate(self.epidemic.setting, members, given)[:4]
        )
        is_count, invades = self.problem.is_count, self._may_invade
        share = 1 / np.bincount(self.problem.populations)[self.problem.populations]
        light = np.where(invades, np.maximum(start, 1e-6 * scale * share), start)
        heavy = np.where(invades, 0.5 * scale * share, start)
        guesses = np.concatenate([light, heavy], axis=1)
        if not thorough:
            return self._settle(members, points, guesses, 1.0)
        # The population may settle at a size far from that at which it starts.
        rests, _ = self._settle(members, points, light, 1.0)
        totals = np.abs(rests) @ (self.problem.populations[:, None] == self.problem.populations)
        scale = np.where(is_count & (totals > 0), totals, scale)
        spread = np.random.default_rng(0).uniform(
            0.02, 0.98, (2 if is_count.all() else 6, len(share))
        )
        spread[1::2] = 1 - spread[::2]
        with np.errstate(invalid="ignore"):
            variables = np.where(low > -np.inf, low, np.minimum(high - scale, start - scale / 2))
        scattered = np.where(is_count, 3 * spread**2 * share * scale, variables + spread * scale)
        heavy = np.where(invades, scale * share, np.where(np.isnan(rests), start, rests))
        return self._settle(members, points, np.concatenate([light, heavy, scattered], axis=1), 1.0)

    def _settle(
        self,
        members: Rows,
        points: Array,
        guesses: Array,
        patience: float,
        seepage: float | Array = 0.0,
    ) -> tuple[Array, Array]:
        """The stable states and their growth rates."""
        rows, tries, size = guesses.shape
        if not size:
            return np.zeros((rows, 1, 0)), np.full((rows, 1), -np.inf)
        states, growth = np.full(guesses.shape, np.nan), np.full((rows, tries), np.nan)
        step = max(1, _CHUNK_NUMBERS // (tries * size * (2 * size + 4)))
        seepage = np.broadcast_to(seepage, rows)
        for first in range(0, rows, step):
            part = slice(first, first + step)
            arguments = members[part], points[part], guesses[part], patience, seepage[part]
            states[part], growth[part] = self._settle_chunk(*arguments)
        order = np.argsort(self.infection(states), axis=1)
        order = order[:, : np.isfinite(growth).sum(axis=1).max(initial=1)]
        return np.take_along_axis(states, order[..., None], 1), np.take_along_axis(growth, order, 1)

    def _settle_chunk(
        self, members: Rows, points: Array, guesses: Array, patience: float, seepage: Array
    ) -> tuple[Array, Array]:
        """With infinite patience Newton's method goes first, and the flow where that goes astray."""
        epidemic = self.epidemic
        states, growth = np.full(guesses.shape, np.nan), np.full(guesses.shape[:2], np.nan)

        def attempt(chosen: Mask, starts: Array, patience: float) -> None:
            row, column = np.nonzero(chosen)
            given = {
                self.space.point: points[row],
                epidemic.guess: starts[row, column],
                epidemic.patience: np.array(patience),
                epidemic.seepage: seepage[row],
            }
            roots, converged, slopes, scale, period = self.evaluate(
                epidemic.finder, members[row], given
            )
            for number in np.unique(column):
                new = np.flatnonzero((column == number) & (converged > 0))
                known = same_states(states[row[new]], roots[new, None], scale[new, None]).any(
                    axis=1
                )
                chosen[row[new[known]], number], new = False, new[~known]
                rates = self.growth(members[row[new]], slopes[new], period[new])
                new, rates = new[rates <= 0], rates[rates <= 0]
                chosen[row[new], number] = False
                states[row[new], number] = roots[new]
                growth[row[new], number] = np.maximum(rates, -1e300)

        waiting = np.asarray(np.isfinite(guesses).all(axis=2))
        attempt(waiting, guesses, patience)
        if patience == math.inf and waiting.any():
            is_absent = self._may_invade & (guesses == 0)
            is_free = (is_absent | ~self._may_invade).all(axis=2)
            waiting &= ~(is_free & np.isfinite(growth).any(axis=1, keepdims=True))
            sizes = np.abs(guesses * self.problem.is_count).max(axis=2, keepdims=True)
            attempt(waiting, np.where(is_absent, _TRACE * sizes, guesses), 10.0)
        return states, growth


def same_states(one: Array, other: Array, scale: Array) -> Mask:
    return np.asarray((np.abs(one - other) <= 1e-5 * np.abs(other) + 1e-8 * scale).all(axis=-1))


def padded(states: Array, count: int) -> Array:
    missing = max(0, count - states.shape[1])
    return (
        np.pad(states, ((0, 0), (0, missing), (0, 0)), constant_values=np.nan)
        if missing
        else states
    )
