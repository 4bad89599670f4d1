"""Compiled code kept on disk between runs. Any fault here costs only the time to compile again."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidsl.files import replacing

if TYPE_CHECKING:
    from epidsl.ir.node import Node

MOST_BYTES = 256_000_000
_ENDING = ".compiled"


def read(key: str) -> bytes | None:
    if (path := _path(key)) is None:
        return None
    try:
        with open(path, "rb") as file:
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None  # another user's code is not run
            checksum, data = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data if _checksum(key, data) == checksum else None


def write(key: str, data: bytes) -> None:
    if (path := _path(key)) is None or len(data) > MOST_BYTES // 4:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as scratch:
            scratch.write_bytes(_checksum(key, data) + data)
        _drop_least_used(path.parent)


def fingerprint(nodes: Iterable[Node]) -> str:
    """Equal for graphs of equal structure, in any process. List the inputs first to fix their order."""
    from epidsl.ir.node import ordered

    nodes = list(nodes)
    numbers: dict[Node, int] = {}
    digest = hashlib.sha256()

    def add(data: Any) -> None:
        if isinstance(data, tuple):
            for part in data:
                add(part)
        else:
            digest.update(data.tobytes() if hasattr(data, "tobytes") else b"%r," % (data,))

    for node in ordered(nodes):
        numbers[node] = len(numbers)
        add(f"{node.op}{node.shape}{[numbers[arg] for arg in node.args]}")
        add(None if node.op == "input" else node.data)
    add([numbers[node] for node in nodes])
    return digest.hexdigest()


def _path(key: str) -> Path | None:
    folder = os.environ.get("EPIDSL_CACHE_DIR")
    if folder is None:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual
        folder = os.path.join(os.path.expanduser(base), "epidsl")
    return Path(folder, hashlib.sha256(key.encode()).hexdigest() + _ENDING) if folder else None


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _drop_least_used(folder: Path) -> None:
    entries = [(entry.stat(), entry.path) for entry in os.scandir(folder)]
    room = MOST_BYTES
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if path.endswith(_ENDING):
            room -= max(status.st_size, 65_536)  # also bounds the number of files
            if room < 0:
                os.unlink(path)
