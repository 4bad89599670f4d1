"""All the steady states of each member of a batch.

On every face, the search follows the flow and runs Newton's method from scattered starts. Then it
sets out again from each state that it has found, until a round finds nothing new.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epidsl import progress
from epidsl.analysis.steady.conservation import unpacked
from epidsl.analysis.steady.deflation import DeflatedSearch
from epidsl.analysis.steady.diagram import Mask, Positions
from epidsl.analysis.steady.faces import FREE, Faces, find_faces, pins_of
from epidsl.analysis.steady.problem import SteadyProblem, steady_problem
from epidsl.analysis.steady.starts import Frame, Scatter, Starts
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import NotApplicableError
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node

RESIDUAL = 1e-9
"""The largest rate that a steady state may have, as a share of the terms that make it up."""

RESOLUTION = 2e-5
"""States whose elements all differ by less than this share are one."""

_MOST_UNKNOWNS = 3000
_MOST_ROUNDS = 12
_SINGULAR = 1e-9
_BLOCK_NUMBERS = 8_000_000


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """`unknown` has the isolated states, with axes for members and states, padded with NaN.

    `continuum` marks the members that also have states that are not isolated. `complete` is false if
    there were too many faces to visit them all. `held` may have one row for all members.
    """

    unknown: Array
    held: Array
    continuum: Mask
    complete: bool


def find_steady_states(study: Study, values: Values) -> SteadyStates:
    """For the unknown of `steady_problem(study)`, in no particular order."""
    problem, members = steady_problem(study), member_count(values)
    if problem.size > _MOST_UNKNOWNS:
        raise NotApplicableError(
            f"The search for steady states takes up to {_MOST_UNKNOWNS:,} states, and this model has "
            f"{problem.size:,}. Use coarser groups, or `simulate` for a long time."
        )
    held = problem.hold(study, values)
    if not problem.size:
        return SteadyStates(np.zeros((members, 1, 0)), held, np.zeros(members, bool), True)
    search = deflated_search(study)
    read = set(search.iteration.parameters) | set(search.frame.parameters)
    values = {node: array for node, array in values.items() if node in read}
    values[problem.held] = held[0] if len(held) == 1 else held
    distinct = member_count(values)
    found, continuum, complete = [], np.zeros(distinct, bool), True
    for group, faces in progress.track(list(_groups(study, values)), "Finding steady states"):
        hunt = Hunt(study, select_members(values, group), len(group), faces)
        found.append((group, hunt.run()))
        continuum[group], complete = hunt.continuum, complete and faces.complete
    unknown = np.full((distinct, max(x.shape[1] for _, x in found), problem.size), np.nan)
    for group, states in found:
        unknown[group, : states.shape[1]] = states
    copies = members // distinct
    return SteadyStates(unknown.repeat(copies, 0), held, continuum.repeat(copies), complete)


def deflated_search(study: Study) -> DeflatedSearch:
    return study.build("deflated search", lambda: DeflatedSearch(steady_problem(study)))


def faces_of(study: Study, values: Values) -> Faces:
    """For the values of one member, `held` among them."""
    problem = steady_problem(study)
    laws = unpacked(values[problem.held], problem.size)[0]
    most = int(np.clip(400_000 // problem.size**2, 16, 1100))
    return find_faces(study, problem, values, np.diagonal(laws) != 0, most)


def frame_of(study: Study, values: Values, members: int) -> Frame:
    arrays = study.evaluate(deflated_search(study).frame, values)
    return Frame(*(np.broadcast_to(x, (members, x.shape[1])) for x in arrays))


class Evidence(NamedTuple):
    """The largest rate and the largest residual, as shares of their terms; the Jacobian, likewise."""

    rate: Array
    residual: Array
    jacobian: Array


def examine(study: Study, values: Values, unknown: Array, scale: Array) -> Evidence:
    problem = steady_problem(study)
    outputs = study.evaluate(deflated_search(study).evidence, {**values, problem.unknown: unknown})
    residual, rate, jacobian, turnover = outputs
    weights = np.abs(unknown) + 1e-7 * scale
    with np.errstate(all="ignore"):
        effects = jacobian * weights[:, None, :]
        terms = np.maximum(turnover + np.abs(effects).sum(axis=2), np.finfo(float).tiny)
        errors = (np.abs(x / terms).max(axis=1) for x in (rate, residual))
        return Evidence(next(errors), next(errors), np.nan_to_num(effects / terms[..., None]))


def are_same(a: Array, b: Array, scale: Array) -> Mask:
    return (np.abs(a - b) <= RESOLUTION * np.abs(a) + 1e-11 * scale).all(axis=-1)


def _groups(study: Study, values: Values) -> Iterator[tuple[Positions, Faces]]:
    """Members that have the same faces, in blocks. Those depend on which values are 0 or 1."""
    problem, members = steady_problem(study), member_count(values)
    varied = [x.reshape(members, -1) for node, x in values.items() if x.ndim > node.ndim]
    kind_of = np.zeros(members, int)
    if members > 1:
        special = np.packbits(np.hstack([x == end for x in varied for end in (0, 1)]), axis=1)
        rows = np.ascontiguousarray(special).view(f"V{special.shape[1]}")
        kind_of = np.unique(rows.ravel(), return_inverse=True)[1]
    for kind in range(kind_of.max() + 1):
        group = np.flatnonzero(kind_of == kind)
        faces = faces_of(study, select_members(values, group[len(group) // 2]))
        numbers = len(faces.pins) * (_effort(problem, faces) + 8) * (problem.size + 8) ** 2
        block = max(1, _BLOCK_NUMBERS // numbers)
        for first in range(0, len(group), block):
            yield group[first : first + block], faces


def _effort(problem: SteadyProblem, faces: Faces) -> int:
    """Scattered starts for each face."""
    affordable = 300_000 / (problem.size + 10) ** 2 / len(faces.pins) ** 0.5
    return int(np.clip(affordable, 1, 24 if problem.is_count.all() else 48))


class Hunt:
    """The search for some members that have the same faces."""

    def __init__(self, study: Study, values: Values, members: int, faces: Faces) -> None:
        self.study, self.values, self.faces = study, values, faces
        self.problem, self.search = steady_problem(study), deflated_search(study)
        self.frame = frame_of(study, values, members)
        self.scale = np.array(self.frame.scale)
        self.known = np.full((members, 0, self.problem.size), np.nan)
        self.on_continuum = np.zeros((members, 0), bool)
        self.continuum = np.zeros(members, bool)

    def run(self) -> Array:
        scatter = Scatter(self.problem, self.faces, self.frame)
        effort, everyone = _effort(self.problem, self.faces), np.arange(len(self.scale))
        starts = scatter.first(effort // 4)
        for turn in range(_MOST_ROUNDS):
            member, roots, soft = self._record(*self.solve(starts))
            parts = [scatter.scattered(everyone, self.scale, effort, 1)] if not turn else []
            if member.size:
                parts.append(scatter.around(member, roots, soft, self.known, effort < 8))
                parts.append(scatter.invasions(member, roots, self.scale, effort < 8))
            if not parts:
                break
            starts = Starts.joined(parts)
        self.known[self.on_continuum & self.continuum[:, None]] = np.nan
        order = np.argsort(np.isnan(self.known[..., 0]), axis=1, kind="stable")
        count = (~np.isnan(self.known[..., 0])).sum(axis=1).max()
        return np.take_along_axis(self.known, order[:, :count, None], axis=1)

    def solve(self, starts: Starts) -> tuple[Positions, Array]:
        """The members and the roots of the searches that succeed."""
        search, deflates = self.search, ~starts.plain
        given = {
            search.start: starts.point,
            search.pins: starts.pins,
            search.blocks: self.faces.blocks * deflates[:, None],
            search.walls: self.faces.walls * deflates[:, None, None],
            search.avoid: starts.avoid,
            search.flowing: starts.flowing.astype(float),
        }
        roots, converged = self.study.evaluate(search.iteration, self._of(starts.member) | given)
        member, roots = starts.member[converged != 0], roots[converged != 0]
        return member, np.where(np.abs(roots) < 1e-16 * self.frame.scale[member], 0.0, roots)

    def _of(self, member: Positions) -> dict[Node, Array]:
        return select_members(self.values, 0 if len(self.scale) == 1 else member)

    def _record(self, member: Positions, roots: Array) -> tuple[Positions, Array, Array]:
        """Keep the roots that are new and sound. Return those to go on from, with soft directions."""
        member, roots = self._new(member, roots)
        if not member.size:
            return member, roots, roots
        scale = self.problem.sizes(self.frame.scale[member], roots)
        rate, residual, jacobian = examine(self.study, self._of(member), roots, scale)
        error = np.maximum(rate, residual)
        member, roots, scale, jacobian = (
            x[error <= RESIDUAL] for x in (member, roots, scale, jacobian)
        )
        is_free = pins_of(roots, self.frame.low[member], self.frame.high[member]) == FREE
        within = np.where(is_free[:, None] & is_free[..., None], jacobian, np.eye(roots.shape[1]))
        soft, is_flat = _softest(within)
        self._store(member, roots, is_flat | _softest(jacobian)[1])
        # One singular root may be a bifurcation. A continuum gives another from each start.
        several = self.on_continuum.sum(axis=1) > 1
        self.continuum[member[is_flat & several[member]]] = True
        goes_on = ~(is_flat & self.continuum[member])
        np.maximum.at(self.scale, member, scale)
        soft *= (np.abs(roots) + 1e-7 * scale) * is_free
        return member[goes_on], roots[goes_on], soft[goes_on]

    def _new(self, member: Positions, roots: Array) -> tuple[Positions, Array]:
        """One of each kind, by member. Of two that are alike, the one with more exact zeros is kept."""
        scale = self.problem.sizes(self.frame.scale[member], roots)
        is_left = np.ones(len(member), bool)
        for column in range(self.known.shape[1]):
            is_left &= ~are_same(roots, self.known[member, column], scale)
        order = np.lexsort(((roots != 0).sum(axis=1), member))
        left, chosen = order[is_left[order]], [np.zeros(0, np.int64)]
        while left.size:
            is_first = np.diff(member[left], prepend=-1) != 0
            chosen.append(left[is_first])
            leader = chosen[-1][is_first.cumsum() - 1]
            left = left[~is_first & ~are_same(roots[left], roots[leader], scale[left])]
        kept = np.concatenate(chosen)
        kept = kept[np.argsort(member[kept], kind="stable")]
        return member[kept], roots[kept]

    def _store(self, member: Positions, roots: Array, is_singular: Mask) -> None:
        count = (~np.isnan(self.known[..., 0])).sum(axis=1)
        column = count[member] + np.arange(len(member)) - np.searchsorted(member, member)
        more = max(0, column.max(initial=-1) + 1 - self.known.shape[1])
        self.known = np.pad(self.known, ((0, 0), (0, more), (0, 0)), constant_values=np.nan)
        self.on_continuum = np.pad(self.on_continuum, ((0, 0), (0, more)))
        self.known[member, column], self.on_continuum[member, column] = roots, is_singular


def _softest(matrices: Array) -> tuple[Array, Mask]:
    """The direction that each matrix shrinks most, by inverse iteration, and whether it is singular."""
    size = matrices.shape[1]
    matrices = np.where(np.abs(matrices) < 1e-14, 0.0, matrices)
    columns = np.abs(matrices).max(axis=1, keepdims=True)
    columns[columns == 0] = 1.0
    random = np.random.default_rng(2)
    shifted = matrices / columns + 1e-13 * np.diag(random.uniform(1, 2, size))
    probe = np.broadcast_to(random.uniform(0.5, 1, (size, 1)), (len(matrices), size, 1))
    image = np.linalg.solve(shifted, probe)[..., 0]
    is_singular = np.abs(image).max(axis=1) > 1 / _SINGULAR
    image /= columns[:, 0]
    return image / np.abs(image).max(axis=1, keepdims=True), is_singular
