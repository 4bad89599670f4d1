"""The dominant eigenvalue of F V⁻¹, for stacks of small matrices and for one large sparse one.

Where nothing is negative, the eigenvalue with the largest real part is the spectral radius (Perron
and Frobenius). Unlike the modulus, it goes on smoothly through 0 when a parameter leaves its range.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.reproduction.cycles import closure
from epidsl.errors import SolverError
from epidsl.ir.expressions import Array

DENSE_UP_TO = 128

_LONGEST_STAY = 1e13
"""In units of a state's own stay. Beyond it, only rounding keeps V from being singular."""
_ELIMINATED_UP_TO = 12
_RESTARTS = 60


def next_generation(new: Array, exits: Array) -> Array:
    """F V⁻¹ for stacks of F and V. It is NaN where some who go on to infect never stop."""
    matrices = _divided(new, exits)
    if (stuck := np.isnan(matrices[:, 0, 0])).any():
        new, exits = new[stuck], exits[stuck]
        infectious = np.asarray(new.any(axis=1))
        matters = np.asarray((closure(exits != 0) & infectious[:, :, None]).any(axis=1))
        both = matters[:, :, None] & matters[:, None, :]
        matrices[stuck] = _divided(new, np.where(both, exits, np.eye(new.shape[1])))
    return matrices


def dominant(matrices: Array) -> Array:
    """For each of a stack of matrices, the largest real part of an eigenvalue."""
    valid = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    if not valid.all():
        return np.where(valid, dominant(np.where(valid[:, None, None], matrices, 0)), np.nan)
    rows = np.flatnonzero(np.asarray(matrices.any(axis=0)).any(axis=1))
    matrices = matrices[:, rows[:, None], rows]
    if len(rows) < 2:
        return matrices.sum(axis=(1, 2))
    if len(rows) == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        return (a + d + np.sqrt(np.maximum((a - d) ** 2 + 4 * b * c, 0))) / 2
    return np.linalg.eigvals(matrices).real.max(axis=1)


def dominant_pair(product: Callable[[Array], Array], size: int) -> tuple[float, Array]:
    """The dominant eigenvalue and eigenvector of a linear map, by Arnoldi's method if it is large."""
    if size <= DENSE_UP_TO:
        values, vectors = np.linalg.eig(product(np.eye(size)))
    else:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        start = np.linspace(1, 2, size)
        for _ in range(3):  # ARPACK breaks down on a map that is 0, or whose square is
            if not (start := product(start)).any():
                return 0.0, np.ones(size)
            start /= np.abs(start).max()
        operator = LinearOperator((size, size), matvec=product, dtype=float)
        try:
            values, vectors = eigs(operator, 1, which="LR", v0=start, tol=1e-12, maxiter=_RESTARTS)
        except ArpackError:
            raise SolverError("The search for the dominant eigenvalue did not converge.") from None
    best = np.argmax(values.real)
    vector = vectors[:, best]
    return float(values[best].real), (vector / vector[np.argmax(np.abs(vector))]).real


def sparse_pair(new: Any, exits: Any) -> tuple[float, Array]:
    """R and x with F x = R V x, for sparse F and V. R is NaN where `next_generation` is."""
    if (solve := sparse_solver(new, exits)) is None:
        return np.nan, np.full(new.shape[0], np.nan)
    try:
        return dominant_pair(lambda x: solve(new @ x), new.shape[0])
    except SolverError:
        return _by_inverse_iteration(new, exits, solve)


def sparse_next_generation(new: Any, exits: Any) -> Array:
    matrix = np.zeros(new.shape)
    if (solve := sparse_solver(new, exits)) is None:
        return matrix + np.nan
    rows = np.unique(new.nonzero()[0])
    for some in np.array_split(rows, 1 + len(rows) // 256):
        matrix[some] = solve(new[some].toarray().T, "T").T
    return matrix


def sparse_solver(new: Any, exits: Any) -> Any:
    """Solves with V among the states that lead to infections. None if some never leave those."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra
    from scipy.sparse.linalg import splu

    infectious = np.unique(new.nonzero()[1])
    matters = np.zeros(new.shape[0])
    if infectious.size:
        matters += np.isfinite(dijkstra(abs(exits), indices=infectious, min_only=True))
    keep = sparse.diags_array(matters)
    exits = (keep @ exits @ keep + sparse.diags_array(1 - matters)).tocsc()
    try:
        solve = splu(exits).solve
    except RuntimeError:
        return None
    return solve if _all_leave(solve(np.abs(exits.diagonal()), "T")) else None


def _all_leave(stays: Array) -> NDArray[np.bool_]:
    return np.asarray(((stays > 0) & (stays < _LONGEST_STAY)).all(axis=-1))


def _divided(new: Array, exits: Array) -> Array:
    size = new.shape[1]
    if size <= _ELIMINATED_UP_TO and len(new) > 8 * size:
        return _eliminated(new, exits)
    flipped = exits.transpose(0, 2, 1)
    own = np.abs(np.diagonal(exits, axis1=1, axis2=2))
    sides = np.concatenate([new.transpose(0, 2, 1), own[:, :, None]], axis=2)
    with np.errstate(all="ignore"):
        regular = np.isfinite(np.linalg.slogdet(flipped).logabsdet)
        solved = np.linalg.solve(np.where(regular[:, None, None], flipped, np.eye(size)), sides)
    solved[~(regular & _all_leave(solved[:, :, -1]))] = np.nan
    return solved[:, :, :-1].transpose(0, 2, 1)


def _eliminated(new: Array, exits: Array) -> Array:
    """Gauss-Jordan on the columns of all members at once, which skips the zeros that they share.

    It needs no pivoting: the pivots are all above 0 just where everybody leaves in the end.
    """
    size = new.shape[1]
    columns = np.empty((size, 2 * size, len(new)))
    columns[:, :size], columns[:, size:] = exits.T, new.T
    own = np.abs(columns[range(size), range(size)])
    filled = np.asarray(columns.any(axis=2))
    leave = np.ones(len(new), bool)
    with np.errstate(all="ignore"):
        for pivot in range(size):
            leave &= columns[pivot, pivot] * _LONGEST_STAY > own[pivot]
            rows = np.flatnonzero(filled[pivot])
            columns[pivot, rows] = unit = columns[pivot, rows] / columns[pivot, pivot]
            for other in np.flatnonzero(filled[:, pivot]):
                if other != pivot:
                    columns[other, rows] -= unit * columns[other, pivot]
                    filled[other, rows] = True
    matrices = columns[:, size:].T
    matrices[~leave] = np.nan
    return matrices


def _by_inverse_iteration(new: Any, exits: Any, solve: Any) -> tuple[float, Array]:
    """Noda's iteration, for eigenvalues that crowd together, as along a chain or a ring of places.

    The largest ratio of V⁻¹ F x to x is a bound on R, which falls to it (Collatz and Wielandt).
    """
    from scipy.sparse.linalg import splu

    vector, bound = np.ones(new.shape[0]), np.inf
    for _ in range(200):
        seen = vector > 1e-250
        previous, bound = bound, float((solve(new @ vector)[seen] / vector[seen]).max())
        if previous - bound <= 1e-13 * bound:
            return bound, vector
        vector = np.abs(splu((bound * (1 + 1e-13) * exits - new).tocsc()).solve(exits @ vector))
        vector /= vector.max()
    raise SolverError("The search for the dominant eigenvalue did not converge.")
