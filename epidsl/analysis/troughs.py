"""Refusing a wave that comes back from deeper than numbers can follow."""

from __future__ import annotations

import numpy as np

from epidsl.errors import EpiError, SolverError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.lowering import Equations
from epidsl.ir.node import Node
from epidsl.ir.problems import TROUGH

DEPTH = "<depth>"

_FOLDS_TO_MATTER = 200


def depth(equations: Equations) -> Node | None:
    """The largest infected count, and their rate of growth if it is below the solver's floor.

    None if events, which can bring infection back, may act.
    """
    if equations.program.moves or not equations.infected.any():
        return None
    state, infected = equations.state, np.flatnonzero(equations.infected)
    sizes = graph.apply("abs", state[infected])
    most = graph.largest(sizes)
    (rate,) = graph.substitute(
        [equations.rate], {state: graph.where(equations.infected, graph.apply("abs", state), state)}
    )
    growth = graph.apply("finite", graph.total(rate[infected]) / graph.total(sizes))
    return graph.concat([most, graph.where(most < TROUGH, growth, 0)])


def lost_troughs(depths: Array, times: Array) -> dict[int, EpiError]:
    """The members whose infected sank to the floor, and later crept up or should have."""
    sunk = (depths[..., 0] > 0) & (depths[..., 0] < TROUGH)
    failures: dict[int, EpiError] = {}
    for member in map(int, np.flatnonzero(sunk.any(axis=1)) if sunk.any() else ()):
        first = np.argmax(sunk[member])
        later, growth = depths[member, first:].T
        crept = (later > 1e20 * TROUGH) & (later < 1e-30)  # an import would leap past this
        folds = np.cumsum(np.nan_to_num(growth) * np.diff(times[first:], prepend=times[first]))
        if crept.any() or (folds - np.minimum.accumulate(folds)).max() > _FOLDS_TO_MATTER:
            failures[member] = SolverError(
                f"The infected fall below {TROUGH:g} by t = {times[first]:.6g} and later grow again, "
                "so the next wave cannot be timed. Add a small inflow of infection, or end earlier."
            )
    return failures
