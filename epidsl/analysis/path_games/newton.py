"""Solving the conditions of equilibrium on a mesh, by the implicit midpoint rule.

The strategies drift toward better payoffs in ever longer implicit steps, each solved for all times
at once by Newton's method, so the last steps are Newton's method on the conditions themselves. A
barrier that shrinks in step keeps the strategies in range, and so finds switches and mixed arcs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epidsl.analysis.path_games.conditions import Conditions, Linearised
from epidsl.analysis.path_games.paths import Path
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.ir.expressions import Array

_LEAST_DRAG = 1e-10
_MOST_SETBACKS = 20
_SMOOTHING = 3e-4
"""Keeps a mixed strategy from swinging between steps. Its effect shrinks with the steps."""


@dataclass(frozen=True, eq=False)
class _Iterate:
    """`below` and `above` are the multipliers of the strategies' bounds."""

    path: Path
    below: Array
    above: Array


class Search:
    """For one member. With `crowd`, the population's strategies by stage, it seeks best responses."""

    def __init__(
        self, study: Study, conditions: Conditions, values: Values, crowd: Array | None = None
    ) -> None:
        self.study, self.conditions = study, conditions
        self.low, self.high, _ = (x[0] for x in study.evaluate(conditions.limits, values))
        self.initial = study.evaluate(conditions.outset, values)[0][0]
        self.values = {**values, conditions.frozen: np.array(float(crowd is not None))}
        self.crowd = crowd

    def solve(self, path: Path, drag: float) -> Path | None:
        """From `path`, which is the further from the answer the nearer `drag` is to 1."""
        with np.errstate(all="ignore"):
            self.size = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
            if drag < 1 or self.crowd is not None:
                self._rescale(path)
            margin = 0.02 * drag * self.size
            inside = np.clip(path.strategies, self.low + margin, self.high - margin)
            blank = np.zeros_like(inside)
            self.gain = np.ones_like(self.size)
            current = self._newton(_Iterate(replace(path, strategies=inside), blank, blank), np.inf)
            if current is None:
                return None
            self.gain = self._typical_gain(current.path)
            return self._drift(current, drag)

    def payoffs(self, path: Path) -> Array:
        return self._at_end(path)[0][0, -len(self.conditions.players) :]

    def _drift(self, current: _Iterate, drag: float) -> Path | None:
        factor, runaway, setbacks = 0.25, 1e8 * self.size, 0
        while setbacks < _MOST_SETBACKS and (self.size < runaway).all():
            if (following := self._newton(current, drag)) is None:
                setbacks += 1
                drag, factor = drag / np.sqrt(factor) * 1.5, min(0.7, np.sqrt(factor))
                continue
            moved = (np.abs(following.path.strategies - current.path.strategies) / self.size).max()
            current = following
            if drag <= _LEAST_DRAG:
                return current.path if moved < 0.5 else None
            self._rescale(current.path)
            drag, factor = drag * factor, max(factor**1.5, 0.1) if moved > 1e-3 else 0.01
        return None

    def _rescale(self, path: Path) -> None:
        """A strategy without a finite range is measured by the levels that it has reached."""
        reached = np.maximum(np.abs(path.strategies).max(axis=0), 1e-4)
        if self.crowd is not None:
            reached = np.maximum(reached, np.abs(self.crowd).max(axis=0))
        self.size = np.where(np.isfinite(self.high - self.low), self.high - self.low, reached)
        self.size = np.where(self.size > 0, self.size, 1.0)

    def _typical_gain(self, path: Path) -> Array:
        """What is at stake in a unit of time, which does not vanish at an equilibrium."""
        mesh, count = path.mesh, path.strategies.shape[1]
        gains = np.abs(self._at_middles(path)[0][mesh.flowing, -count:])
        stakes = np.abs(self.payoffs(path)).max() / (mesh.times[-1] - mesh.times[0])
        gain = np.maximum(np.quantile(gains, 0.9, axis=0) * self.size, 0.1 * stakes)
        return np.where(gain > 0, gain, 1.0)

    def _newton(self, current: _Iterate, drag: float) -> _Iterate | None:
        """One implicit step. An infinite `drag` holds the strategies, and solves for the rest."""
        anchor, barrier = current.path.strategies, 0.01 * min(drag, 1.0) * self.gain
        for _ in range(25):
            path = current.path
            under, over = path.strategies - self.low, self.high - path.strategies
            below = np.clip(current.below, 1e-3 * barrier / under, 1e4 * barrier / under)
            above = np.clip(current.above, 1e-3 * barrier / over, 1e4 * barrier / over)
            pull = drag * self.gain / self.size**2
            force = barrier / under - barrier / over - pull * (path.strategies - anchor)
            step = self._step(path, force, pull + below / under + above / over, np.isinf(drag))
            if step is None:
                return None
            by_state, by_strategy = step
            scale = np.abs(path.states).max(axis=0) + np.abs(by_state).max(axis=0) + 1e-300
            stride = (np.abs(by_state) / scale).max()
            share = 1.0 if np.isinf(drag) else min(1.0, 0.25 / max(stride, 1e-300))
            # Each strategy stops short of its own bound, without holding the others back.
            taken = np.clip(share * by_strategy, -0.995 * under, 0.995 * over)
            current = _Iterate(
                Path(path.mesh, path.states + share * by_state, path.strategies + taken),
                (barrier - below * share * by_strategy) / under,
                (barrier + above * share * by_strategy) / over,
            )
            left = max(stride, (np.abs(by_strategy) / self.size).max())
            if left < (1e-3 if _LEAST_DRAG < drag < np.inf else 1e-6):
                return current
        return None

    def _step(
        self, path: Path, force: Array, stiffness: Array, held: bool
    ) -> tuple[Array, Array] | None:
        """Unknowns and equations are both ordered stage by stage: states, then strategies."""
        conditions, mesh, states = self.conditions, path.mesh, path.states
        forward, width, count = conditions.forward, states.shape[1], path.strategies.shape[1]
        block, stages = width + count, len(mesh.blocks)
        first = block * np.arange(stages)[:, None]
        residual, parts = np.zeros((stages + 1, block)), []

        # A forward state's equation has the row of its next value, and a costate's that of its last.
        def row_of(positions: Any) -> Any:
            return positions + block * (positions < forward)

        def add(rows: Any, columns: Any, entries: Any) -> None:
            parts.append([x.ravel() for x in np.broadcast_arrays(rows, columns, entries)])

        motion, (vector, entries) = conditions.motion, self._at_middles(path)
        is_chosen = (mesh.flowing & (not held))[:, None] & (self.high > self.low)
        signs = np.where(np.arange(width) < forward, -1.0, 1.0)
        weights = np.concatenate([mesh.steps[:, None] * signs, is_chosen], axis=1)
        change = np.where(weights != 0, weights * vector, 0)
        change[:, :width] -= signs * np.diff(states, axis=0)
        entries = np.where(weights[:, motion.rows] != 0, weights[:, motion.rows] * entries, 0)
        of_state = motion.columns < width
        add(
            first + row_of(motion.rows),
            first + motion.columns,
            entries * np.where(of_state, 0.5, 1),
        )
        add(
            first + row_of(motion.rows[of_state]),
            first + block + motion.columns[of_state],
            entries[:, of_state] / 2,
        )
        own = np.arange(width)
        add(
            first[mesh.flowing] + row_of(own),
            first[mesh.flowing] + own + block * (own >= forward),
            -1.0,
        )
        for number, jump in enumerate(conditions.jumps):
            if (at := np.flatnonzero(mesh.blocks == number)).size:
                before = np.hstack(
                    [states[at, :forward], states[at + 1, forward:], path.strategies[at]]
                )
                vector, entries = self._evaluate(jump, before, mesh.times[at], at)
                change[at, :width] = (
                    np.hstack([states[at + 1, :forward], states[at, forward:]]) - vector
                )
                add(
                    first[at] + row_of(jump.rows),
                    first[at] + jump.columns + block * (jump.columns >= forward),
                    -entries,
                )

        smooth = _SMOOTHING * self.gain / self.size**2
        joined = is_chosen[1:] & is_chosen[:-1] & ~np.isin(mesh.times[1:-1], mesh.breaks)[:, None]
        tension, choices = joined * smooth, first + width + np.arange(count)
        flux = np.pad(tension * np.diff(path.strategies, axis=0), ((1, 1), (0, 0)))
        change[:, width:] += np.where(is_chosen, force, 0) + np.diff(flux, axis=0)
        add(choices, choices, np.where(is_chosen, -stiffness, 1))
        for one, other in ((choices[1:], choices[:-1]), (choices[:-1], choices[1:])):
            add(one, other, tension)
            add(one, one, -tension)

        vector, entries = self._at_end(path)
        ends, last = conditions.ends, block * stages
        of_costate = ends.rows < width - forward
        add(
            last + forward + ends.rows[of_costate],
            last + ends.columns[of_costate],
            -entries[0, of_costate],
        )
        everywhere = (block * np.arange(stages + 1))[:, None] + own
        add(everywhere, everywhere, 1.0)
        residual[1:, :forward], residual[:-1, forward:] = change[:, :forward], change[:, forward:]
        residual[0, :forward] = states[0, :forward] - self.initial
        residual[-1, forward:width] = states[-1, forward:] - vector[0, : width - forward]

        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        if not (np.isfinite(entries).all() and np.isfinite(residual).all()):
            return None
        sizes = np.abs(states).max(axis=0)
        scale = np.tile(np.append(np.where(sizes > 0, sizes, 1), self.size), stages + 1)[
            : last + width
        ]
        matrix = sparse.csr_array(
            (entries * scale[columns], (rows, columns)), shape=(len(scale),) * 2
        )
        heights = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        try:
            factors = splu((sparse.diags_array(1 / heights) @ matrix).tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            return None
        step = np.append(
            -scale * factors.solve(residual.ravel()[: len(scale)] / heights), np.zeros(count)
        )
        step = step.reshape(stages + 1, block)
        return (step[:, :width], step[:-1, width:]) if np.isfinite(step).all() else None

    def _at_middles(self, path: Path) -> list[Array]:
        points = np.hstack([(path.states[1:] + path.states[:-1]) / 2, path.strategies])
        return self._evaluate(self.conditions.motion, points, path.mesh.middles, slice(None))

    def _at_end(self, path: Path) -> list[Array]:
        point = np.append(path.states[-1], path.strategies[-1])[None]
        return self._evaluate(self.conditions.ends, point, path.mesh.times[-1:], slice(-1, None))

    def _evaluate(self, part: Linearised, points: Array, times: Array, stages: Any) -> list[Array]:
        conditions = self.conditions
        crowd = np.zeros(conditions.crowd.shape) if self.crowd is None else self.crowd[stages]
        given = {
            conditions.point: points,
            conditions.equations.time: times,
            conditions.crowd: crowd,
        }
        found = self.study.evaluate(part.function, self.values | given)
        return [np.broadcast_to(array, (len(points), array.shape[1])) for array in found]
