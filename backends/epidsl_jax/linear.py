"""Stacks of dense linear systems."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from epidsl_jax.kernels import LARGEST_SOLVE, each


def solve(a: jax.Array, b: jax.Array) -> jax.Array:
    if a.shape[1] > LARGEST_SOLVE:
        return jnp.linalg.solve(a, b)
    return lax.custom_linear_solve(
        lambda x: a @ x,
        jnp.asarray(b),
        lambda _, right: each(_eliminate, a, right),
        lambda _, right: each(_eliminate, a.swapaxes(1, 2), right),
    )


def _eliminate(a: jax.Array, b: jax.Array) -> jax.Array:
    """Gaussian elimination with partial pivoting. A call to LAPACK costs more at this size."""
    size = len(a)
    rows = jnp.arange(size)

    def clear_below(column: jax.Array, both: jax.Array) -> jax.Array:
        chosen = jnp.argmax(jnp.where(rows >= column, abs(both[:, column]), -1.0))
        pivot, displaced = both[chosen], both[column]
        both = lax.dynamic_update_index_in_dim(both, displaced, chosen, 0)
        both = lax.dynamic_update_index_in_dim(both, pivot, column, 0)
        shares = both[:, column] / pivot[column]
        return jnp.where((rows > column)[:, None], both - shares[:, None] * pivot[None], both)

    both = lax.fori_loop(0, size - 1, clear_below, jnp.concatenate([a, b], axis=1))

    def substitute(done: jax.Array, x: jax.Array) -> jax.Array:
        row = size - 1 - done
        found = (x[row] / both[row, row])[None]
        above = jnp.where((rows < row)[:, None], x - both[:, row][:, None] * found, x)
        return lax.dynamic_update_index_in_dim(above, found, row, 0)

    return lax.fori_loop(0, size, substitute, both[:, size:])
