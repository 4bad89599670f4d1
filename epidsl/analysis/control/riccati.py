"""The Newton step of a control problem, in time and memory that are linear in the number of steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epidsl.analysis.control.scans import Scan
from epidsl.analysis.study import Study
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node


@dataclass(frozen=True, eq=False)
class Policy:
    """The minimum of a quadratic problem whose states end in a constant 1.

    `gains` gives each step's controls from its first state, and `values` the cost to go from each
    state as a quadratic form. The problem is convex exactly if all `pivots` are above 0.
    """

    transitions: Array
    gains: Array
    values: Array
    pivots: Array

    def follow(self, first: Array) -> tuple[Array, Array]:
        """The states and controls from a first state: one banded triangular solve."""
        from scipy.linalg.blas import dtbsv

        count, m, size = self.gains.shape
        closed = self.transitions[..., m:] + self.transitions[..., :m] @ self.gains
        # Column j of a block starts `size - j` rows below the diagonal.
        band = np.zeros((count + 1, 2 * size * size))
        skewed = band[:count, size:].reshape(count, size, 2 * size - 1)
        skewed[..., :size] = -closed.transpose(0, 2, 1)
        known = np.zeros((count + 1) * size)
        known[:size] = first
        states = dtbsv(2 * size - 1, band.reshape(-1, 2 * size).T, known, lower=1, diag=1)
        states = states.reshape(count + 1, size)
        return states, (self.gains @ states[:-1, :, None])[..., 0]


def minimise(study: Study, transitions: Array, costs: Array, final: Array) -> Policy:
    """`costs` are the steps' quadratic forms in their controls and first states, and `final` that
    of the last state. `transitions` gives each last state from the same variables.
    """
    size, controls = len(final), costs.shape[1] - len(final)
    step, cost, scan = study.build(("riccati", size, controls), lambda: _sweep(size, controls))
    columns = {step: transitions[::-1], cost: costs[::-1]}
    values, gains, pivots = scan.run(study, {}, final.ravel(), columns)
    values = np.concatenate([values[::-1].reshape(-1, size, size), final[None]])
    return Policy(transitions, gains[::-1], values, pivots[::-1])


def _sweep(size: int, controls: int) -> tuple[Node, Node, Scan]:
    width = controls + size
    step, cost = graph.placeholder("step", (size, width)), graph.placeholder("cost", (width, width))
    later = graph.placeholder("value", (size * size,))
    whole = cost + graph.transpose(step) @ (graph.reshape(later, (size, size)) @ step)
    rows, pivots = whole[:controls], []
    for at in range(controls):  # Gauss-Jordan without exchanges, whose pivots show convexity
        pivots.append(rows[at, at])
        row = rows[at] / pivots[-1]
        rows = rows - rows[:, at][:, None] * row
        rows = graph.where(np.eye(controls)[at][:, None], row, rows)
    gain = -rows[:, controls:]
    value = whole[controls:, controls:] + whole[controls:, :controls] @ gain
    value = graph.flatten(0.5 * (value + graph.transpose(value)))
    return step, cost, Scan([step, cost], later, value, [gain, graph.concat(pivots)])
