"""The root finder for thousands of unknowns: the same steps, with a sparse solve on the host."""

from __future__ import annotations

import numpy as np

from epidsl.analysis.steady.roots import Method
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.graph import apply
from epidsl.ir.problems import Function
from epidsl.ir.sparsity import sparse_jacobian


class SparseFinder:
    def __init__(self, method: Method, limit: int) -> None:
        self._state, self._limit, size = method.state, limit, method.unknown.size
        slopes = sparse_jacobian(method.residual, method.unknown)
        self._entries = (slopes.rows, slopes.columns)
        on_diagonal = slopes.rows == slopes.columns
        weighted = apply("abs", slopes.values) * graph.take(method.weights, slopes.columns)
        sizes = method.sizes(graph.scatter(weighted, slopes.rows, size))
        shift, rows = method.shift(sizes)
        entries = on_diagonal * graph.take(shift, slopes.rows) - slopes.values
        diagonal = graph.take(slopes.values, np.flatnonzero(on_diagonal))
        system = [entries * graph.take(rows, slopes.rows), method.residual * rows, sizes, diagonal]
        self._given = [graph.placeholder(name, (size,)) for name in ("step", "sizes", "diagonal")]
        self._begin = Function((method.initial,))
        self._system = Function(tuple(method.at_point(system)))
        self._advance = Function(tuple(method.at_point([method.advance(*self._given)])))
        self._end = Function((method.root, method.converged))

    def run(self, study: Study, values: Values) -> list[Array]:
        """The last points, and whether each is a root."""
        members = member_count(values, self._begin.parameters)
        read = [node for node in self._system.parameters if node is not self._state]
        ends = [
            self._one(study, select_members(values, member))
            for member in range(max(members, member_count(values, read)))
        ]
        return [np.concatenate(part) for part in zip(*ends, strict=True)]

    def _one(self, study: Study, values: dict) -> list[Array]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        values[self._state] = study.evaluate(self._begin, values)[0][0]
        for _ in range(self._limit):
            entries, right, *others = (x[0] for x in study.evaluate(self._system, values))
            matrix = sparse.csc_array((entries, self._entries), shape=(len(right), len(right)))
            try:
                step = splu(matrix).solve(right)
            except RuntimeError:
                step = np.full_like(right, np.nan)
            given = dict(zip(self._given, [step, *others], strict=True))
            values[self._state] = study.evaluate(self._advance, values | given)[0][0]
            if values[self._state][-1]:
                break
        return study.evaluate(self._end, values)
