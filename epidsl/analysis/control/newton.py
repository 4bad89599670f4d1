"""A primal-dual interior-point method whose Newton steps come from a Riccati recursion.

Every iterate is a true trajectory of the mesh, run under the step's own feedback as in differential
dynamic programming. So counts stay meaningful, and the method is blind to the states' scales.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.control import riccati
from epidsl.analysis.control.curvature import Expansion
from epidsl.analysis.control.levelling import NEARLY_BINDING, least_change
from epidsl.analysis.control.penalties import Penalties
from epidsl.analysis.control.transcription import Plan, Run, Start, Transcription, reads_controls
from epidsl.ir.expressions import Array

RUNAWAY = 1e13

_MOST_ITERATIONS = 400
_TO_BOUNDARY = 0.995
_MOST_BENDS = 3
_OVERSHOOT = 3.0
_SIDES = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class _Direction:
    """A Newton step, with the multipliers that it leads to. `decrement` is minus its slope,
    `changes` are in the constraints, and `approaches` the shares of their slacks that it uses up.
    """

    policy: riccati.Policy
    controls: Array
    costates: Array
    prices: Array
    changes: Array
    approaches: Array
    decrement: float


def solve_by_newton(
    on: Transcription, start: Start, tolerance: float, is_known: Callable[[Run], bool] | None = None
) -> Plan | None:
    """None if the start has no finite trajectory, or leads to a run that `is_known`."""
    search = Search(on, start)
    return search.solve(tolerance, is_known) if np.isfinite(search.run.cost) else None


class Search:
    def __init__(self, on: Transcription, start: Start) -> None:
        self.on = on
        self.bounded = on.free & np.isfinite([on.low, on.high])
        self.bounds = np.where(self.bounded, [on.low, on.high], 0.0)
        self.weights = self.bounded * on.shares / on.problem.control.size
        self.run = on.run(self._inside(start))
        self.first_scale = start.scale or abs(self.run.cost) or 1.0
        self.scale = self.first_scale
        self.barrier = start.distance * self.scale
        # A barrier on one side alone would push a control that does not matter to infinity.
        lone = self.bounded & ~self.bounded[::-1]
        self.tilt = (_SIDES * self.weights * lone).sum(axis=0) / on.reach(self.run.controls)
        self.forces = self.barrier * self.weights / self._room(self.run.controls)
        if start.by_mean is not None:
            self.forces = np.maximum(self.forces, _SIDES * start.by_mean * self.bounded)
        softness = max(start.distance, 1e-4) / self.scale
        self.penalties = Penalties(on, self.run.excess, start.prices, softness)
        self.prices = self.penalties.at(self.run.excess, self.barrier)[1]
        if start.prices is not None:
            least = np.where(on.equal, -np.inf, np.minimum(self.prices, self.barrier * on.weights))
            self.prices = np.maximum(start.prices, least)
        self.costates = np.zeros_like(self.run.states) if start.costates is None else start.costates
        self.damping = self.last_damping = self.least_damping = start.damping
        self.most_iterations = min(_MOST_ITERATIONS, start.most_iterations)
        self.shares_limit = on.free.shape[1] > 1 and bool(reads_controls(on.member).any())
        self.is_warm = start.costates is not None

    def solve(self, tolerance: float, is_known: Callable[[Run], bool] | None) -> Plan | None:
        on, outcome, failures = self.on, "stalled", 0
        feasible = max(tolerance, 1e-7) if on.margins.any() else min(1e-4, 10 * tolerance)
        if on.averaged.any() and tolerance > 1e-6:  # a later search will meet the limits exactly
            feasible = 3e-4
        direction = None
        for iteration in range(self.most_iterations):
            self.expand()
            found = self.direction()
            if found is None:
                break
            direction = found
            moved = self._advance(direction)
            failures = 0 if moved else failures + 1
            if self._has_run_away():
                outcome = "unbounded"
                break
            if is_known is not None and is_known(self.run):
                return None
            is_last = self.barrier <= 1.01 * tolerance * self.scale
            settled = direction.decrement * (1 + self.damping) <= min(
                self.barrier * (3 if is_last else 10), 0.02 * self.scale
            )
            if failures > 3 and is_last:
                break
            if not (settled and (iteration or self.is_warm)) and failures < 3:
                continue
            residuals = self.penalties.residuals(direction.prices)
            worst = max(
                residuals.max(initial=0), self.penalties.violations(self.run.excess).max(initial=0)
            )
            if is_last and worst <= feasible:
                outcome = "solved"
                break
            if self.penalties.are_hopeless(self.run.excess, self.scale):
                outcome = "infeasible"
                break
            self._tighten(direction, residuals, tolerance, feasible)
        if direction is None:
            return None
        by_mean, by_rise = self.expansion.gradients(direction.costates, direction.prices)
        prices = np.where(on.equal, direction.prices, np.maximum(direction.prices, 0))
        if (evened := on.evened(prices)) is not None:
            by_rise = self.expansion.gradients(direction.costates, evened)[1]
        promised = direction.decrement * (1 + self.damping) if outcome == "stalled" else 0.0
        run = self._unbiased(by_mean) if outcome == "solved" and not len(prices) else self.run
        found_at = (run, direction.costates, prices, by_mean, by_rise, self.scale)
        return Plan(
            on,
            *found_at,
            outcome,
            iteration + 1,
            on.reach(self.run.controls),
            self.last_damping > 0,
            promised,
        )

    def expand(self) -> None:
        self.expansion = Expansion(self.on, self.run, self.costates, self.prices)

    def centre(self, iterations: int) -> None:
        """Solve for the barrier as it is."""
        for _ in range(iterations):
            self.expand()
            if (direction := self.direction()) is None or not self._advance(direction):
                return
            self.penalties.estimates = self.prices

    def quadratic(self, expansion: Expansion) -> tuple[Array, Array, Array]:
        """The problem of the Newton step as `riccati.minimise` takes it, without damping."""
        on = self.on
        count, n, width = expansion.transitions.shape
        m = width - n
        transitions = np.zeros((count, n + 1, width + 1))
        transitions[:, :n, :-1], transitions[:, n, -1] = expansion.transitions, 1.0
        costs, final = np.zeros((count, width + 1, width + 1)), np.zeros((n + 1, n + 1))
        costs[:, :-1, :-1] = expansion.hessians
        final[:n, :n], final[n, :n] = expansion.final_hessian, expansion.by_state
        _, self._slopes, slacks = self.penalties.at(self.run.excess, self.barrier)
        self._stiffness = self._slacks = slacks
        if len(slacks):
            self._stiffness = 1 / (
                self.penalties.softness + slacks / np.where(on.equal, 1, self.prices)
            )
            (pull, end_pull), (bend, end_bend) = (
                on.scattered(x) for x in (self._slopes / on.sizes, self._stiffness / on.sizes**2)
            )
            if pull.size:
                path = expansion.path.reshape(count, -1, width)
                costs[:, :-1, :-1] += (path.transpose(0, 2, 1) * bend.reshape(count, 1, -1)) @ path
                costs[:, -1:, :-1] = pull.reshape(count, 1, -1) @ path
            final[:n, :n] += (expansion.ends.T * end_bend) @ expansion.ends
            final[n, :n] += end_pull @ expansion.ends
        room = self._room(self.run.controls)
        pushes = self.weights / room
        costs[:, -1, :m] += self.barrier * (self.tilt - pushes[0] + pushes[1])
        costs[:, :, -1], final[:, n] = costs[:, -1], final[n]
        if not on.free.all():
            transitions[..., :m] *= on.free[:, None]
            costs[:, :m] *= on.free[..., None]
            costs[..., :m] *= on.free[:, None]
        self.holding = self.forces / room
        np.einsum("kii->ki", costs)[:, :m] += self.holding[0] + self.holding[1] + ~on.free
        return transitions, costs, final

    def convex_policy(
        self, transitions: Array, costs: Array, final: Array, least: float = 1e-2
    ) -> riccati.Policy | None:
        """With the least damping tried that makes the problem convex."""
        on = self.on
        diagonal = np.einsum("kii->ki", costs)[:, : on.problem.control.size]
        plain = diagonal.copy()
        while self.damping < 1e30:
            if self.damping:
                unit = self.scale * on.shares / on.reach(self.run.controls) ** 2
                diagonal[:] = plain + self.damping * unit
            policy = riccati.minimise(on.member.study, transitions, costs, final)
            if policy.pivots.min() > 0 and np.isfinite(policy.values[0]).all():
                self.last_damping = self.damping or self.last_damping
                return policy
            self.damping = 6 * self.damping if self.damping else self.last_damping / 3 or least
        return None

    def direction(self) -> _Direction | None:
        """A step that would go far through a bound or a limit is bent and not just cut short: their
        multipliers rise to what it would take to stop it, and it is found again.
        """
        for _ in range(_MOST_BENDS):
            if (direction := self._newton_step()) is None:
                return None
            room = self._room(self.run.controls)
            beyond = np.where(self.bounded, -_SIDES * direction.controls / room, 0.0)
            through = direction.approaches.max(initial=0) > _OVERSHOOT
            if not through and (beyond * self.on.shares)[beyond > _OVERSHOOT].sum() < 0.05:
                break
            stopping = np.maximum(
                self.forces * beyond, direction.policy.pivots * room * (beyond - 1)
            )
            self.forces = np.where(beyond > 1, stopping, self.forces)
            self.prices = np.where(direction.approaches > 1, direction.prices, self.prices)
        return direction

    def _newton_step(self) -> _Direction | None:
        policy = self.convex_policy(*self.quadratic(self.expansion))
        if policy is None:
            return None
        first = np.zeros(policy.gains.shape[2])
        first[-1] = 1.0
        states, controls = policy.follow(first)
        prices = changes = approaches = self._slopes
        if len(prices):
            moves = np.concatenate([controls, states[:-1, :-1]], axis=1)[:, None, :, None]
            expansion = self.expansion
            changes = self.on.gathered(
                (expansion.path @ moves)[..., 0], expansion.ends @ states[-1, :-1]
            )
            changes /= self.on.sizes
            prices = prices + self._stiffness * changes
            give = self._slacks + self.penalties.softness * np.abs(prices)
            approaches = np.where(self.on.equal, 0.0, changes / (give + 1e-4))
        costates = (policy.values[:, :-1] @ states[..., None])[..., 0]
        return _Direction(
            policy,
            controls,
            costates,
            prices,
            changes,
            approaches,
            -float(policy.values[0, -1, -1]),
        )

    def _advance(self, direction: _Direction) -> bool:
        """Search along the direction, and move the multipliers. False if no step helps."""
        on, steps, old = self.on, self.on.steps, self.run
        room = self._room(old.controls)
        limits = np.where(
            self.bounded, old.controls - _SIDES * _TO_BOUNDARY * room, -_SIDES * np.inf
        )
        gains = direction.policy.gains
        feedback = {steps.lowest: limits[0], steps.highest: limits[1]}
        feedback |= {steps.reference: old.states[:-1], steps.gain: gains[..., :-1]}
        merit = self._merit(old)
        noise = 1e-13 * (abs(merit) + self.scale)
        length = 1.0
        for _ in range(12):
            run = on.run(old.controls + length * gains[..., -1], feedback)
            wanted = merit - 1e-4 * length * direction.decrement + noise
            if self._merit(run) <= wanted:
                break
            if self.shares_limit and np.isfinite(run.cost):
                controls = self._rebalanced(run, old.excess + length * direction.changes)
                run = on.run(controls, feedback | {steps.reference: run.states[:-1]})
                if self._merit(run) <= wanted:
                    break
            length *= 0.5 if length > 0.2 else 0.25
        else:
            self.damping = max(100 * self.damping, 1e-2)
            return False
        self.run = run
        self.damping = max(3 * self.damping, 1e-6) if length < 0.1 else self.least_damping
        pushes = self.barrier * self.weights
        forces = pushes / room - _SIDES * self.holding * direction.controls
        self.forces = np.maximum(
            forces, np.minimum(0.1 * self.forces, pushes / self._room(run.controls))
        )
        self.costates = self.costates + length * (direction.costates - self.costates)
        if len(self.prices):
            prices = self.prices + length * (direction.prices - self.prices)
            slopes = self.penalties.at(run.excess, self.barrier)[1]
            least = np.where(on.equal, -np.inf, np.minimum(0.1 * self.prices, slopes))
            self.prices = np.maximum(prices, least)
        return True

    def _rebalanced(self, run: Run, expected: Array) -> Array:
        """Where a bound stopped one control short, others that share a limit make up for it."""
        on = self.on
        found, wanted = (on.scattered(x)[0].mean(axis=1) for x in (run.excess, expected))
        binds = reads_controls(on.member) & on.enforced.all(axis=1)
        binds &= np.maximum(found, wanted) > -NEARLY_BINDING
        levers = self.expansion.path[..., : on.free.shape[1]].mean(axis=1)
        levers = np.where(binds[..., None], levers / on.member.sizes[: binds.shape[1], None], 0.0)
        room = np.minimum(run.controls - on.low, on.high - run.controls)
        room = np.minimum(room, on.reach(run.controls)) * on.free
        return run.controls + (least_change(levers, room) @ (wanted - found)[..., None])[..., 0]

    def _tighten(
        self, direction: _Direction, residuals: Array, tolerance: float, feasible: float
    ) -> None:
        on = self.on
        leverage = (self.forces.sum(axis=0) * on.reach(self.run.controls)).sum()
        bend = np.einsum("kii->ki", self.expansion.hessians)[:, : on.free.shape[1]] * on.free
        leverage = (
            min(leverage, self.first_scale)
            + np.abs(bend).sum(axis=0) @ on.reach(self.run.controls) ** 2
        )
        self.scale = max(
            abs(self.run.cost),
            1e-5 * min(leverage, 1e3 * self.first_scale),
            1e-14 * self.first_scale,
        )
        share = min(self.barrier / self.scale, 0.1)
        wanted = share * self.scale * float(np.clip(share**0.6, 0.003, 0.05))
        unmet = 0.01 * float(np.abs(self.prices) @ residuals)
        barrier = max(wanted, min(unmet, self.barrier), tolerance * self.scale)
        if len(residuals):
            prices = np.where(on.equal, direction.prices, np.maximum(direction.prices, 0))
            self.penalties.update(
                prices, self.run.excess, feasible, 0.1, 0.0 if share > 1e-7 else 0.05
            )
        self.barrier = barrier

    def _unbiased(self, by_mean: Array) -> Run:
        """The barrier holds a control with a quadratic cost off its bound by the root of its weight.

        Where the Hamiltonian is strictly convex, one step to its minimum undoes that.
        """
        on, controls = self.on, self.run.controls
        bends = np.einsum("kii->ki", self.expansion.hessians)[:, : controls.shape[1]]
        moves = np.clip(-by_mean / bends, on.low - controls, on.high - controls)
        is_near = self.bounded.any(axis=0) & (np.abs(by_mean) < 0.02 * on.reach(controls) * bends)
        run = on.run(controls + np.where(is_near, moves, 0.0))
        return run if run.cost <= self.run.cost else self.run

    def _has_run_away(self) -> bool:
        far = np.abs(self.run.controls) > RUNAWAY * self.on.member.unit
        return bool(far.any()) or self.run.cost < -(RUNAWAY**3) * self.first_scale

    def _room(self, controls: Array) -> Array:
        return np.where(self.bounded, _SIDES * (controls - self.bounds), 1.0)

    def _merit(self, run: Run) -> float:
        barrier = np.vdot(self.tilt, run.controls) - np.vdot(
            self.weights, np.log(self._room(run.controls))
        )
        return float(
            run.cost + self.barrier * barrier + self.penalties.at(run.excess, self.barrier)[0]
        )

    def _inside(self, start: Start) -> Array:
        """Off the bounds, by about as much as the barrier will keep it."""
        on = self.on
        room = min(0.01, start.distance**0.5) * np.minimum(
            on.reach(start.controls), on.high - on.low
        )
        if start.by_mean is not None:
            push = start.distance * start.scale * on.shares / on.problem.control.size
            room = np.minimum(room, push / np.maximum(np.abs(start.by_mean), 1e-300))
        room = np.where(on.free, np.maximum(room, 1e-13 * np.abs(start.controls)), 0.0)
        return np.clip(start.controls, on.low + room, on.high - room)
