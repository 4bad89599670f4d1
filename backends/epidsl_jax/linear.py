"""Products of stacks of matrices, and stacks of linear systems."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array, lax

from epidsl_jax.kernels import each

_LARGEST_OWN_SOLVE = 32
_LONGEST_OWN_SUM = 16


def matmul(a: Array, b: Array) -> Array:
    """A small product is written out, because a call to a library would keep it out of a kernel."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    groups, rows, inner = a.shape
    if groups == 1 and b.shape[2] == 1:
        return (a[0] @ b.ravel()).reshape(1, -1, 1)
    if groups == 1 and rows == 1:
        return (a.ravel() @ b[0]).reshape(1, 1, -1)
    if inner > _LONGEST_OWN_SUM:
        return a @ b
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=2) * lax.slice_in_dim(b, k, k + 1, axis=1)
        for k in range(inner)
    )
    return functools.reduce(lax.add, terms)


def solve(a: Array, b: Array) -> Array:
    a, b = jnp.asarray(a), jnp.asarray(b)
    if a.shape[1] > _LARGEST_OWN_SOLVE:
        return jnp.linalg.solve(a, b)
    fixed = lax.stop_gradient(a)
    return lax.custom_linear_solve(
        lambda x: (a[..., None] * x[:, None]).sum(2),
        b,
        lambda _, right: each(_eliminate, fixed, right),
        lambda _, right: each(_eliminate, fixed.swapaxes(1, 2), right),
    )


def _eliminate(a: Array, b: Array) -> Array:
    """Gaussian elimination with partial pivoting. A call to LAPACK costs more at this size."""
    size = len(a)
    rows = jnp.arange(size)

    def clear_below(column: Array, both: Array) -> Array:
        chosen = jnp.argmax(jnp.where(rows >= column, abs(both[:, column]), -1.0))
        pivot, displaced = both[chosen], both[column]
        both = lax.dynamic_update_index_in_dim(both, displaced, chosen, 0)
        both = lax.dynamic_update_index_in_dim(both, pivot, column, 0)
        shares = both[:, column] / pivot[column]
        return jnp.where((rows > column)[:, None], both - shares[:, None] * pivot[None], both)

    both = lax.fori_loop(0, size - 1, clear_below, jnp.concatenate([a, b], axis=1))

    def substitute(done: Array, x: Array) -> Array:
        row = size - 1 - done
        found = (x[row] / both[row, row])[None]
        above = jnp.where((rows < row)[:, None], x - both[:, row][:, None] * found, x)
        return lax.dynamic_update_index_in_dim(above, found, row, 0)

    return lax.fori_loop(0, size, substitute, both[:, size:])
