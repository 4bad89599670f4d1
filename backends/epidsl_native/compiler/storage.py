"""The memory that stages use: scratch space that arrays take turns in, and constants."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl_native.llvm.text import current, fresh
from epidsl_native.llvm.values import Ints, Reals

_CACHE_LINE = 8


def aligned(size: int) -> int:
    return -(-size // _CACHE_LINE) * _CACHE_LINE


def aligned_zeros(size: int) -> NDArray[np.float64]:
    spare = np.zeros(size + _CACHE_LINE + 1)
    start = -(spare.ctypes.data // 8) % _CACHE_LINE
    return spare[start : start + size + 1]


@dataclass(eq=False)
class Buffer:
    """`first` and `last` are the steps between which it is in use."""

    pointer: Reals
    size: int = 0
    first: int = -1
    last: int = -1


class Constants:
    """Tables stay out of the machine code, whose size then does not grow with theirs."""

    pointer = Reals("%constants")

    def __init__(self) -> None:
        self._offsets: dict[bytes, int] = {}
        self._size = 0

    def offset(self, array: NDArray[Any]) -> int:
        content = array.tobytes()
        if content not in self._offsets:
            self._offsets[content] = self._size
            self._size += aligned(array.size)
        return self._offsets[content]

    def positions(self, line: NDArray[np.int64]) -> Ints:
        return Ints(self.pointer.text) + self.offset(line.astype(np.int64))

    def joined(self) -> NDArray[np.float64]:
        result = aligned_zeros(self._size)
        for content, offset in self._offsets.items():
            result[offset : offset + len(content) // 8] = np.frombuffer(content)
        return result


class Scratch:
    """Buffers get their places once the stage is written, when their lifetimes are known."""

    def __init__(self) -> None:
        self._buffers: list[Buffer] = []
        self._step = 0

    def new(self, size: int) -> Buffer:
        self._buffers.append(Buffer(Reals(f"%{fresh()}"), aligned(size)))
        return self._buffers[-1]

    def next_step(self) -> None:
        """Buffers that are used in one step never overlap."""
        self._step += 1

    def use(self, buffer: Buffer) -> Reals:
        if buffer.first < 0:
            buffer.first = self._step
        buffer.last = self._step
        return buffer.pointer

    def place(self) -> int:
        """Define every buffer's pointer, and give the size of the whole."""
        size = 0
        places: dict[int, dict[int, int]] = defaultdict(dict)  # by size: offset to last use
        for buffer in sorted(self._buffers, key=lambda buffer: buffer.first):
            taken = places[buffer.size]
            offset = next((at for at, last in taken.items() if last < buffer.first), size)
            taken[offset] = buffer.last
            size = max(size, offset + buffer.size)
            address = f"getelementptr i64, ptr %scratch, i64 {offset}"
            current().entry.append(f"{buffer.pointer.text} = {address}")
        return size
