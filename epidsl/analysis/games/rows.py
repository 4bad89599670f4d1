"""Arrays with one row for each of many attempts, and doing the work only once for equal rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def ranks(members: Rows) -> Rows:
    """The place of each row among those of its member. The members must be in order."""
    return np.arange(len(members)) - np.searchsorted(members, members)


def distinct(*columns: NDArray[Any]) -> tuple[Rows, Rows]:
    """The first row of each value that the columns take together, and every row's number among those."""
    count = len(columns[0])
    if len(columns) == 1 and columns[0].dtype.kind == "i" and columns[0].ndim == 1:
        keys = columns[0]
        keys = keys if keys.max(initial=0) < 8 * count else _keys([keys])
    else:
        keys = _keys(columns)
    each, first = np.arange(count), np.empty(keys.max(initial=0) + 1, np.intp)
    first[keys[::-1]] = each[::-1]
    leaders = first[keys]
    is_first = leaders == each
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leaders]


def _keys(columns: Sequence[NDArray[Any]]) -> Rows:
    """Sorting by a hash is much quicker than by every column, and a collision only splits a value."""
    count = len(columns[0])
    table = np.vstack([x.reshape(count, math.prod(x.shape[1:])).T for x in columns], dtype=float)
    bits = np.ascontiguousarray(table + 0.0).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(31))) * _odd_numbers(len(bits))[:, None]
    order = np.argsort((mixed ^ (mixed >> np.uint64(29))).sum(axis=0))
    ranked, keys = bits.take(order, axis=1), np.zeros(count, np.intp)
    keys[order[1:]] = np.cumsum((ranked[:, 1:] != ranked[:, :-1]).any(axis=0))
    return keys


def taken(arrays: Iterable[NDArray[Any]], rows: Any) -> list[Any]:
    """Copies of the same rows of each array, given as a slice, a mask or positions."""
    arrays = list(arrays)
    at = np.arange(len(arrays[0]))[rows]
    return [array.take(at, axis=0) for array in arrays]


@functools.cache
def _odd_numbers(count: int) -> NDArray[np.uint64]:
    return np.random.default_rng(0).integers(0, 2**64, count, np.uint64) | np.uint64(1)
