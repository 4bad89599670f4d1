"""Every Nash equilibrium, for each member of a batch."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.games import groups, lattice
from epidsl.analysis.games.game import STEPS, Game
from epidsl.analysis.games.landscape import CYCLES, Landscape
from epidsl.analysis.games.regret import checked
from epidsl.analysis.games.roots import Roots, Solver, accepted, unbalanced, without_repeats
from epidsl.analysis.games.rows import Mask, Rows, ranks
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError, NotApplicableError, SolverError
from epidsl.ir.expressions import Array
from epidsl.ir.interpreter import evaluate


@dataclass(frozen=True, eq=False)
class Equilibria:
    """`roots` are by member, then by rising strategies.

    Where a whole stretch is indifferent its root is the first end, and `until` is the point at the
    other; elsewhere that is NaN. `held` has the steady-state problem's input for each root.
    """

    roots: Roots
    until: Array
    held: Array
    failures: Mapping[int, EpiError]
    notes: Mapping[str, str]

    @property
    def rank(self) -> Rows:
        return ranks(self.roots.member)

    @property
    def is_indifferent(self) -> Mask:
        return np.isfinite(self.until[:, 0])

    @property
    def is_convergent_stable(self) -> Mask:
        drift = self.roots.drift()
        growth = np.einsum("mii->mi", drift).max(axis=1)
        several = self.roots.is_coupled
        values = np.linalg.eigvals(drift[several])
        growth[several] = (values.real + 1e-9 * np.abs(values.imag)).max(axis=1)
        return (growth < 0) & ~self.roots.is_singular & ~self.is_indifferent


def find_equilibria(study: Study, game: Game, values: Values) -> Equilibria:
    modes = study.build(("modes", game), lambda: game.payoffs.modes)
    size = game.space.size
    points = (
        lattice.USUAL.points(size)
        if size <= lattice.MOST_STRATEGIES
        else groups.most_points(game.system)
    )
    study.choose_backend("iteration", STEPS, member_count(values), problems=6)
    parts, failures, notes = [], dict[int, EpiError](), dict[str, str]()
    for first, count, block in game.blocks(values, points * len(modes), "Nash equilibria"):
        each = select_members(block, np.repeat(np.arange(count), len(modes)))
        each[game.payoffs.mixed] = np.tile(modes, (count, 1)) if len(modes) > 1 else modes[0]
        found = _Block(game, Landscape(study, game.epidemic, each, count * len(modes))).solved()
        parts.append((dataclasses.replace(found.roots, member=found.roots.member + first), found))
        failures |= {first + member: error for member, error in found.failures.items()}
        notes = dict(found.notes) | notes
    until, held = (
        np.concatenate([getattr(x, name) for _, x in parts]) for name in ("until", "held")
    )
    return Equilibria(Roots.joined([roots for roots, _ in parts]), until, held, failures, notes)


class _Block:
    """The landscape has a member for each of the block's and each mode of the payoffs."""

    def __init__(self, game: Game, landscape: Landscape) -> None:
        self.game, self.landscape, self.modes = game, landscape, len(game.payoffs.modes)
        self.solver = Solver(landscape, game.system)
        self.notes: dict[str, str] = {}

    def solved(self) -> Equilibria:
        landscape = self.landscape
        roots, jumps, incomplete = self._candidates()
        roots, options_hold, levels_hold = checked(self.game, landscape, roots)
        for row in np.flatnonzero(~options_hold).tolist():
            error = SolverError(
                f"The equilibrium at {self._at(roots, row)} fails its own check, with a regret of "
                f"{roots.regret[row]:.3g}. The payoffs may be too steep there."
            )
            landscape.fail(roots.member[row : row + 1], error)
        jumps, *holds = checked(self.game, landscape, accepted(jumps))
        rejected, gaps = roots[~levels_hold], jumps[~holds[0]]
        roots = Roots.joined([roots[levels_hold], jumps[holds[0] & holds[1]]])
        incomplete[jumps.member] = incomplete[rejected.member] = False
        self._explain(roots, rejected, gaps, incomplete)
        failures = {m // self.modes: error for m, error in sorted(landscape.failures.items())}
        roots = dataclasses.replace(roots, member=roots.member // self.modes)
        roots = without_repeats(roots[~np.isin(roots.member, list(failures))], by_level=True)
        roots, until = self._with_stretches(self._in_order(roots))
        held = select_members(landscape.values, roots.member * self.modes)[landscape.problem.held]
        held = np.broadcast_to(held, (len(roots), held.shape[-1]))
        return Equilibria(roots, until, held, failures, self.notes)

    def _candidates(self) -> tuple[Roots, Roots, Mask]:
        """Roots, jumps, and the members of which a root is known to be missing."""
        solver = self.solver
        members = np.setdiff1d(np.arange(self.landscape.members), list(self.landscape.failures))
        is_small = solver.size <= lattice.MOST_STRATEGIES
        if is_small:
            roots, jumps = lattice.subdivide(solver, members, lattice.USUAL)
        else:
            roots = groups.explore(solver, members)
            jumps = roots[:0]
        roots = without_repeats(roots)
        doubtful = unbalanced(solver, roots)
        doubtful[jumps.member] = False
        members, found = np.flatnonzero(doubtful), [roots]
        for some in np.array_split(members, math.ceil(len(members) / 200)) if len(members) else ():
            if solver.size > 1:
                found.append(groups.explore(solver, some, seed=1))
            if is_small:
                more, gaps = lattice.subdivide(solver, some, lattice.UTMOST)
                found, jumps = [*found, more], Roots.joined([jumps, gaps])
        if len(members):
            roots = without_repeats(Roots.joined(found))
            doubtful &= unbalanced(solver, roots)
        return roots, jumps, doubtful

    def _explain(self, roots: Roots, rejected: Roots, gaps: Roots, incomplete: Mask) -> None:
        """Say why a member has no equilibrium, and what else the reader should know."""
        solver, landscape, notes = self.solver, self.landscape, self.notes

        def for_any_mode(members: Rows) -> Mask:
            return np.isin(np.arange(landscape.members) // self.modes, members // self.modes)

        is_empty, is_unsettled = ~for_any_mode(roots.member), np.isfinite(solver.unsettled[:, 0])
        landscape.fail(np.flatnonzero(~solver.settles), NotApplicableError(CYCLES.format(where="")))
        where = " where the choices would balance"
        cycles = NotApplicableError(CYCLES.format(where=where))
        landscape.fail(np.flatnonzero(is_empty & is_unsettled & ~for_any_mode(gaps.member)), cycles)
        is_explained = for_any_mode(np.concatenate([rejected.member, gaps.member]))
        lost = SolverError(
            "No Nash equilibrium was found. The payoffs may jump; if so, smooth them with `logistic`."
        )
        landscape.fail(np.flatnonzero(is_empty & ~is_explained), lost)
        is_kept = ~np.isin(np.arange(landscape.members), list(landscape.failures))
        if (members := np.flatnonzero(is_unsettled & is_kept)).size:
            values = select_members(landscape.values, members[0])
            point = {landscape.space.point: solver.unsettled[members[0]]}
            at = landscape.space.describe(evaluate([landscape.space.levels], values | point)[0])
            notes["unsettled"] = (
                f"At some strategies, such as {at}, the model has no stable steady state, and so no "
                "payoffs."
            )
        if (solver.bistable & is_kept).any():
            notes["bistable"] = (
                "At some strategies the model has several stable steady states. Each equilibrium is "
                "shown with the one that it rests on."
            )
        if (rows := np.flatnonzero(is_empty[gaps.member] & is_kept[gaps.member])).size:
            notes["jump"] = (
                f"There is no equilibrium: at {self._at(gaps, rows[0])} the payoffs jump, and the "
                "better option changes without a point of indifference."
            )
        if (rows := np.flatnonzero(is_empty[rejected.member] & is_kept[rejected.member])).size:
            notes["branching"] = (
                f"There is no equilibrium with one level for all: at {self._at(rejected, rows[0])} no "
                f"small change pays, but a large one gains {rejected.regret[rows[0]]:.3g}."
            )
        if (incomplete & is_kept & ~is_empty).any():
            notes["incomplete"] = (
                "There may be further equilibria: the indices of those that were found do not add up "
                "to 1, as they would if the payoffs are continuous."
            )

    def _at(self, roots: Roots, row: int) -> str:
        return self.landscape.space.describe(roots.level[row])

    def _in_order(self, roots: Roots) -> Roots:
        mantissa, exponent = np.frexp(roots.level)
        levels = np.ldexp(np.round(mantissa, 9), exponent)
        return roots[
            np.lexsort((self.landscape.infection(roots.state), *levels.T[::-1], roots.member))
        ]

    def _with_stretches(self, roots: Roots) -> tuple[Roots, Array]:
        """Join neighbours between which all is indifferent, as a root halfway shows."""
        singular = roots.is_singular
        pairs = np.flatnonzero((np.diff(roots.member) == 0) & (singular[1:] | singular[:-1]))
        joins = np.zeros(len(roots), bool)
        if pairs.size:
            one, other = roots[pairs], roots[pairs + 1]
            members = one.member * self.modes + np.maximum(one.mode, other.mode)
            halfway, gap = (
                (one.point + other.point) / 2,
                np.abs(one.point - other.point).max(axis=1),
            )
            free = (halfway > 0) & (halfway < 1)
            found = self.solver.solve(members, halfway, (one.state + other.state) / 2, free)
            is_near = np.abs(found.point - halfway).max(axis=1) <= 0.4 * gap
            is_beside = gap < 1e-7
            joins[pairs + 1] = (found.is_equilibrium & found.is_singular & is_near) | is_beside
        firsts = np.flatnonzero(~joins)
        lasts = np.append(firsts[1:], len(roots))[: len(firsts)] - 1
        until = roots.point[lasts]
        until[np.abs(roots.level[lasts] - roots.level[firsts]).max(axis=1, initial=0) == 0] = np.nan
        until[np.abs(until - roots.point[firsts]).max(axis=1, initial=0) < 1e-5] = np.nan
        return roots[firsts], until
