"""Sparse LU factors without pivoting, as a list of single operations worked out in advance."""

from __future__ import annotations

from dataclasses import dataclass
from heapq import heapify, heappop, heappush

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epidsl_jax.indexing import Positions, constant, scatter
from epidsl_jax.kernels import as_kernel

_MOST_OPERATIONS = 2_000_000


@dataclass(frozen=True)
class Elimination:
    """An operation `(a, b, c)` means `x[a] -= factors[c] * x[b]`, or, if `a == b`, division."""

    size: int
    """The number of entries in the factors."""
    places: Positions
    """Where each entry of the matrix lies among them."""
    diagonal: Positions
    factoring: Positions
    solving: Positions

    def factor_identity_minus(self, entries: Array) -> Array:
        identity = np.bincount(self.diagonal, minlength=self.size).astype(float)
        matrix = constant(identity) - scatter(entries, self.places, self.size, 0)
        return as_kernel(lambda x, steps: _worked(steps, x, None))(matrix, _listed(self.factoring))

    def solve(self, factors: Array, columns: Array) -> Array:
        return as_kernel(_worked)(_listed(self.solving), columns, factors)


def plan_elimination(rows: Positions, columns: Positions, size: int) -> Elimination | None:
    """None if the factors fill in too much. The entries must include the diagonal."""
    rank = _minimum_degree_ranks(rows, columns, size)
    filled = _filled(rank[rows], rank[columns], size)
    if filled is None:
        return None
    row, column = np.divmod(filled, size)
    diagonal = np.flatnonzero(row == column)
    row_ends = np.searchsorted(row, np.arange(size), side="right")

    # Row by row, each entry left of the diagonal becomes a multiplier of its pivot's row.
    lower = np.flatnonzero(column < row)
    pivots = diagonal[column[lower]]
    counts = row_ends[column[lower]] - pivots
    multiplier = np.repeat(lower, counts)
    source = np.arange(counts.sum()) + np.repeat(pivots - (np.cumsum(counts) - counts), counts)
    target = np.searchsorted(filled, row[multiplier] * size + column[source])

    order = np.argsort(rank)
    used = np.concatenate([lower, np.flatnonzero(column >= row)[::-1]])
    return Elimination(
        len(filled),
        np.searchsorted(filled, rank[rows] * size + rank[columns]),
        diagonal,
        np.stack([target, multiplier, source], axis=1),
        np.stack([order[row[used]], order[column[used]], used], axis=1),
    )


def _minimum_degree_ranks(rows: Positions, columns: Positions, size: int) -> Positions:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spilu

    dominant = np.where(rows == columns, 2.0 * size, -1.0)
    matrix = csc_array((dominant, (rows.astype(np.int32), columns.astype(np.int32))))
    # Only the ordering is wanted, so the factors are dropped as they are made.
    factors = spilu(matrix, drop_tol=1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return factors.perm_c.astype(np.int64)


def _filled(rows: Positions, columns: Positions, size: int) -> Positions | None:
    """The entries of both factors, each as `row * size + column`, in order."""
    patterns: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        patterns[row].add(column)
    uppers: list[set[int]] = []
    work = 0
    for row, pattern in enumerate(patterns):
        heapify(pending := [column for column in pattern if column < row])
        while pending:
            upper = uppers[heappop(pending)]
            for column in upper - pattern:
                pattern.add(column)
                if column < row:
                    heappush(pending, column)
            work += len(upper)
        if work > _MOST_OPERATIONS:
            return None
        uppers.append({column for column in pattern if column > row})
    return np.sort([row * size + column for row in range(size) for column in patterns[row]])


def _listed(operations: Positions) -> Array:
    return jnp.asarray(constant(operations.astype(np.uint32)))


def _worked(operations: Array, x: Array, factors: Array | None) -> Array:
    """Without `factors`, `x` is the matrix, and turns into them."""

    def operate(x: Array, operation: Array) -> tuple[Array, None]:
        a, b, c = operation
        old, factor = _entry(x, a), _entry(x if factors is None else factors, c)
        new = jnp.where(a == b, old / factor, old - factor * _entry(x, b))
        return lax.dynamic_update_index_in_dim(x, new, a, 0), None

    return lax.scan(operate, x, operations)[0]


def _entry(x: Array, position: Array) -> Array:
    return lax.dynamic_index_in_dim(x, position, keepdims=False)
