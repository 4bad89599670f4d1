"""Roots of the joint system, and which of them are equilibria."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from epidsl.analysis.failures import located, not_finite
from epidsl.analysis.games.landscape import Landscape, same_states
from epidsl.analysis.games.newton import JointSystem
from epidsl.analysis.games.rows import Mask, Rows, distinct, taken
from epidsl.backend import select_members
from epidsl.errors import SolverError
from epidsl.ir.expressions import Array, Place
from epidsl.ir.interpreter import evaluate
from epidsl.ir.node import Node

INDIFFERENT = 1e-12
"""A gain counts as 0 within this share of the payoffs that cancel in it."""

Cohorts: TypeAlias = tuple[list[int], Rows]
"""Some coordinates, and for each member a number that those with the same gains in them share."""

_SINGULAR = 1e-9
_CHUNK_NUMBERS = 4_000_000


@dataclass(frozen=True, eq=False)
class Roots:
    """One row for each root. `slopes` are the gains' by the point, as the steady state follows it.

    `regularity` is 0 where the strategies that are indifferent can move and stay so, and up to about 1.
    `mode` is a row of `Payoffs.modes`. `regret` is 0 until it is checked.
    """

    member: Rows
    point: Array
    state: Array
    level: Array
    reach: Array
    scale: Array
    gain: Array
    size: Array
    slopes: Array
    free: Mask
    converged: Mask
    stable: Mask
    regularity: Array
    mode: Rows
    regret: Array

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, rows: Any) -> Roots:
        return Roots(*taken(self._arrays, rows))

    @staticmethod
    def joined(parts: Sequence[Roots]) -> Roots:
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        return Roots(*map(np.concatenate, zip(*(part._arrays for part in parts), strict=True)))

    @property
    def _arrays(self) -> list[Any]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    @cached_property
    def loose(self) -> Mask:
        """The coordinates that matter and that nothing holds at an end."""
        return (self.free | (np.abs(self.gain) <= INDIFFERENT * self.size)) & (self.reach > 0)

    @cached_property
    def is_coupled(self) -> Mask:
        """With one loose coordinate at most, `drift` is diagonal."""
        return self.loose @ np.ones(self.loose.shape[1]) > 1

    @property
    def pushed_inward(self) -> Mask:
        inward = np.where(self.point < 0.5, self.gain, -self.gain)
        return ~self.free & ~(inward <= INDIFFERENT * self.size)

    @property
    def is_equilibrium(self) -> Mask:
        return self.converged & self.stable & ~self.pushed_inward.any(axis=1)

    @property
    def is_singular(self) -> Mask:
        return self.regularity < _SINGULAR

    def drift(self) -> Array:
        """The Jacobian of each level drifting at the rate of its gain; -1 for one that is held."""
        loose = self.loose
        slopes = self.slopes / np.where(loose, self.reach, 1.0)[:, None, :]
        return np.where(loose[:, :, None] & loose[:, None, :], slopes, -np.eye(loose.shape[1]))


class Solver:
    """The joint system, for the members of a landscape."""

    def __init__(self, landscape: Landscape, system: JointSystem) -> None:
        self.landscape, self.system = landscape, system
        self.size = landscape.space.size
        self.unsettled = np.full((landscape.members, self.size), np.nan)
        """For each member, a point with no stable steady state, if one was met."""
        self.settles = np.zeros(landscape.members, bool)
        self.bistable = np.zeros(landscape.members, bool)

    @cached_property
    def cohorts(self) -> list[Cohorts]:
        landscape, groups = self.landscape, defaultdict[frozenset[Node], list[int]](list)
        for inputs, coordinates in self.system.inputs_by_choice:
            groups[frozenset(landscape.varied(inputs))] += coordinates
        return [(coordinates, landscape.alike(read)[1]) for read, coordinates in groups.items()]

    def gains(
        self, members: Rows, points: Array, states: Array, standing_for: Cohorts | None = None
    ) -> tuple[Array, Array]:
        """The gains and their sizes; NaN where the state is. A member fails if one is not finite."""
        landscape = self.landscape
        given = {landscape.space.point: points, landscape.problem.unknown: states}
        gain, size = landscape.evaluate(self.system.survey, members, given)
        if all(np.isfinite(x).all() for x in (gain, size, states)):
            return gain, size
        coordinates, cohorts = standing_for or (slice(None), np.arange(landscape.members))
        absent, is_finite = np.isnan(states).any(axis=1), np.isfinite(gain) & np.isfinite(size)
        spoilt = np.flatnonzero(~absent & ~is_finite[:, coordinates].all(axis=1))
        example = np.full(landscape.members, -1)
        example[cohorts[members[spoilt[::-1]]]] = spoilt[::-1]
        failed = np.flatnonzero(example[cohorts] >= 0)
        rows, payoffs = (
            example[cohorts[failed]],
            [(x.value, x.place) for x in self.system.payoffs.named],
        )
        blame(landscape, "payoff", payoffs, failed, points[rows], states[rows])
        unknown = np.reshape(absent, (-1, 1)) | ~is_finite
        return np.where(unknown, np.nan, gain), np.where(unknown, np.nan, size)

    def note(self, members: Rows, points: Array, counts: Rows) -> None:
        """Keep what a survey saw. `counts` of stable states has the axes rows and points."""
        self.settles[members[counts.any(axis=1)]] = True
        self.bistable[members[(counts > 1).any(axis=1)]] = True
        rows, at = np.nonzero(counts == 0)
        self.unsettled[members[rows]] = points[rows, at]

    def solve(self, members: Rows, points: Array, states: Array, free: Mask) -> Roots:
        step = max(1, _CHUNK_NUMBERS // self.system.size**2)
        parts = [slice(first, first + step) for first in range(0, max(len(members), 1), step)]
        return Roots.joined([self._solve(members[s], points[s], states[s], free[s]) for s in parts])

    def _solve(self, members: Rows, points: Array, states: Array, free: Mask) -> Roots:
        system, landscape = self.system, self.landscape
        given = {system.start: np.hstack([states, points]), system.free: free.astype(float)}
        found, outcome, gain, size, slopes, level, reach, scale, dynamics, period = (
            landscape.evaluate(system.on_face, members, given)
        )
        state, point, converged = (
            found[:, : system.states],
            found[:, system.states :],
            outcome > 0,
        )
        # Beside a pole, such as that of log(own(x)) at 0, any gain is small against its slope.
        within = 1e-9 * np.abs(slopes).sum(axis=2) * np.minimum(point, 1 - point)
        converged &= ~(free & (np.abs(gain) > 1e-6 * size + within)).any(axis=1)
        stable, regularity = np.zeros(len(members), bool), np.ones(len(members))
        roots = Roots(
            members, point, state, level, reach, scale, gain, size, slopes, free,
            converged, stable, regularity, members % len(system.payoffs.modes), np.zeros(len(members)),
        )  # fmt: skip
        rows = np.flatnonzero(converged)
        firsts, same = distinct(landscape.kinds[members[rows]], found[rows])
        rows = rows[firsts]
        growth = landscape.growth(members[rows], dynamics[rows], period[rows])
        # At the very threshold of elimination, rounding decides the sign.
        pace = np.abs(np.einsum("mii->mi", dynamics[rows])).min(axis=1, initial=np.inf)
        stable[converged] = (growth <= 1e-9 * pace)[same]
        regularity[:] = _regularity(roots)
        return roots


def _regularity(roots: Roots) -> Array:
    loose = roots.loose
    slopes = np.where(loose[:, :, None] & loose[:, None, :], roots.slopes, 0.0)
    lengths = np.abs(slopes).sum(axis=2) + 1e-3 * roots.size
    slopes = slopes / np.where(lengths > 0, lengths, 1.0)[..., None]
    least = np.where(loose, np.abs(np.einsum("mii->mi", slopes)), 1.0).min(axis=1)
    several = roots.is_coupled & roots.stable
    matrices = slopes[several] + np.eye(loose.shape[1]) * ~loose[several, None, :]
    least[several] = np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[:, -1]
    return least


def without_repeats(roots: Roots, by_level: bool = False) -> Roots:
    """Sorted by member. Of two that agree, the one on the smaller face stays."""
    roots = roots[np.lexsort((roots.free.sum(axis=1), roots.member))]
    blur = np.where(roots.is_singular, 1e-8, 1e-8 + 1e-11 / np.maximum(roots.regularity, 1e-7))
    where = roots.level if by_level else roots.point
    blurs = blur[:, None] * (np.maximum(roots.reach, 1e-3 * np.abs(where)) if by_level else 1.0)
    is_kept, waiting = np.zeros(len(roots), bool), np.arange(len(roots))
    while waiting.size:
        leads = np.diff(roots.member[waiting], prepend=-1) != 0
        lead = waiting[leads][np.cumsum(leads) - 1]
        is_kept[waiting[leads]] = True
        near = np.abs(where[waiting] - where[lead]) <= np.maximum(blurs[waiting], blurs[lead])
        repeats = near.all(axis=1) & ~leads
        one, other = waiting[repeats], lead[repeats]
        repeats[repeats] = same_states(
            roots.state[one], roots.state[other], 1e3 * roots.scale[other]
        )
        waiting = waiting[~(repeats | leads)]
    return roots[is_kept]


def unbalanced(solver: Solver, roots: Roots) -> Mask:
    """The members that must have another equilibrium, since the indices of theirs do not add up to 1.

    That is the Poincaré-Hopf theorem. It needs gains that are continuous and roots that are regular.
    """
    members = solver.landscape.members
    drift = roots.drift()
    signs = np.sign(-np.einsum("mii->mi", drift)).prod(axis=1)
    signs[roots.is_coupled] = np.linalg.slogdet(-drift[roots.is_coupled]).sign
    # Two that are about to meet, at a fold or on a face, may have been taken for one.
    at_edge = np.minimum(roots.point, 1 - roots.point) < 1e-6
    is_weak = np.abs(roots.gain) <= 1e-6 * roots.size
    doubtful = (roots.regularity < 1e-5) | (at_edge & is_weak).any(axis=1)
    exempt = np.bincount(roots.member, doubtful, members) > 0
    exempt |= solver.bistable | np.isfinite(solver.unsettled[:, 0])
    is_empty = np.bincount(roots.member, minlength=members) == 0
    wrong = is_empty | (~exempt & (np.bincount(roots.member, signs, members) != 1))
    wrong[list(solver.landscape.failures)] = False
    return np.asarray(wrong & solver.settles)


def accepted(roots: Roots) -> Roots:
    """As equilibria, whatever Newton's method made of them. Their regret will judge them."""
    yes = np.ones(len(roots), bool)
    inside = (roots.point > 0) & (roots.point < 1)
    return dataclasses.replace(roots, free=inside, converged=yes, stable=yes)


def blame(
    landscape: Landscape,
    what: str,
    nodes: Sequence[tuple[Node, Place]],
    members: Rows,
    points: Array,
    states: Array,
) -> None:
    """Fail the members at whose points one of the nodes is not finite, and name its place."""
    space, problem = landscape.space, landscape.problem
    graphs = problem.at([node for node, _ in nodes])
    error = None
    for number, row in enumerate(np.unique(members, return_index=True)[1]):
        if number < 3:  # in a large batch the first messages stand for the rest
            values = select_members(landscape.values, members[row])
            values |= {space.point: points[row], problem.unknown: states[row]}
            causes = (
                (not_finite(space.equations, [x], values), at)
                for x, (_, at) in zip(graphs, nodes, strict=True)
            )
            cause, place = next(((c[1], at) for c, at in causes if c), ("too steep", nodes[0][1]))
            (levels,) = evaluate([space.levels], values)
            start = f"{located(space.equations, place)}this {what} is {cause}"
            error = SolverError(f"{start} at {space.describe(levels)}.")
        elif number == 3:
            error = SolverError(f"{start} at some strategies.")
        assert error is not None
        landscape.fail(members[row : row + 1], error)
