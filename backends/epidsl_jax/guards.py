"""Finding where a guard first rises above 0 within a step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FINEST_LOOK = 1 / 256
"""The share of a step below which only a peak that can reach 0 is looked into."""


class Reading(NamedTuple):
    time: Array
    values: Array
    rates: Array


class _Search(NamedTuple):
    clear: Reading
    """No guard is above 0 up to here."""
    crossed: Any
    """The earliest time at which one is known to be."""
    reach: Any
    is_first: Any
    is_over: Any


def first_crossing(read: Callable[[Array], Reading], count: int, start: Array, end: Array) -> Array:
    """The time, to rounding, or infinity.

    The search moves forward over intervals that it can clear, and halves those that it cannot.
    """
    finest = _FINEST_LOOK * (end - start)
    rounding = np.finfo(float).eps * jnp.maximum(abs(start), abs(end))

    def look(search: _Search) -> _Search:
        left = search.clear
        furthest = jnp.where(search.crossed < np.inf, (left.time + search.crossed) / 2, end)
        right = read(jnp.minimum(left.time + search.reach, furthest))
        width = right.time - left.time
        # The start is taken to be clear, unless the step is too short to move the time.
        above = (right.values > 0).any() & (~search.is_first | (start == end))
        likely, possible = _hides_crossing(left, right)
        doubt = (likely & (width > 4 * rounding)) | (possible & (width > finest + 4 * rounding))
        clears = ~above & ~doubt
        clear = Reading(*(jnp.where(clears, *pair) for pair in zip(right, left, strict=True)))
        crossed = jnp.where(above, right.time, search.crossed)
        reach = jnp.where(
            clears, 2 * jnp.maximum(width, rounding), jnp.maximum(width / 2, rounding)
        )
        middle = (clear.time + crossed) / 2
        found = (
            (middle <= clear.time) | (middle >= crossed) | (crossed - clear.time < rounding / 1e3)
        )
        is_over = jnp.where(crossed < np.inf, found, ~(clear.time < end))
        return _Search(clear, crossed, jnp.where(search.is_first, np.inf, reach), False, is_over)

    unread = Reading(start, jnp.zeros(count), jnp.zeros(count))
    search = _Search(unread, np.inf, 0.0, True, False)
    return lax.while_loop(lambda search: ~search.is_over, look, search).crossed


def _hides_crossing(left: Reading, right: Reading) -> tuple[Array, Array]:
    """Whether a guard that is below 0 at both ends is likely, or able, to be above it between."""
    width = right.time - left.time
    turns = (left.rates > 0) & (right.rates < 0)
    aims_above = (left.values + width * left.rates > 0) | (right.values - width * right.rates > 0)
    unexplained = right.values - left.values - width * (left.rates + right.rates) / 2
    wavy = abs(unexplained) > 0.25 * abs(left.values + right.values)
    return (turns & aims_above).any(), (turns | aims_above | wavy).any()
