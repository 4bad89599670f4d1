"""An answer's costates, Hamiltonian and multipliers, at the output times and in the declared sign."""

from __future__ import annotations

import numpy as np

from epidsl.analysis.control.mesh import Mesh
from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.transcription import Plan
from epidsl.ir import graph
from epidsl.ir.derivatives import vjp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function


def steps_at(mesh: Mesh, times: Array) -> tuple[np.ndarray, Array]:
    """The step that each time lies in, after any events then, and how far through it."""
    steps = (np.searchsorted(mesh.times, times + mesh.slack, side="right") - 1).clip(
        0, len(mesh) - 1
    )
    return steps, ((times - mesh.times[steps]) / np.where(mesh.flows, mesh.lengths, 1)[steps]).clip(
        0, 1
    )


def costates_and_hamiltonian(plan: Plan, times: Array) -> tuple[Array, Array]:
    """Cubic curves between the mesh's times, whose slopes are those of the adjoint equation."""
    on, run = plan.on, plan.run
    problem, mesh, count = on.problem, on.mesh, len(on.mesh)
    costate, function = on.member.study.build(
        (problem, "hamiltonian"), lambda: _hamiltonian(problem)
    )
    costates = np.concatenate([plan.costates[:-1], plan.costates[1:]])
    at_ends = {
        problem.time: np.concatenate([mesh.times[:-1], mesh.times[1:]]),
        problem.probe: np.tile(mesh.middles, 2),
        problem.state: np.concatenate([run.states[:-1], run.states[1:]]),
        problem.control: np.concatenate([run.controls - on.rises / 2, run.controls + on.rises / 2]),
        costate: costates,
    }
    values, slopes = (
        np.broadcast_to(x, (2 * count, *x.shape[1:])) for x in on.member.evaluate(function, at_ends)
    )
    steps, shares = steps_at(mesh, times)
    share, first = shares[:, None], plan.costates[steps]
    change = plan.costates[steps + 1] - first
    early, late = (
        -mesh.lengths[steps, None] * slopes[steps + side] - change for side in (0, count)
    )
    if not on.scheme.is_explicit:  # a fast rate magnifies the least error in a costate
        early, late = (np.clip(x, -np.abs(change), np.abs(change)) for x in (early, late))
    # The same excess at both ends is a constraint's push, or noise, and is no bend.
    bend = share * (1 - share) * (early - late) / 2
    twist = share * (1 - share) * (0.5 - share) * (early + late)
    is_plain = on.scheme.is_explicit and not len(problem.path)
    curves = first + share * change + bend + is_plain * twist
    hamiltonian = values[steps] + shares * (values[steps + count] - values[steps])
    return problem.sign * curves, problem.sign * hamiltonian


def multipliers(plan: Plan) -> Array:
    """What the objective gains for each unit by which a constraint is loosened, at all times."""
    on = plan.on
    return np.bincount(on.owners, plan.prices / on.sizes, len(on.member.sizes)).astype(float)


def _hamiltonian(problem: Problem) -> tuple[Node, Function]:
    costate = graph.placeholder("costate", problem.state.shape)
    (slope,) = vjp([(problem.rate, costate)], [problem.state])
    return costate, Function((graph.total(costate * problem.rate), slope))
