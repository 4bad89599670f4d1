"""What a run asks of a method of integration. Times here count from the method's last restart."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from epidsl_jax.emit import Scope

SMALLEST = 1e-300


class Attempt(NamedTuple):
    """A step to try: from `state` at `time`, by `length`."""

    at: Callable[[Array, Array], Scope]
    """The system's graphs at a time and a state."""
    time: Array
    state: Array
    length: Array
    is_restart: Array
    rtol: Array
    floor: Array

    def allowed(self, reached: Array) -> Array:
        """The error allowed in each element, on the way to `reached`."""
        size = jnp.maximum(abs(self.state), abs(reached))
        return jnp.maximum(self.rtol * (size + self.floor), SMALLEST)


class Outcome(NamedTuple):
    history: Any
    state: Array
    accepted: Array
    next_length: Array
    is_stiff: Array | bool = False


class Method(Protocol):
    def blank(self) -> Any:
        """A history of the right shape: what the method keeps from one step to the next."""

    def attempt(self, history: Any, step: Attempt) -> Outcome: ...

    def interpolate(self, history: Any, state: Array, back: Array) -> Array:
        """The state a time `back` before the end of the last step, which reached `state`."""


def worst(ratios: Array) -> Array:
    """The largest in size, where NaN counts as infinite."""
    return jnp.where(jnp.isnan(ratios), np.inf, abs(ratios)).max()
