"""A linear map with a transpose of its own, which JAX's public tools cannot batch or differentiate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Map = Callable[[Array, Array], Array]

_primitive = Primitive("epidsl_linear_map")


def linear_map(forward: Map, backward: Map, point: Array, vector: Array, size: int) -> Array:
    """`forward(point, vector)`, of length `size`. `backward(point, weights)` is its transpose."""
    return _primitive.bind(point, vector, maps=(forward, backward), shape=(size,))


def _apply(point: Array, vector: Array, *, maps: tuple[Map, Map], shape: Any) -> Array:
    return maps[0](point, vector)


def _push(primals: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    change = jax.jvp(options["maps"][0], tuple(primals), tangents)[1]
    return _primitive.bind(*primals, **options), change


def _transpose(weights: Any, point: Array, vector: Any, *, maps: Any, shape: Any) -> list[Any]:
    weights = ad.instantiate_zeros(weights)
    return [None, _primitive.bind(point, weights, maps=maps[::-1], shape=vector.aval.shape)]


def _batch(arrays: Any, axes: Any, *, maps: tuple[Map, Map], shape: Any) -> tuple[Array, int]:
    count = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacks = [batching.bdim_at_front(x, axis, count) for x, axis in zip(arrays, axes, strict=True)]
    return jax.lax.map(lambda pair: _primitive.bind(*pair, maps=maps, shape=shape), stacks), 0


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda point, vector, *, maps, shape: vector.update(shape=shape))
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_jvps[_primitive] = _push
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
