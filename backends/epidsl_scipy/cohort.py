"""The members that are still running in lockstep, as arrays with members last."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.expressions import Array


@dataclass
class Cohort:
    """`members` are their numbers, and `row` is the next output of each. `step` is the next to try.

    NumPy adds up a lone column in another order than several. Where a run must not depend on its
    company, `paired` keeps a lone member twice.
    """

    members: NDArray[np.intp]
    row: NDArray[np.intp]
    time: Array
    stop: Array
    step: Array
    state: Array
    memory: Array
    recalled: Array
    floor: Array
    constants: list[Array]
    paired: bool

    @property
    def arguments(self) -> list[Array]:
        return [self.time, self.state, self.memory, *self.constants]

    def among(self, chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
        (columns,) = chosen.nonzero()
        return columns.repeat(2) if self.paired and len(columns) == 1 else columns

    def only(self, columns: NDArray[np.intp]) -> Cohort:
        arrays: dict[str, Any] = {
            field.name: columns_of(value, columns)
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        return replace(self, **arrays, constants=[columns_of(x, columns) for x in self.constants])


def columns_of(array: NDArray[Any], columns: NDArray[np.intp]) -> NDArray[Any]:
    return array if array.shape[-1] == 1 else array.take(columns, axis=-1)


def widened(array: Array, width: int) -> Array:
    return array if array.shape[-1] == width else array.repeat(width, axis=-1)
