"""The matrix `I - weight * Jacobian` of an implicit step."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from epidsl.ir import derivatives, graph
from epidsl.ir.problems import System
from epidsl_jax.stepping import Attempt


def newton_matrix(system: System, block: int) -> Dense:
    return Dense(system, block)


class Dense:
    def __init__(self, system: System, block: int) -> None:
        self._system, self._size = system, block
        self._direction = graph.placeholder("direction", (block,))
        rest = graph.zeros((system.state.size - block,))
        (self._product,) = derivatives.jvp(
            [system.rate[:block]], {system.state: graph.concat([self._direction, rest])}
        )
        self.fits_kernel = block <= 40
        self.drift = 0.0 if self.fits_kernel else 0.3

    def blank(self) -> Any:
        square = jnp.zeros((self._size, self._size))
        return square, square, jnp.zeros(self._size, np.int32), jnp.ones(self._size)

    def linearized(self, matrix: Any, step: Attempt) -> Any:
        scope = step.at(step.time, step.state).hoist([self._product], [self._direction])
        at = jnp.arange(self._size)
        columns = lax.map(
            lambda j: scope.given({self._direction: 1.0 * (at == j)})[self._product], at
        )
        scale = jnp.maximum(step.allowed(step.state)[: self._size], 1e-100)
        return jnp.where(jnp.isfinite(columns), columns, 0.0).T, *matrix[1:3], scale

    def factored(self, matrix: Any, weight: Array) -> Any:
        jacobian, _, pivots, scale = matrix
        a = jnp.eye(self._size) - weight * jacobian
        if not self.fits_kernel:
            return jacobian, *jax.scipy.linalg.lu_factor(a * scale[None] / scale[:, None]), scale
        at = jnp.arange(self._size)

        def invert(k: Array, a: Array) -> Array:
            row = jnp.where(at == k, 1.0, a[k]) / a[k, k]
            rest = jnp.where((at == k)[None], 0.0, a) - a[:, k][:, None] * row[None]
            return jnp.where((at == k)[:, None], row[None], rest)

        return jacobian, lax.fori_loop(0, self._size, invert, a), pivots, scale

    def solve(self, matrix: Any, right: Array, step: Attempt) -> Array:
        _, factors, pivots, scale = matrix
        rows = right.reshape(-1, self._size)
        if self.fits_kernel:
            return (rows[:, None] * factors[None]).sum(2).ravel()
        return (
            jax.scipy.linalg.lu_solve((factors, pivots), (rows / scale[None]).T).T * scale[None]
        ).ravel()
